//! Which endpoint gets a request: by what rule, and which ones are left out.

use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::names::Header;
use super::schema::schema_from;
use super::statuses::Statuses;
use super::units::{Count, NonZeroDuration};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Balance {
    #[default]
    RoundRobin,
    LeastConnections,
    LeastTime,
    Random,
    Hash,
}

/// What `balance = "hash"` and a `sticky` split keep requests together by.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum HashOn {
    Header(HeaderName),
    Cookie(String),
    Attribute(String),
    Ip,
    Consumer,
    /// With its issuer.
    Subject,
    /// The consumer and the user, or else the address.
    Caller,
}
schema_from!(HashOn, String::json_schema);

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct HealthCheck {
    /// What to ask for. Default: /actuator/health.
    #[serde(deserialize_with = "target")]
    #[schemars(with = "String")]
    pub(crate) path: PathAndQuery,
    /// The Host header. Default: the endpoint's.
    #[serde(deserialize_with = "host")]
    #[schemars(with = "String")]
    pub(crate) host: Option<HeaderValue>,
    /// Time between checks. Default: 5s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) interval: Duration,
    /// Time for one check. Default: 2s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) timeout: Duration,
    /// The answers that pass. Default: 2xx.
    #[serde(deserialize_with = "some_statuses")]
    pub(crate) statuses: Statuses,
    /// Checks in a row that must fail. Default: 2.
    #[serde(with = "Count::<1, 1000>")]
    pub(crate) unhealthy_after: usize,
    /// Checks in a row that must pass. Default: 1.
    #[serde(with = "Count::<1, 1000>")]
    pub(crate) healthy_after: usize,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Ejection {
    /// Failures in a row. Default: 5.
    #[serde(with = "Count::<1, 1_000_000>")]
    pub(crate) after: usize,
    /// How long the endpoint is left out. Default: 10s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) duration: Duration,
    /// The answers that count as failures. Default: 502, 503 and 504.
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
            None if text == "consumer" => Ok(Self::Consumer),
            None if text == "subject" => Ok(Self::Subject),
            None if text == "caller" => Ok(Self::Caller),
            _ => Err(r#"expected "header:NAME", "cookie:NAME", "attribute:NAME", "ip", "consumer", "subject" or "caller""#.into()),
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
