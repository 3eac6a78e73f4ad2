//! `[tracing]`: which requests are traced, and where their spans go.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use reqwest::Url;
use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::deserializer::non_empty;
use super::names::Label;
use super::units::{NonZeroDuration, Percentage, seconds};
use super::{Entries, FilePath, Header, Located, Secret};
use crate::telemetry::trace::Format;

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Tracing {
    /// The gateway's name in traces. Default: gatewright.
    #[serde(deserialize_with = "label")]
    pub(crate) service_name: String,
    /// The percentage of requests that are traced. Default: 10.
    #[serde(with = "Percentage::<0>")]
    pub(crate) sample: f64,
    /// Whether a caller's decision takes the place of `sample`. Default: true.
    pub(crate) follow_sampling: bool,
    /// The headers that upstreams get, beside the caller's own. Default: w3c.
    #[serde(deserialize_with = "formats")]
    pub(crate) propagate: Vec<Format>,
    /// More attributes of the gateway, such as deployment.environment.name.
    pub(crate) resource: BTreeMap<String, String>,
    /// Sends spans by OTLP over HTTP.
    pub(crate) otlp: Option<Collector>,
    /// Sends spans in Zipkin's JSON.
    pub(crate) zipkin: Option<Collector>,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Collector {
    // May hold a password.
    /// With its path: /v1/traces for OTLP, /api/v2/spans for Zipkin. Required.
    #[serde(deserialize_with = "url")]
    #[schemars(with = "String")]
    pub(crate) url: Located<Url>,
    /// Headers for each call, such as an API key.
    #[serde(default, deserialize_with = "headers")]
    #[schemars(with = "BTreeMap<String, String>")]
    pub(crate) headers: HeaderMap,
    /// PEM file of the authorities to trust. Default: the system's.
    pub(crate) ca: Option<FilePath>,
    /// Time for one call. Default: 10s.
    #[serde(default = "seconds::<10>", with = "NonZeroDuration")]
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

fn label<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Label::deserialize(deserializer).map(|label| label.0)
}

fn formats<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Format>, D::Error> {
    non_empty(Vec::deserialize(deserializer)?, r#"list at least one of "w3c", "b3" and "b3-multi""#)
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
