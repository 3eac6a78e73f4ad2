//! Where a document comes from: a file, or a URL.

use std::fmt;
use std::path::{Path, PathBuf};

use reqwest::Url;

#[derive(Clone)]
pub(crate) struct Origin {
    /// What messages call it. A URL has neither credentials nor a query here.
    name: PathBuf,
    /// What its relative paths start from.
    folder: PathBuf,
    url: Option<Url>,
}

impl Origin {
    /// A document on a server. The local `folder` stands for the one that a file would be in.
    pub(crate) fn remote(mut url: Url, folder: PathBuf) -> Self {
        let _ = (url.set_username(""), url.set_password(None));
        url.set_fragment(None);
        let name = format!("{}{}", url.origin().ascii_serialization(), url.path()).into();
        Self { name, folder, url: Some(url) }
    }

    pub(crate) fn name(&self) -> &Path {
        &self.name
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Without credentials.
    pub(crate) fn url(&self) -> Option<&Url> {
        self.url.as_ref()
    }
}

impl From<&Path> for Origin {
    fn from(path: &Path) -> Self {
        let folder = path.parent().unwrap_or(Path::new("")).to_owned();
        Self { name: path.to_owned(), folder, url: None }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.display().fmt(f)
    }
}

/// Whether the text is meant as a URL, and not as a path.
pub(crate) fn is_url(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/'))
}

/// The error never repeats the text, which may hold a password.
pub(crate) fn http_url(text: &str) -> Result<Url, &'static str> {
    const FORM: &str = "expected a URL that starts with http:// or https://; in a password, \
                        write \"/\" as %2F, \"?\" as %3F and \"#\" as %23";
    let url = Url::parse(text).map_err(|_| FORM)?;
    // `user:123/abc@host` reads as a host, a port and a path, which messages would show.
    // The parsed URL would not tell: it has no port if that is empty or the usual one.
    let authority = text.split(['/', '?', '#']).nth(2).unwrap_or_default();
    let has_port = authority.rsplit(']').next().is_some_and(|end| end.contains(':'));
    let hides_a_password = has_port && url.username().is_empty() && text.contains('@');
    if hides_a_password || !matches!(url.scheme(), "http" | "https") {
        return Err(FORM);
    }
    Ok(url)
}

/// What a document at `base` means by a relative reference. One without a query gets the
/// document's, which may name a branch or carry a token, unless it leads to another server.
pub(super) fn resolve(base: &Url, reference: &str) -> Result<Url, &'static str> {
    let mut url = base.join(reference).map_err(|_| "this does not make a URL")?;
    if url.query().is_none() && url.origin() == base.origin() {
        url.set_query(base.query());
    }
    Ok(url)
}
