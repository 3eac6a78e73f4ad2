//! Keeps what happened to the latest refused, failed and slow requests, and hands any request to those
//! who watch. Nothing is kept without an admin listener to ask.

mod record;
mod selection;
pub(crate) mod tails;
mod view;

use std::cmp::Reverse;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

pub(crate) use self::record::Record;
pub(crate) use self::selection::Selection;
pub(crate) use self::view::RequestTrail;
use crate::chain::Chain;
use crate::exchange::{Exchange, Facts, Outcome};
use crate::runtime::fair_share::Latest;
use crate::runtime::per_worker::{self, PerWorker};

/// For all workers together.
const KEPT_BYTES: usize = 8 << 20;
const LEAST_BYTES_PER_WORKER: usize = 1 << 20;

/// Zero while nothing is kept.
static SLOW_NANOS: AtomicU64 = AtomicU64::new(0);
static KEPT: LazyLock<PerWorker<Mutex<Latest<Arc<Record>>>>> = LazyLock::new(|| {
    let bytes = (KEPT_BYTES / per_worker::count()).max(LEAST_BYTES_PER_WORKER);
    PerWorker::new(|| Mutex::new(Latest::new(bytes)))
});

#[derive(Clone, Copy)]
pub(super) struct Answer {
    pub(super) status: StatusCode,
    /// What the status counts as, which differs for a gRPC call.
    pub(super) counted: StatusCode,
    /// Until the response's head.
    pub(super) took: Duration,
}

/// None keeps no request from now on.
pub(crate) fn keep_slower_than(slow: Option<Duration>) {
    SLOW_NANOS.store(slow.map_or(0, |it| it.as_nanos().try_into().unwrap_or(u64::MAX)), Relaxed);
}

/// Called when a request has ended. `answer` is none if its client left first.
#[inline]
pub(super) fn note(exchange: &Exchange, chain: &Chain, answer: Option<Answer>) {
    let slow = Duration::from_nanos(SLOW_NANOS.load(Relaxed));
    let is_kept = !slow.is_zero()
        && answer.is_none_or(|Answer { counted, took, .. }| {
            counted.as_u16() >= 400
                || took >= slow
                || went_wrong(&exchange.facts)
                || exchange.trail.has_failure()
        });
    if is_kept || tails::are_open() {
        keep(exchange, chain, answer, is_kept);
    }
}

fn went_wrong(facts: &Facts) -> bool {
    facts.reason.is_some()
        || facts.fell_back
        || facts.try_log.tries > 1
        || facts.outcome == Some(Outcome::Aborted)
        || facts.grpc_status.is_some_and(|status| status != 0)
}

#[cold]
fn keep(exchange: &Exchange, chain: &Chain, answer: Option<Answer>, is_kept: bool) {
    let record = Arc::new(Record::of(exchange, chain, answer));
    tails::offer(&record, exchange);
    if is_kept {
        KEPT.local().lock().add(exchange.caller().client_id(), record.bytes(), record);
    }
}

/// The newest first.
pub(crate) fn latest(fits: impl Fn(&Record) -> bool, most: usize) -> Vec<Arc<Record>> {
    let of_worker = |kept: &Mutex<Latest<Arc<Record>>>| {
        Vec::from_iter(kept.lock().newest_first().filter(|it| fits(it)).take(most).cloned())
    };
    let mut all = Vec::from_iter(KEPT.iter().flat_map(of_worker));
    all.sort_by_key(|record| Reverse(record.ended));
    all.truncate(most);
    all
}
