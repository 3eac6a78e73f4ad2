use std::borrow::Cow;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::sys::{self, lift};
use crate::{Result, message};

/// Keys and values that outlive a request, an instance and a new version of the plugin. With
/// `[redis]`, gateways share them.
///
/// Keys are up to 512 bytes and values up to 1 MiB. A full store refuses writes, so give a time to
/// live (`ttl`) to whatever clients can make more of.
///
/// ```
/// # use gatewright_sdk::prelude::*;
/// # use std::time::Duration;
/// fn visits_this_hour(visitor: &str) -> Result<i64> {
///     Store::own().increment(visitor, 1, Some(Duration::from_secs(3600)))
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Store {
    name: Cow<'static, str>,
}

impl Store {
    /// The plugin's private store. All filters that use the plugin share it.
    pub const fn own() -> Self {
        Self { name: Cow::Borrowed("own") }
    }

    /// A second private store, which also outlives a restart without Redis. The gateway saves it in its
    /// data folder twice a second.
    pub const fn durable() -> Self {
        Self { name: Cow::Borrowed(gatewright_rules::limits::DURABLE_STORE) }
    }

    /// A shared store, which `allow.read` or `allow.write` must grant. As a setting, a store is
    /// read from its name.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: Cow::Owned(name.into()) }
    }

    /// The value of a key, unless it is absent or has expired.
    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        lift(sys::store::get(&self.name, key))
    }

    /// The first 1,000 keys, by their bytes, that start with `prefix`. For the next ones, give the last as
    /// `after`. Each call looks through the whole store, so make it in a timer and not for each request.
    pub fn keys(&self, prefix: &str, after: Option<&str>) -> Result<Vec<String>> {
        lift(sys::store::keys(&self.name, prefix, after))
    }

    /// The value of a key, parsed as JSON.
    pub fn get_json<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        self.get(key)?.map(|value| message::parse_json(&value)).transpose()
    }

    /// Writes a value, for `ttl` or for good. A `ttl` of zero is refused.
    pub fn set(&self, key: &str, value: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<()> {
        lift(sys::store::set(&self.name, key, value.as_ref(), ttl.map(millis)))
    }

    /// Writes a value as JSON.
    pub fn set_json(
        &self,
        key: &str,
        value: &(impl Serialize + ?Sized),
        ttl: Option<Duration>,
    ) -> Result<()> {
        self.set(key, serde_json::to_vec(value)?, ttl)
    }

    /// Removes a key, if it is there.
    pub fn delete(&self, key: &str) -> Result<()> {
        lift(sys::store::delete(&self.name, key))
    }

    /// Adds to a number atomically and returns the sum. An absent key counts as 0, and `ttl` runs
    /// from the key's creation. The value is kept as decimal text, which is also JSON.
    pub fn increment(&self, key: &str, by: i64, ttl: Option<Duration>) -> Result<i64> {
        lift(sys::store::increment(&self.name, key, by, ttl.map(millis)))
    }

    /// Writes `new` only if the key still holds `old` (`None`: is absent). Tells whether it did.
    pub fn swap(
        &self,
        key: &str,
        old: Option<&[u8]>,
        new: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> Result<bool> {
        lift(sys::store::swap(&self.name, key, old, new.as_ref(), ttl.map(millis)))
    }
}

impl<'de> Deserialize<'de> for Store {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::named)
    }
}

/// Rounds up, so that only a zero duration is zero.
pub(crate) fn millis(duration: Duration) -> u64 {
    let fraction = u64::from(duration.subsec_nanos().div_ceil(1_000_000));
    duration.as_secs().saturating_mul(1000).saturating_add(fraction)
}
