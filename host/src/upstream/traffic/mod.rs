//! The calls to an upstream, counted across workers and reloads.

mod overview;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;

pub(crate) use self::overview::{UpstreamOverview, shown_address};
use super::endpoint::Endpoint;
use super::max_requests::Places;
use super::retry::{Budget, Calls};
use crate::config::policy::Retry;
use crate::exchange::Failure;
use crate::telemetry::metrics::{Counter, Sharded, Totals};

#[derive(Default)]
pub(super) struct Traffic {
    begun: AtomicU64,
    /// Calls without a place in `max-requests`, and calls with one.
    in_flight: [AtomicU64; 2],
    pub(super) places: Places,
    budget: Mutex<Budget>,
    /// Tries after a call's first.
    pub(super) retries: Counter,
    tries: Sharded<Mutex<Tries>>,
}

#[derive(Default)]
struct Tries {
    durations: Totals,
    /// By the status's first digit.
    answered: [u64; 10],
    /// Attempts that got no response, by the kind of failure.
    missed: BTreeMap<&'static str, u64>,
}

/// Counts a call as in flight at its upstream and its current endpoint, until dropped.
pub(crate) struct Lease {
    traffic: Arc<Traffic>,
    endpoint: Option<Arc<Endpoint>>,
    has_place: bool,
}

impl Traffic {
    pub(super) fn lease(self: &Arc<Self>, has_place: bool) -> Lease {
        self.in_flight[usize::from(has_place)].fetch_add(1, Relaxed);
        self.begun.fetch_add(1, Relaxed);
        Lease { traffic: self.clone(), endpoint: None, has_place }
    }

    fn in_flight(&self) -> u64 {
        self.in_flight.iter().map(|count| count.load(Relaxed)).sum()
    }

    pub(super) fn calls_without_place(&self) -> usize {
        self.in_flight[0].load(Relaxed) as usize
    }

    pub(super) fn count_try(&self, outcome: Result<StatusCode, &Failure>, took: Duration) {
        let mut tries = self.tries.local().lock();
        tries.durations.time(took);
        match outcome {
            Ok(status) => tries.answered[usize::from(status.as_u16() / 100)] += 1,
            Err(failure) => *tries.missed.entry(failure.kind.name()).or_default() += 1,
        }
    }

    pub(super) fn may_retry(&self, rules: &Retry) -> bool {
        let calls = Calls { begun: self.begun.load(Relaxed), in_flight: self.in_flight() };
        self.budget.lock().spend(rules, calls, Instant::now())
    }
}

impl Lease {
    pub(super) fn go_to(&mut self, endpoint: Arc<Endpoint>) -> &Arc<Endpoint> {
        self.leave_endpoint();
        endpoint.health.in_flight.fetch_add(1, Relaxed);
        self.endpoint.insert(endpoint)
    }

    pub(super) fn endpoint(&self) -> Option<&Arc<Endpoint>> {
        self.endpoint.as_ref()
    }

    pub(super) fn leave_endpoint(&mut self) -> Option<Arc<Endpoint>> {
        let endpoint = self.endpoint.take()?;
        endpoint.health.in_flight.fetch_sub(1, Relaxed);
        Some(endpoint)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.leave_endpoint();
        self.traffic.in_flight[usize::from(self.has_place)].fetch_sub(1, Relaxed);
    }
}
