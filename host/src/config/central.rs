//! `[central]`: how the gateway learns that the configuration on a server has changed.

use std::time::Duration;

use lapin::types::ShortString;
use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::broker::BrokerUrls;
use super::names::is_name_char;
use super::units::NonZeroDuration;
use super::{FilePath, Located, UpstreamTls};

const MIN_POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Central {
    /// How often the server is asked. Default: 30s.
    #[serde(deserialize_with = "poll")]
    #[schemars(with = "NonZeroDuration")]
    pub(crate) poll: Duration,
    /// Spring Cloud Bus, whose refresh event has the gateway ask at once.
    pub(crate) bus: Option<Located<Bus>>,
}

/// Spring Cloud Bus, over RabbitMQ.
#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Bus {
    /// RabbitMQ, such as `amqp://USER:PASSWORD@HOST:5672`. Required.
    pub(crate) url: BrokerUrls,
    /// Default: springCloudBus.
    #[serde(default = "default_exchange", deserialize_with = "exchange")]
    #[schemars(with = "String")]
    pub(crate) exchange: ShortString,
    /// The gateway's application name, and after a colon its profiles. Default: gatewright.
    #[serde(default = "default_name", deserialize_with = "name")]
    pub(crate) name: String,
    /// For `amqps://` URLs.
    #[serde(default)]
    tls: TlsTable,
}

#[derive(Clone, Default, PartialEq, Deserialize, JsonSchema)]
struct TlsTable {
    /// PEM file of the authorities to trust. Default: the system's.
    ca: Option<FilePath>,
}

impl Default for Central {
    fn default() -> Self {
        Self { poll: Duration::from_secs(30), bus: None }
    }
}

impl Bus {
    pub(crate) fn tls(&self) -> UpstreamTls {
        UpstreamTls { ca: self.tls.ca.clone(), ..UpstreamTls::default() }
    }
}

fn poll<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    match NonZeroDuration::deserialize(deserializer)? {
        interval if interval < MIN_POLL => {
            Err(D::Error::custom(format!("must be at least {MIN_POLL:?}")))
        }
        interval => Ok(interval),
    }
}

fn default_exchange() -> ShortString {
    "springCloudBus".into()
}

/// The name of the gateway's queue starts with it, and may have 255 bytes.
fn exchange<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ShortString, D::Error> {
    match String::deserialize(deserializer)? {
        name if (1..=200).contains(&name.len()) => Ok(ShortString::truncated(name)),
        _ => Err(D::Error::custom("must be 1 to 200 bytes long")),
    }
}

fn default_name() -> String {
    "gatewright".into()
}

fn name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let name = String::deserialize(deserializer)?;
    let is_word = |word: &str| !word.is_empty() && word.chars().all(is_name_char);
    if name.len() > 256 || !name.split([':', ',']).all(is_word) {
        return Err(D::Error::custom(
            "expected a name such as \"edge\", or \"edge:prod,eu\" with profiles",
        ));
    }
    Ok(name)
}
