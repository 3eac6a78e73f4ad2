use std::time::Duration;

use crate::{Result, sys};

/// The shape of a token bucket. The gateway keeps one bucket for each key, private to the plugin,
/// exact across workers and, with `[redis]`, across gateways.
///
/// ```
/// # use gatewright_sdk::prelude::*;
/// const LOGINS: Bucket = Bucket::new(0.5, 10);
///
/// fn may_log_in(exchange: &Exchange) -> Result<bool> {
///     Ok(LOGINS.take(&exchange.client_ip().to_string(), 1)?.allowed)
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bucket {
    pub(crate) per_second: f64,
    pub(crate) capacity: u64,
}

/// What [`Bucket::take`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Allowance {
    /// Whether there were enough tokens. If not, none were taken.
    pub allowed: bool,
    /// The whole tokens left.
    pub remaining: u64,
    /// If not allowed, how long until there are enough.
    pub retry_after: Duration,
}

impl Bucket {
    /// A bucket that starts with `capacity` tokens, at least 1, and regains `per_second`, above 0.
    pub const fn new(per_second: f64, capacity: u64) -> Self {
        Self { per_second, capacity }
    }

    /// Takes `cost` tokens from the bucket of `key`, which is up to 512 bytes. A cost of 0 only
    /// looks, and one above the capacity is never allowed.
    pub fn take(&self, key: &str, cost: u64) -> Result<Allowance> {
        sys::take(key, *self, cost)
    }

    /// Takes `cost` tokens even if there are fewer, for a cost that is known only afterwards.
    /// [`take`](Self::take) then refuses, even a cost of 0, until the debt is refilled.
    pub fn charge(&self, key: &str, cost: u64) -> Result<()> {
        sys::charge(key, *self, cost)
    }
}

/// A bound on how many hold a key at once. It is private to the plugin, and exact across workers and,
/// with `[redis]`, across gateways.
///
/// ```
/// # use gatewright_sdk::prelude::*;
/// fn may_export(exchange: &Exchange) -> Result<bool> {
///     Leases::new(2).take(&exchange.client_ip().to_string())
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leases {
    most: u32,
}

impl Leases {
    /// Each key may have `most` holders, which is at least 1.
    pub const fn new(most: u32) -> Self {
        Self { most }
    }

    /// Takes a lease on `key` if one is free, and tells whether it did.
    ///
    /// One from `on_request` or `on_response` ends with the request, however that ends. One from
    /// `on_timer` or `on_shutdown` ends with that call. Those of a gateway that has crashed lapse
    /// within 10 s.
    pub fn take(&self, key: &str) -> Result<bool> {
        sys::lease(key, self.most)
    }
}
