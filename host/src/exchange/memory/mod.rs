//! The one total for the bytes of bodies that are in memory, `server.limits.buffered-bodies`.
//!
//! Whatever holds such bytes has a `Charge` on its request's `Account`, from when they arrive until
//! they are freed. Once half of the total is in use, memory is *short*: bodies stream through small
//! buffers, and clients that hold much keep no `BodyCopy`. Once all of it is in use, requests of
//! whoever holds most are refused.

mod account;
mod blocks;
mod copy;

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

pub(crate) use self::account::{Account, Charge};
pub(super) use self::blocks::Blocks;
pub(crate) use self::copy::BodyCopy;
use super::{Exchange, Failure, Kind};
use crate::runtime::fair_share::FairLimit;
use crate::telemetry::metrics::Report;

/// What an account may hold without a permit, so that small requests never take the total's lock.
pub(crate) const FREE_BYTES: usize = 8 << 10;
/// The size of a read while memory is short.
pub(crate) const SMALL_READ_BYTES: usize = 16 << 10;

static TOTAL: LazyLock<FairLimit> = LazyLock::new(|| FairLimit::new(usize::MAX));
static CAPACITY: AtomicUsize = AtomicUsize::new(usize::MAX);

pub(crate) fn set_limit(bytes: usize) {
    CAPACITY.store(bytes, Relaxed);
    TOTAL.set_capacity(bytes);
}

pub(crate) fn is_short() -> bool {
    TOTAL.used() > CAPACITY.load(Relaxed) / 2
}

pub(crate) fn report(report: &mut Report) {
    let help = "Memory that bodies take, of server.limits.buffered-bodies.";
    report.gauge("gatewright_buffered_body_bytes", help, &[], TOTAL.used());
}

pub(crate) fn refusal() -> Failure {
    let cause = "bodies fill their memory, and this client or route holds most of it \
                 (server.limits.buffered-bodies)";
    Failure::new(Kind::Unavailable, cause)
}

/// `data`, which keeps `guard` alive until its last slice is dropped.
pub(crate) fn with_guard(
    data: impl AsRef<[u8]> + Send + 'static,
    guard: impl Send + 'static,
) -> Bytes {
    struct Guarded<D, G> {
        data: D,
        _guard: G,
    }

    impl<D: AsRef<[u8]>, G> AsRef<[u8]> for Guarded<D, G> {
        fn as_ref(&self) -> &[u8] {
            self.data.as_ref()
        }
    }

    Bytes::from_owner(Guarded { data, _guard: guard })
}

impl Exchange {
    /// The request's account, with its charges moved to the caller as now known.
    pub(crate) fn account(&self) -> &Account {
        self.facts.account.set_owner(self.owner());
        &self.facts.account
    }

    /// Brings the account's owner up to date, unless the request is too small to be charged.
    pub(crate) fn charge_upload_to_caller(&self) {
        let is_large = || self.request.body.length().is_none_or(|it| it > FREE_BYTES as u64);
        if self.facts.account.is_charged() || self.facts.uploaded.is_some() && is_large() {
            self.account();
        }
    }

    /// Charges a body that a filter has made.
    pub(crate) fn charged(&self, body: Bytes) -> Bytes {
        if body.len() <= FREE_BYTES { body } else { self.account().hold_slice(body) }
    }

    /// Frees the bodies of a request whose account is refused, and answers 503.
    pub(crate) fn fail_for_memory(&mut self) {
        self.fail(&refusal());
        self.free_upload();
    }

    /// Frees the body of a request whose account is refused, so that its answer can still be sent.
    pub(crate) fn free_upload(&mut self) {
        self.checkpoint = None;
        self.request.body = super::Body::broken(refusal());
        self.facts.account.reopen();
    }
}
