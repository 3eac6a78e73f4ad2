//! Where a registry is.

use reqwest::Url;
use serde::{Deserialize, Deserializer};

use crate::config::node::Node;
use crate::config::schema::schema_from;
use crate::config::{ConfigError, from_node};

/// May hold a password. It displays without that, and as its references if it came from any.
#[derive(Clone, PartialEq)]
pub(crate) struct RegistryUrl {
    url: Url,
    shown: String,
}
schema_from!(RegistryUrl, String::json_schema);

impl RegistryUrl {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("expected a URL that starts with http:// or https://")?;
        // A password with "/" in it would be taken for the path, and so be shown.
        if url.query().is_some() || url.fragment().is_some() || url.path().contains('@') {
            return Err(
                "the URL cannot have a query or a fragment; in a password, write \"/\" as \
                        %2F, \"?\" as %3F and \"#\" as %23",
            );
        }
        let shown = format!("{}{}", url.origin().ascii_serialization(), url.path());
        Ok(Self { url, shown })
    }

    pub(super) fn written_at(text: &str, node: &Node) -> Result<Self, ConfigError> {
        let Self { url, shown } = Self::parse(text).map_err(|cause| node.error(cause))?;
        Ok(Self { url, shown: node.location.placeholders().unwrap_or(shown) })
    }

    /// The URL of a resource below this one.
    pub(crate) fn join(&self, segments: &[&str]) -> Url {
        let mut url = self.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(segments);
        }
        url
    }
}

impl std::fmt::Display for RegistryUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.shown)
    }
}

impl<'de> Deserialize<'de> for RegistryUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_node(deserializer, |node| Self::written_at(node.text("a string")?, node))
    }
}
