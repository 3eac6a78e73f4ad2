use std::borrow::Cow;

use crate::{Result, sys};

/// One of the gateway's own API keys.
///
/// ```
/// # use gatewright_sdk::{ApiKey, Result};
/// fn consumer(key: &str) -> Result<Option<String>> {
///     Ok(ApiKey::find(key)?.filter(ApiKey::is_active).map(|key| key.name))
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ApiKey {
    /// Its consumer's name.
    pub name: String,
    pub(crate) status: Cow<'static, str>,
    /// The services that it may call. `None` stands for all.
    pub services: Option<Vec<String>>,
    /// Its own rate limit, such as `100/s`.
    pub rate: Option<String>,
    /// The burst that goes with `rate`.
    pub burst: Option<u64>,
}

impl ApiKey {
    pub(crate) const ACTIVE: &str = "active";

    /// Looks up a key as a client sent it, and finds one that is not active too.
    ///
    /// This reads the store `api-keys`, which `allow.read` must grant. That has each key as JSON,
    /// with its metadata, under its SHA-256 in hex. In a test, `Host::api_key` puts it there.
    pub fn find(key: &str) -> Result<Option<Self>> {
        sys::find_api_key(key)
    }

    /// Admit a key only if this holds.
    pub fn is_active(&self) -> bool {
        self.status == Self::ACTIVE
    }

    /// `active`, `pending`, `disabled`, `revoked`, `expired`, or `replaced` for a rotated key whose
    /// overlap is over. Later releases may add others.
    pub fn status(&self) -> &str {
        &self.status
    }
}
