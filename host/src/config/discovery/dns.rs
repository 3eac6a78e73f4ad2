//! `[discovery.dns]`: whom to ask for names, and how often.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::Word;
use crate::config::deserializer::list_of;
use crate::config::units::NonZeroDuration;

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Dns {
    /// IP addresses, each with a port or on 53. Default: the system's.
    #[schemars(with = "Vec<String>")]
    #[serde(deserialize_with = "servers")]
    pub(crate) servers: Vec<SocketAddr>,
    /// The search domains. Default: the system's.
    pub(crate) search: Option<Vec<Word>>,
    /// Which addresses to use. Default: auto.
    pub(crate) family: Family,
    /// Time for one question. Default: 2s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) timeout: Duration,
    /// The shortest time that an answer is kept. Default: 1s.
    #[serde(with = "NonZeroDuration")]
    min_ttl: Duration,
    /// The longest time that an answer is kept. Default: 5m.
    #[serde(with = "NonZeroDuration")]
    max_ttl: Duration,
}

impl Default for Dns {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            search: None,
            family: Family::Auto,
            timeout: Duration::from_secs(2),
            min_ttl: Duration::from_secs(1),
            max_ttl: Duration::from_secs(5 * 60),
        }
    }
}

impl Dns {
    /// How long to go by an answer with this time to live.
    pub(crate) fn lifetime(&self, ttl: Duration) -> Duration {
        ttl.max(self.min_ttl).min(self.max_ttl)
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Family {
    Auto,
    Ipv4,
    Ipv6,
}

fn servers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<SocketAddr>, D::Error> {
    list_of(deserializer, |text| {
        let address = text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| (ip, 53).into()));
        address.map_err(|_| "expected an IP address, such as \"10.0.0.2\" or \"127.0.0.1:8600\"")
    })
}
