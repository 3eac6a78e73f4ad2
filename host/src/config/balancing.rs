//! Which endpoint gets a request: by what rule, and which ones are left out.

use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::names::Header;
use super::statuses::Statuses;
use super::units::{count, time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Balance {
    #[default]
    RoundRobin,
    LeastConnections,
    LeastTime,
    Random,
    Hash,
}

/// What `balance = "hash"` keeps requests together by.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum HashOn {
    Header(HeaderName),
    Cookie(String),
    Attribute(String),
    Ip,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct HealthCheck {
    #[serde(deserialize_with = "target")]
    pub(crate) path: PathAndQuery,
    #[serde(deserialize_with = "host")]
    pub(crate) host: Option<HeaderValue>,
    #[serde(deserialize_with = "time")]
    pub(crate) interval: Duration,
    #[serde(deserialize_with = "time")]
    pub(crate) timeout: Duration,
    #[serde(deserialize_with = "some_statuses")]
    pub(crate) statuses: Statuses,
    #[serde(deserialize_with = "count::<_, 1, 1000>")]
    pub(crate) unhealthy_after: usize,
    #[serde(deserialize_with = "count::<_, 1, 1000>")]
    pub(crate) healthy_after: usize,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Ejection {
    /// Failures in a row.
    #[serde(deserialize_with = "count::<_, 1, 1_000_000>")]
    pub(crate) after: usize,
    #[serde(deserialize_with = "time")]
    pub(crate) duration: Duration,
    pub(crate) statuses: Statuses,
}

impl Default for HealthCheck {
    fn default() -> Self {
        Self {
            path: PathAndQuery::from_static("/actuator/health"),
            host: None,
            interval: Duration::from_secs(5),
            timeout: Duration::from_secs(2),
            statuses: Statuses::of(200..=299),
            unhealthy_after: 2,
            healthy_after: 1,
        }
    }
}

impl Default for Ejection {
    fn default() -> Self {
        Self { after: 5, duration: Duration::from_secs(10), statuses: Statuses::of(502..=504) }
    }
}

impl TryFrom<String> for HashOn {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.split_once(':').filter(|(_, name)| !name.is_empty()) {
            Some(("header", name)) => {
                Header::try_from(name.to_owned()).map(|it| Self::Header(it.0))
            }
            Some(("cookie", name)) => Ok(Self::Cookie(name.into())),
            Some(("attribute", name)) => Ok(Self::Attribute(name.into())),
            None if text == "ip" => Ok(Self::Ip),
            _ => Err(r#"expected "header:NAME", "cookie:NAME", "attribute:NAME" or "ip""#.into()),
        }
    }
}

/// A path, with or without a query.
pub(crate) fn target<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathAndQuery, D::Error> {
    let text = String::deserialize(deserializer)?;
    let target = text.parse().ok().filter(|_| text.starts_with('/') && !text.contains('#'));
    target
        .ok_or_else(|| D::Error::custom("expected a path that starts with \"/\", percent-escaped"))
}

fn host<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<HeaderValue>, D::Error> {
    let text = String::deserialize(deserializer)?;
    let host = text.parse::<http::uri::Authority>().ok().and_then(|_| text.parse().ok());
    host.map(Some).ok_or_else(|| D::Error::custom("expected a host name, with or without a port"))
}

fn some_statuses<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Statuses, D::Error> {
    match Statuses::deserialize(deserializer)? {
        none if none.is_empty() => Err(D::Error::custom("the list is empty, so no check can pass")),
        statuses => Ok(statuses),
    }
}
