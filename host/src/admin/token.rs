//! The bearer token: the one that the gateway makes for itself, and how one is checked.

use std::io::ErrorKind;

use aws_lc_rs::constant_time;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use http::HeaderMap;
use http::header::AUTHORIZATION;

use crate::config::admin::check_token;
use crate::runtime::random;
use crate::state::DataDir;

/// In the data folder. It holds the token and nothing else, for `curl` and its like.
pub(crate) const FILE: &str = "admin-token";

/// Compares hashes, so that the time taken tells nothing of the token, not even its length.
pub(super) struct Verifier(Digest);

impl Verifier {
    pub(super) fn of(token: &str) -> Self {
        Self(digest(&SHA256, token.as_bytes()))
    }

    pub(super) fn accepts(&self, headers: &HeaderMap) -> bool {
        let credentials =
            headers.get(AUTHORIZATION).and_then(|it| it.to_str().ok()?.split_once(' '));
        credentials.is_some_and(|(scheme, token)| {
            let shown = Self::of(token.trim_start());
            scheme.eq_ignore_ascii_case("bearer")
                && constant_time::verify_slices_are_equal(shown.0.as_ref(), self.0.as_ref()).is_ok()
        })
    }
}

/// None if no gateway has made one yet.
pub(crate) fn read(folder: &DataDir) -> Result<Option<String>, String> {
    let path = folder.path(FILE);
    let text = match std::fs::read_to_string(&path) {
        Ok(text) => text,
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        Err(cause) => return Err(format!("cannot read {}: {cause}", path.display())),
    };
    check_token(text.trim()).map_err(|cause| {
        format!("{}: {cause}; delete the file to have a new one made", path.display())
    })?;
    Ok(Some(text.trim().to_owned()))
}

pub(super) fn read_or_make(folder: &DataDir) -> Result<String, String> {
    if let Some(token) = read(folder)? {
        return Ok(token);
    }
    folder.create()?;
    let failure = |cause| format!("cannot write {}: {cause}", folder.path(FILE).display());
    random::create_secret_file(&folder.path(FILE)).map_err(failure)?;
    read(folder)?.ok_or_else(|| failure(ErrorKind::NotFound.into()))
}
