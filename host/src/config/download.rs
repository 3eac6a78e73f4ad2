//! A plugin that is given by `url` or by `oci`.

use reqwest::Url;

use super::oci::OciSource;
use super::origin::{self, http_url, is_url};
use super::{ConfigError, FilePath, Located, Sha256};

#[derive(Clone, PartialEq)]
pub(crate) enum Download {
    Url(UrlSource),
    Oci(Box<OciSource>),
}

#[derive(Clone, PartialEq)]
pub(crate) struct UrlSource {
    /// May hold a password.
    pub(crate) url: Located<Url>,
    pub(crate) sha256: Located<Sha256>,
}

/// The keys that say where a component is, in a plugin's table or in its candidate's.
pub(super) struct Keys {
    pub(super) path: Option<FilePath>,
    pub(super) url: Option<Located<String>>,
    pub(super) sha256: Option<Located<Sha256>>,
    pub(super) oci: Option<Located<String>>,
    pub(super) digest: Option<Located<String>>,
    pub(super) signed_by: Option<Located<String>>,
}

/// The component's file, and where that comes from. The path of a download is empty until the file
/// has been provided.
pub(super) fn check(keys: Keys) -> Result<(Option<FilePath>, Option<Download>), ConfigError> {
    let Keys { path, url, sha256, oci, digest, signed_by } = keys;
    let has_source = path.is_some() || url.is_some();
    if let Some(oci) = oci {
        if has_source {
            let error = oci.location.error("a plugin has only one of path, url and oci");
            return Err(error.with_fix("remove the others"));
        }
        let file = FilePath { path: Default::default(), location: oci.location.clone() };
        return Ok((
            Some(file),
            Some(Download::Oci(OciSource::check(oci, digest, signed_by)?.into())),
        ));
    }
    if let Some(key) = digest.or(signed_by) {
        let error =
            key.location.error("digest and signed-by are for a plugin that is given by oci");
        return Err(error.with_fix("to pin a file or a url, write sha256"));
    }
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
    let Some(sha256) = sha256 else {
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
    let source = UrlSource { url: Located { value, location: location.clone() }, sha256 };
    Ok((Some(FilePath { path: Default::default(), location }), Some(Download::Url(source))))
}
