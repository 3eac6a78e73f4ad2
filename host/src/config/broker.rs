//! Where a RabbitMQ broker is, and an upstream's `rabbitmq`: the exchange that it publishes to.

use http::HeaderName;
use lapin::types::ShortString;
use lapin::uri::AMQPUri;
use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::deserializer::non_empty;
use super::names::HeaderNames;
use super::schema::schema_from;
use super::template::Template;
use super::units::{ByteSize, MIB};
use super::{ConfigError, Located};

/// The one place in a routing key that is neither a capture nor an attribute.
pub(crate) const REQUEST_PATH: &str = "request:path";

/// The nodes of one broker; at least one.
#[derive(Clone, PartialEq)]
pub(crate) struct BrokerUrls(pub(crate) Vec<BrokerUrl>);
schema_from!(BrokerUrls, Vec::<String>::json_schema);

/// Holds a password. It displays without that, and as its references if it came from any.
#[derive(Clone, PartialEq)]
pub(crate) struct BrokerUrl {
    pub(crate) uri: AMQPUri,
    shown: String,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Publishing {
    /// Such as `amqp://USER:PASSWORD@HOST:5672/VHOST`. A list names a cluster's nodes. Required.
    pub(crate) url: BrokerUrls,
    /// Its name, which is empty for the default exchange. Required.
    #[serde(deserialize_with = "exchange")]
    #[schemars(with = "String")]
    pub(crate) exchange: ShortString,
    /// A template, which may also hold {request:path}. Required.
    pub(crate) routing_key: Template,
    /// More request headers for the message to have.
    #[serde(default, with = "HeaderNames")]
    pub(crate) headers: Vec<HeaderName>,
    /// A longer body gets 413. Default: 1MiB.
    #[serde(default = "default_body_limit", with = "ByteSize::<0, { 512 * MIB }>")]
    pub(crate) body_limit: usize,
}

impl Publishing {
    /// Fails if the routing key asks for what `route` does not capture.
    pub(super) fn check_captures(&self, route: &str, known: &[&str]) -> Result<(), ConfigError> {
        self.routing_key.check_captures(route, &[known, &[REQUEST_PATH]].concat())
    }
}

impl<'de> Deserialize<'de> for BrokerUrls {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        non_empty(Vec::deserialize(deserializer)?, "the list is empty; add a URL").map(Self)
    }
}

impl<'de> Deserialize<'de> for BrokerUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Located::<String>::deserialize(deserializer)?;
        // A password with "/" in it would be taken for the virtual host, and so be shown.
        let uri = text.parse().ok().filter(|uri: &AMQPUri| !uri.vhost.contains('@'));
        let mut uri = uri.ok_or(D::Error::custom(
            "expected a URL like amqp://USER:PASSWORD@HOST:5672/VHOST, or amqps://; in a password, \
             write \"/\" as %2F, \"?\" as %3F and \"#\" as %23",
        ))?;
        // By the letter `amqp://host/` names the virtual host "", which no broker has.
        if uri.vhost.is_empty() {
            uri.vhost = "/".into();
        }
        let address = || format!("{}://{}:{}", uri.scheme, uri.authority.host, uri.authority.port);
        Ok(Self { shown: text.location.placeholders().unwrap_or_else(address), uri })
    }
}

impl std::fmt::Display for BrokerUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.shown)
    }
}

fn exchange<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ShortString, D::Error> {
    ShortString::try_new(String::deserialize(deserializer)?)
        .map_err(|_| D::Error::custom("an exchange's name has at most 255 bytes"))
}

fn default_body_limit() -> usize {
    MIB
}
