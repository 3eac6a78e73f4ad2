//! The limits and operations of a key-value store, common to memory and Redis.

pub(super) use gatewright_rules::limits::ENTRY_OVERHEAD;
use gatewright_rules::limits::check_write;

use super::{MAX_LIFETIME_MS, StateError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StoreId<'a> {
    /// The store `own` of the plugin with this name.
    Private(&'a str),
    /// A store that plugins are granted by this name.
    Shared(&'a str),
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
}

impl<'a> Write<'a> {
    pub(super) fn new(
        key: &'a str,
        change: Change<'a>,
        ttl_ms: Option<u64>,
        quota: u64,
    ) -> Result<Self, StateError> {
        let longest = match change {
            Change::Set(value) => value.len(),
            Change::Swap { old, new } => new.len().max(old.map_or(0, <[u8]>::len)),
            Change::Delete | Change::Increment(_) => 0,
        };
        check_write(key, longest, ttl_ms)?;
        Ok(Self { key, change, ttl_ms: ttl_ms.map(|ttl| ttl.min(MAX_LIFETIME_MS)), quota })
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
