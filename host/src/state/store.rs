//! The limits and operations of a key-value store, common to memory and Redis.

use std::collections::BTreeSet;

pub(super) use gatewright_rules::limits::ENTRY_OVERHEAD;
use gatewright_rules::limits::{MAX_LISTED_KEYS, check_write};

use super::{Bucket, MAX_LIFETIME_MS, StateError};
use crate::runtime::fair_share::ClientId;

/// A full store has this fraction of its quota in reserve, for clients that write little.
const RESERVE: u64 = 8;
/// One client's part of the reserve.
const CLIENT_SHARE: u64 = 64;
/// An entry without a time to live counts against its client for a day.
const LASTING_MS: u64 = 24 * 60 * 60 * 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StoreId<'a> {
    /// The store `own` of the plugin with this name.
    Private(&'a str),
    /// Likewise, the store that is also saved in the data folder.
    Durable(&'a str),
    /// A store that plugins are granted by this name.
    Shared(&'a str),
}

/// How far a writer may grow a store.
#[derive(Clone, Copy)]
pub(crate) struct Quota {
    pub(crate) bytes: u64,
    /// Whom the write is for. Without a client, it cannot use the reserve.
    pub(crate) client: Option<ClientId>,
}

impl From<u64> for Quota {
    fn from(bytes: u64) -> Self {
        Self { bytes, client: None }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Change<'a> {
    Set(&'a [u8]),
    Delete,
    Increment(i64),
    Swap { old: Option<&'a [u8]>, new: &'a [u8] },
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Changed {
    Yes,
    /// A swap found another value.
    No,
    Sum(i64),
}

/// A change whose arguments are within the limits.
#[derive(Clone, Copy)]
pub(super) struct Write<'a> {
    pub(super) key: &'a str,
    pub(super) change: Change<'a>,
    pub(super) ttl_ms: Option<u64>,
    /// The size in bytes past which this writer may not grow the store.
    pub(super) quota: u64,
    pub(super) client: Option<ClientId>,
}

impl<'a> Write<'a> {
    pub(super) fn new(
        key: &'a str,
        change: Change<'a>,
        ttl_ms: Option<u64>,
        quota: impl Into<Quota>,
    ) -> Result<Self, StateError> {
        let longest = match change {
            Change::Set(value) => value.len(),
            Change::Swap { old, new } => new.len().max(old.map_or(0, <[u8]>::len)),
            Change::Delete | Change::Increment(_) => 0,
        };
        check_write(key, longest, ttl_ms)?;
        let Quota { bytes: quota, client } = quota.into();
        Ok(Self { key, change, ttl_ms: ttl_ms.map(|ttl| ttl.min(MAX_LIFETIME_MS)), quota, client })
    }

    pub(super) fn with_reserve(self) -> Self {
        Self { quota: self.quota.saturating_add(self.quota / RESERVE), ..self }
    }

    /// The most that the entry will count for.
    pub(super) fn size(&self) -> u64 {
        let value = match self.change {
            Change::Set(new) | Change::Swap { new, .. } => new.len(),
            Change::Increment(_) => "-9223372036854775808".len(),
            Change::Delete => 0,
        };
        (self.key.len() + value) as u64 + ENTRY_OVERHEAD
    }

    /// The bytes that a client may write to the reserve. They refill as such entries expire, so
    /// lifetimes of another magnitude need another bucket, which the number tells apart.
    pub(super) fn allowance(&self) -> (Bucket, u32) {
        let (capacity, ms) =
            (self.quota / RESERVE / CLIENT_SHARE, self.ttl_ms.unwrap_or(LASTING_MS));
        (Bucket { per_second: capacity as f64 * 1e3 / ms as f64, capacity }, ms.ilog2() / 2)
    }
}

/// The first keys of a listing, which may be offered in any order.
pub(super) struct KeyPage<'a> {
    pub(super) prefix: &'a str,
    pub(super) after: Option<&'a str>,
    pub(super) keys: BTreeSet<String>,
}

impl KeyPage<'_> {
    pub(super) fn offer(&mut self, key: &str) {
        let is_full = self.keys.len() == MAX_LISTED_KEYS;
        let is_wanted = key.starts_with(self.prefix) && self.after.is_none_or(|after| key > after);
        let has_place = !is_full || self.keys.last().is_some_and(|last| key < last.as_str());
        if is_wanted && has_place && self.keys.insert(key.into()) && is_full {
            self.keys.pop_last();
        }
    }
}

pub(super) fn full(quota: u64) -> StateError {
    StateError::TooLarge(format!(
        "the store is full at {quota} bytes; give entries a time to live, or raise the plugin's \
         `limits.store`"
    ))
}

pub(super) fn not_a_number() -> StateError {
    StateError::Invalid("the key's value is not a 64-bit integer in decimal".into())
}

pub(super) fn overflow() -> StateError {
    StateError::Invalid("the sum does not fit in a 64-bit integer".into())
}
