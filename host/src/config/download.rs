//! A plugin that is given by `url`.

use reqwest::Url;

use super::origin::{self, http_url, is_url};
use super::{ConfigError, FilePath, Located, Sha256};

#[derive(Clone, PartialEq)]
pub(crate) struct Download {
    /// May hold a password.
    pub(crate) url: Located<Url>,
    pub(crate) sha256: Located<Sha256>,
}

impl Download {
    pub(crate) fn file_name(&self) -> String {
        format!("{}.wasm", hex::encode(self.sha256.0))
    }
}

/// The component's file, and where that comes from. The path of a download is its bare name, until
/// the file has been provided.
pub(super) fn check(
    path: Option<FilePath>,
    url: Option<Located<String>>,
    sha256: Option<&Located<Sha256>>,
) -> Result<(Option<FilePath>, Option<Download>), ConfigError> {
    let Located { value: text, location } = match (path, url) {
        (Some(path), _) if path.to_string_lossy().contains("://") => {
            let error = path.location.error("path names a file, and this is a URL");
            return Err(error.with_fix("write url = \"…\", with sha256"));
        }
        (Some(_), Some(url)) => {
            let error = url.location.error("a plugin cannot have both path and url");
            return Err(error.with_fix("remove one of them"));
        }
        (path, None) => return Ok((path, None)),
        (None, Some(url)) => url,
    };
    let Some(sha256) = sha256.cloned() else {
        let fix = "add sha256 = \"…\", as `gatewright plugin inspect FILE` prints it";
        return Err(location.error("a plugin that is given by url needs sha256").with_fix(fix));
    };
    let url = match location.origin().url() {
        _ if is_url(&text) => http_url(&text),
        _ if text.is_empty() => Err("it is empty"),
        Some(base) => origin::resolve(base, &text),
        // What a server would find beside the document is beside the file in a checkout.
        None => return Ok((Some(FilePath::new(&text, location)), None)),
    };
    let value = url.map_err(|cause| location.error(format!("url: {cause}")))?;
    let download = Download { url: Located { value, location: location.clone() }, sha256 };
    Ok((Some(FilePath { path: download.file_name().into(), location }), Some(download)))
}
