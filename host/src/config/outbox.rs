//! `[outbox]`: how many requests are kept for later, and how they are delivered.

use std::time::Duration;

use http::HeaderName;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::Secret;
use super::names::HeaderNames;
use super::units::{ByteSize, Count, GIB, KIB, MIB, NonZeroDuration};

pub(crate) const MIN_SECRET_BYTES: usize = 32;

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Outbox {
    /// Requests kept, for all upstreams together. Default: 100000.
    #[serde(with = "Count::<1, 1_000_000_000>")]
    pub(crate) max_entries: usize,
    /// Their size together. Default: 1GiB.
    #[serde(with = "ByteSize::<KIB, { usize::MAX }>")]
    pub(crate) max_size: usize,
    /// A request with a longer body is never kept. Default: 1MiB.
    #[serde(with = "ByteSize::<0, { 256 * MIB }>")]
    pub(crate) body_limit: usize,
    /// How long an entry is tried before it is dead. Default: 3d.
    #[serde(with = "NonZeroDuration")]
    pub(crate) max_age: Duration,
    /// An entry's first wait, which doubles with each try. Default: 1s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) backoff: Duration,
    /// Its longest wait. Default: 1m.
    #[serde(with = "NonZeroDuration")]
    pub(crate) max_backoff: Duration,
    /// Tries at once, for each upstream. Default: 8.
    #[serde(with = "Count::<1, 256>")]
    pub(crate) concurrency: usize,
    /// Encrypts the kept headers and queries; at least 32 bytes. Of a list, the first encrypts and
    /// all decrypt. Default: a key in the file `outbox.key`.
    #[serde(deserialize_with = "long_secrets")]
    pub(crate) secret: Vec<Secret>,
    /// Headers that are no credentials, whatever their names. A 401 is not blamed on them.
    #[serde(with = "HeaderNames")]
    pub(crate) keep_headers: Vec<HeaderName>,
    /// Headers to leave out of a kept request.
    #[serde(with = "HeaderNames")]
    pub(crate) drop_headers: Vec<HeaderName>,
}

impl Default for Outbox {
    fn default() -> Self {
        Self {
            max_entries: 100_000,
            max_size: GIB,
            body_limit: MIB,
            max_age: Duration::from_hours(72),
            backoff: Duration::from_secs(1),
            max_backoff: Duration::from_secs(60),
            concurrency: 8,
            secret: Vec::new(),
            keep_headers: Vec::new(),
            drop_headers: Vec::new(),
        }
    }
}

fn long_secrets<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Secret>, D::Error> {
    let secrets = Vec::<Secret>::deserialize(deserializer)?;
    if secrets.iter().any(|secret| secret.expose().len() < MIN_SECRET_BYTES) {
        return Err(D::Error::custom(format!(
            "it is shorter than {MIN_SECRET_BYTES} bytes, so it can be guessed; make one with: \
             openssl rand -hex 32"
        )));
    }
    Ok(secrets)
}
