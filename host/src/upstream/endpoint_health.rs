//! An endpoint's health, ejection and latency, shared by all workers.
//!
//! Ejection is passive, like Envoy's outlier detection. After `ejection.after` failed attempts in a
//! row, the balancer avoids the endpoint for `ejection.duration`. When that time is up the endpoint
//! gets requests again, but one more failure ejects it again. One success clears both the count and
//! the ejection. Active health checks (`health.rs`) set a separate flag. An unhealthy endpoint gets
//! no requests, while an ejected one is still used as a last resort.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use crate::config::balancing::{Ejection, HealthCheck};

/// Without new samples, the latency estimate halves in this time, so that `least-time` eventually
/// tries a slow endpoint again.
const LATENCY_HALF_LIFE: Duration = Duration::from_secs(2);
/// The weight of the newest sample is one in this many.
const LATENCY_SMOOTHING: u64 = 4;

/// A race between workers can lose a sample or a count. That is harmless, so there is no lock.
#[derive(Default)]
pub(super) struct EndpointHealth {
    pub(super) in_flight: AtomicUsize,
    failures_in_a_row: AtomicUsize,
    ejected_until: AtomicU64,
    /// Unlike `failures_in_a_row`, this counts every 5xx, and whatever `ejection` says.
    bad_tries_in_a_row: AtomicUsize,
    was_tried: AtomicBool,
    latency_nanos: AtomicU64,
    latency_measured: AtomicU64,
    is_unhealthy: AtomicBool,
    was_checked: AtomicBool,
    /// Checks in a row that have contradicted `is_unhealthy`.
    contrary_checks: AtomicUsize,
}

/// Encodes an instant for an atomic. The result is never zero, which stands for "not set".
fn nanos(instant: Instant) -> u64 {
    static FIRST: LazyLock<Instant> = LazyLock::new(Instant::now);
    instant.saturating_duration_since(*FIRST).as_nanos() as u64 + 1
}

impl EndpointHealth {
    pub(super) fn is_healthy(&self) -> bool {
        !self.is_unhealthy.load(Relaxed)
    }

    pub(super) fn was_checked(&self) -> bool {
        self.was_checked.load(Acquire)
    }

    pub(super) fn has_passed(&self) -> bool {
        self.was_checked() && self.is_healthy()
    }

    pub(super) fn is_ejected(&self, now: Instant) -> bool {
        let until = self.ejected_until.load(Relaxed);
        until != 0 && nanos(now) < until
    }

    /// Records a failure, and returns whether it ejected the endpoint.
    pub(super) fn fail(&self, rules: &Ejection, now: Instant) -> bool {
        let ejects = self.failures_in_a_row.fetch_add(1, Relaxed) + 1 >= rules.after
            && !self.is_ejected(now);
        if ejects {
            self.ejected_until.store(nanos(now + rules.duration), Relaxed);
        }
        ejects
    }

    /// Writes only on a change, so that workers do not contend for the cache line.
    pub(super) fn note_try(&self, is_bad: bool) {
        if is_bad {
            self.bad_tries_in_a_row.fetch_add(1, Relaxed);
        } else if self.bad_tries_in_a_row.load(Relaxed) != 0 {
            self.bad_tries_in_a_row.store(0, Relaxed);
        }
        if !self.was_tried.load(Relaxed) {
            self.was_tried.store(true, Relaxed);
        }
    }

    /// None if no request has been sent to it.
    pub(super) fn bad_tries_in_a_row(&self) -> Option<usize> {
        self.was_tried.load(Relaxed).then(|| self.bad_tries_in_a_row.load(Relaxed))
    }

    pub(super) fn succeed(&self) {
        // Write only on a change, so that workers do not contend for the cache line.
        if self.failures_in_a_row.load(Relaxed) != 0 {
            self.failures_in_a_row.store(0, Relaxed);
            self.ejected_until.store(0, Relaxed);
        }
    }

    /// Records an active check's result, and returns whether the endpoint's health changed. The
    /// first check sets the health at once, without the thresholds.
    pub(super) fn checked(&self, rules: &HealthCheck, passed: bool) -> bool {
        if !self.was_checked() {
            // In this order, so that no worker sees a failed endpoint as one that has passed.
            self.is_unhealthy.store(!passed, Relaxed);
            self.was_checked.store(true, Release);
            return !passed;
        }
        if passed == self.is_healthy() {
            self.contrary_checks.store(0, Relaxed);
            return false;
        }
        let needed = if passed { rules.healthy_after } else { rules.unhealthy_after };
        if self.contrary_checks.fetch_add(1, Relaxed) + 1 < needed {
            return false;
        }
        self.contrary_checks.store(0, Relaxed);
        self.is_unhealthy.store(!passed, Relaxed);
        true
    }

    /// Resets the health when a reload removes the health check. An unhealthy endpoint could
    /// otherwise never recover.
    pub(super) fn forget_checks(&self) {
        self.was_checked.store(false, Relaxed);
        self.is_unhealthy.store(false, Relaxed);
    }

    pub(super) fn latency(&self, now: Instant) -> Duration {
        let age = nanos(now).saturating_sub(self.latency_measured.load(Relaxed));
        let halvings = u32::try_from(age / LATENCY_HALF_LIFE.as_nanos() as u64).unwrap_or(u32::MAX);
        Duration::from_nanos(self.latency_nanos.load(Relaxed).checked_shr(halvings).unwrap_or(0))
    }

    /// Records a latency sample. The estimate rises at once and falls gradually.
    pub(super) fn measure(&self, sample: Duration, now: Instant) {
        let (old, sample) = (self.latency(now).as_nanos() as u64, sample.as_nanos() as u64);
        let smoothed = old - old / LATENCY_SMOOTHING + sample / LATENCY_SMOOTHING;
        self.latency_nanos.store(smoothed.max(sample), Relaxed);
        self.latency_measured.store(nanos(now), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_in_a_row_eject_for_a_time_and_one_more_ejects_again() {
        let (health, now) = (EndpointHealth::default(), Instant::now() + Duration::from_secs(1));
        let rules = Ejection { after: 2, ..Ejection::default() };
        health.fail(&rules, now);
        health.succeed();
        assert_eq!([(); 3].map(|()| health.fail(&rules, now)), [false, true, false]);
        assert!(health.is_ejected(now + rules.duration / 2));
        assert!(!health.is_ejected(now + rules.duration));
        assert!(health.fail(&rules, now + rules.duration));
    }

    #[test]
    fn health_changes_after_so_many_checks_in_a_row() {
        let health = EndpointHealth::default();
        let rules = HealthCheck { unhealthy_after: 2, healthy_after: 3, ..HealthCheck::default() };
        let health_after = |checks: &str| {
            for check in checks.chars() {
                health.checked(&rules, check == '+');
            }
            health.is_healthy()
        };
        assert_eq!(
            ["-", "++-++", "+", "-+-", "-"].map(health_after),
            [false, false, true, true, false]
        );
    }
}
