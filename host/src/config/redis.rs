//! `[redis]`: the server through which several gateways share buckets and stores.

use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::units::time;
use super::{Secret, debug_as_place};

/// In a test: `config::read::<Redis>("url = 'redis://…'", path)`.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Redis {
    /// May hold a password: `url.expose()` is the text, `url.location()` makes errors.
    #[serde(deserialize_with = "url")]
    pub(crate) url: Secret,
    #[serde(default = "default_timeout", deserialize_with = "time")]
    pub(crate) timeout: Duration,
    /// What every key starts with.
    #[serde(default = "default_prefix")]
    pub(crate) prefix: String,
}
debug_as_place!(Redis, url.location());

fn default_timeout() -> Duration {
    Duration::from_millis(250)
}

fn default_prefix() -> String {
    "gatewright".to_owned()
}

fn url<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Secret, D::Error> {
    let url = Secret::deserialize(deserializer)?;
    match url.expose().split_once("://") {
        Some(("redis" | "rediss" | "valkey" | "valkeys" | "unix" | "redis+unix", _)) => Ok(url),
        _ => Err(D::Error::custom("expected a URL such as \"redis://127.0.0.1:6379\"")),
    }
}
