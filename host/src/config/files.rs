//! `files`: a folder that a route serves in place of an upstream.

use std::path::Path;

use schemars::JsonSchema;
use serde::Deserialize;

use super::schema::schema_from;
use super::{Config, ConfigError, FilePath, Time};

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Files {
    /// The folder. Required.
    pub(crate) root: FilePath,
    /// The file that stands for its folder. Default: index.html.
    #[serde(default = "index_html")]
    pub(crate) index: NameInRoot,
    /// The file for a page that does not exist, as in a single-page app.
    pub(crate) fallback: Option<NameInRoot>,
    /// How long browsers may keep a file other than HTML without asking again. Default: they ask
    /// each time.
    pub(crate) max_age: Option<Time>,
}

/// A relative path, of which no part starts with a dot.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct NameInRoot(pub(crate) String);
schema_from!(NameInRoot, String::json_schema);

fn index_html() -> NameInRoot {
    NameInRoot("index.html".into())
}

impl TryFrom<String> for NameInRoot {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let name = text.trim_start_matches("./").trim_start_matches('/');
        if name.split('/').any(|part| part.is_empty() || part.starts_with('.')) {
            return Err("expected a file in `root`, such as index.html; no dot file is served");
        }
        Ok(Self(name.into()))
    }
}

impl Files {
    /// Refuses a root that is missing, or that would publish the gateway's own secrets.
    pub(crate) fn check_root(&self, config: &Config) -> Result<(), ConfigError> {
        let error = |cause: String| self.root.location.error(cause);
        let root = self.root.canonicalize().ok().filter(|root| root.is_dir()).ok_or_else(|| {
            error(format!("{} is not a folder", self.root)).with_fix("make it, or correct `root`")
        })?;
        let holds = |path: &Path| {
            // The data folder may not exist yet.
            let path = std::path::absolute(path).unwrap_or_default();
            let existing = path.ancestors().find_map(|it| it.canonicalize().ok());
            existing.is_some_and(|it| it.starts_with(&root))
        };
        let origin = config.location.origin();
        let pairs = config.listeners.iter().flat_map(|it| &it.tls).flat_map(|it| &it.certificates);
        let secret = if origin.url().is_none() && holds(origin.name()) {
            "the configuration"
        } else if holds(&config.data_dir()) {
            "the data folder"
        } else if pairs.into_iter().any(|pair| holds(&pair.key)) {
            "a listener's private key"
        } else {
            return Ok(());
        };
        Err(error(format!("{} holds {secret}, which anybody could then download", self.root))
            .with_fix("move the files to serve into a folder of their own"))
    }
}
