//! `[tracing]`: which requests are traced, and where their spans go.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use reqwest::Url;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::names::Label;
use super::units::time;
use super::{Entries, FilePath, Header, Located, Secret};
use crate::telemetry::trace::Format;

#[derive(Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Tracing {
    #[serde(deserialize_with = "label")]
    pub(crate) service_name: String,
    /// A percentage of the requests that bring no decision.
    #[serde(deserialize_with = "percent")]
    pub(crate) sample: f64,
    pub(crate) follow_sampling: bool,
    #[serde(deserialize_with = "formats")]
    pub(crate) propagate: Vec<Format>,
    pub(crate) resource: BTreeMap<String, String>,
    pub(crate) otlp: Option<Collector>,
    pub(crate) zipkin: Option<Collector>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Collector {
    /// May hold a password.
    #[serde(deserialize_with = "url")]
    pub(crate) url: Located<Url>,
    #[serde(default, deserialize_with = "headers")]
    pub(crate) headers: HeaderMap,
    pub(crate) ca: Option<FilePath>,
    #[serde(default = "default_timeout", deserialize_with = "time")]
    pub(crate) timeout: Duration,
}

impl Default for Tracing {
    fn default() -> Self {
        Self {
            service_name: "gatewright".into(),
            sample: 10.0,
            follow_sampling: true,
            propagate: vec![Format::W3c],
            resource: BTreeMap::new(),
            otlp: None,
            zipkin: None,
        }
    }
}

impl Tracing {
    /// The files that building it will read.
    pub(crate) fn files(&self) -> impl Iterator<Item = &FilePath> {
        self.otlp.iter().chain(&self.zipkin).filter_map(|collector| collector.ca.as_ref())
    }
}

fn default_timeout() -> Duration {
    Duration::from_secs(10)
}

fn label<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Label::deserialize(deserializer).map(|label| label.0)
}

fn percent<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    match f64::deserialize(deserializer)? {
        percent if (0.0..=100.0).contains(&percent) => Ok(percent),
        _ => Err(D::Error::custom("must be a percentage from 0 to 100")),
    }
}

fn formats<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Format>, D::Error> {
    let formats = Vec::deserialize(deserializer)?;
    if formats.is_empty() {
        return Err(D::Error::custom("list at least one of \"w3c\", \"b3\" and \"b3-multi\""));
    }
    Ok(formats)
}

fn url<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Located<Url>, D::Error> {
    let Located { value, location } = Located::<String>::deserialize(deserializer)?;
    let url = Url::parse(&value).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let cause = match url {
        None => "expected a URL that starts with http:// or https://",
        Some(url) if url.path() == "/" => {
            "the URL has no path; add /v1/traces for OTLP, or /api/v2/spans for Zipkin"
        }
        // A password with "/" in it would be taken for the path, and so be logged.
        Some(url) if url.path().contains('@') => "in a password, write \"/\" as %2F",
        Some(value) => return Ok(Located { value, location }),
    };
    Err(D::Error::custom(cause))
}

fn headers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<HeaderMap, D::Error> {
    let Entries(entries) = Entries::<Header, Secret>::deserialize(deserializer)?;
    let mut headers = HeaderMap::new();
    for (Header(name), text) in entries {
        let unfit = |_| D::Error::custom(format!("the value of {name} must be text on one line"));
        let mut value = HeaderValue::try_from(text.expose()).map_err(unfit)?;
        value.set_sensitive(true);
        headers.try_append(name, value).map_err(|_| D::Error::custom("there are too many"))?;
    }
    Ok(headers)
}
