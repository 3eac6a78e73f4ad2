//! Request counts and latency histograms for one route.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;

use crate::exchange::{CacheStatus, Facts, Kind};
use crate::telemetry::metrics::{FineHistogram, LATENCY, Report, Sharded, Totals};

/// A route's metrics. They survive a reload that keeps the route's id.
#[derive(Default)]
pub(super) struct RouteMetrics(Sharded<Mutex<Counts>>);

#[derive(Clone, Default)]
pub(super) struct Counts {
    /// From arrival to the response's head. Few statuses occur, so a list is the fastest.
    pub(super) durations: Vec<(Status, Totals)>,
    /// Time spent waiting for the upstream, for requests that were sent to one.
    pub(super) upstream: Totals,
    overhead: Totals,
    pub(super) fine: FineHistogram,
    pub(super) fallbacks: u64,
    /// By the failure's kind.
    errors: BTreeMap<&'static str, u64>,
    /// By the upstream that a split has chosen.
    sides: BTreeMap<(Arc<str>, Status), Totals>,
    cache: [u64; CacheStatus::ALL.len()],
}

/// How long a request took until its response's head.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    pub(super) took: Duration,
    /// None if it was sent to no upstream.
    waited: Option<Duration>,
}

impl Timing {
    pub(super) fn until_now(facts: &Facts) -> Self {
        let now = Instant::now();
        let waited = facts.try_log.time_waited(|| now);
        Self { took: now.saturating_duration_since(facts.started), waited }
    }
}

/// A status as it is counted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Status {
    Code(u16),
    /// The first digit of a nonstandard status. Otherwise an upstream could create 900 series per
    /// route.
    Class(u16),
}

impl Status {
    /// The client left before the response. nginx uses the same number.
    pub(super) const CLIENT_LEFT: Self = Self::Code(499);

    pub(super) fn of(status: StatusCode) -> Self {
        match status.canonical_reason() {
            Some(_) => Self::Code(status.as_u16()),
            None if status == 499 => Self::CLIENT_LEFT,
            None => Self::Class(status.as_u16() / 100),
        }
    }

    pub(super) fn class(self) -> u16 {
        match self {
            Self::Code(code) => code / 100,
            Self::Class(class) => class,
        }
    }

    pub(super) fn label(self) -> String {
        match self {
            Self::Code(code) => code.to_string(),
            Self::Class(class) => format!("{class}xx"),
        }
    }
}

impl RouteMetrics {
    pub(super) fn count(&self, status: Status, Timing { took, waited }: Timing, facts: &Facts) {
        let mut counts = self.0.local().lock();
        counts.durations_of(status).time(took);
        counts.overhead.time(took.saturating_sub(waited.unwrap_or_default()));
        if let Some(waited) = waited {
            counts.upstream.time(waited);
        }
        counts.fallbacks += u64::from(facts.fell_back);
        counts.fine.time(took);
        if let Some(side) = &facts.side {
            counts.sides.entry((side.clone(), status)).or_default().time(took);
        }
        if let Some(cache) = facts.cache {
            counts.cache[cache as usize] += 1;
        }
    }

    pub(super) fn count_error(&self, kind: Kind) {
        *self.0.local().lock().errors.entry(kind.name()).or_default() += 1;
    }

    pub(super) fn sum(&self) -> Counts {
        let mut sum = Counts::default();
        for counts in self.0.iter().map(|counts| counts.lock().clone()) {
            for (status, durations) in &counts.durations {
                *sum.durations_of(*status) += durations;
            }
            sum.upstream += &counts.upstream;
            sum.overhead += &counts.overhead;
            sum.fine += &counts.fine;
            sum.fallbacks += counts.fallbacks;
            for (side, durations) in &counts.sides {
                *sum.sides.entry(side.clone()).or_default() += durations;
            }
            sum.cache.iter_mut().zip(counts.cache).for_each(|(sum, count)| *sum += count);
            for (kind, count) in counts.errors {
                *sum.errors.entry(kind).or_default() += count;
            }
        }
        sum
    }

    /// A route has no series until it has had a request.
    pub(super) fn report(&self, id: &str, report: &mut Report) {
        let Counts { durations, upstream, overhead, fallbacks, errors, sides, cache, fine: _ } =
            self.sum();
        if durations.is_empty() {
            return;
        }
        let route = ("route", id);
        for (status, totals) in durations {
            let labels = [route, ("status", &status.label())];
            let help = "Requests, by the status of their answer.";
            report.counter("gatewright_requests_total", help, &labels, totals.count());
            let help = "From a request's arrival to its response's head.";
            report.histogram(
                "gatewright_request_duration_seconds",
                help,
                &labels,
                LATENCY,
                &totals,
            );
        }
        let help = "The part of a request's duration that was spent waiting for its upstream.";
        report.histogram("gatewright_request_upstream_seconds", help, &[route], LATENCY, &upstream);
        let help = "The rest of a request's duration: the gateway and its filters.";
        report.histogram("gatewright_request_overhead_seconds", help, &[route], LATENCY, &overhead);
        let help = "Requests for which the route's fallback stood in.";
        report.counter("gatewright_request_fallbacks_total", help, &[route], fallbacks);
        for ((upstream, status), totals) in sides {
            let labels = [route, ("upstream", &upstream), ("status", &status.label())];
            let help = "Requests of a split, by the side that they fell to.";
            report.counter("gatewright_split_requests_total", help, &labels, totals.count());
            let help = "From the arrival of a split's request to its response's head.";
            report.histogram("gatewright_split_duration_seconds", help, &labels, LATENCY, &totals);
        }
        for (result, count) in CacheStatus::ALL.into_iter().zip(cache).filter(|it| it.1 > 0) {
            let help = "Requests that reached the route's cache, by what it did.";
            let labels = [route, ("result", result.name())];
            report.counter("gatewright_cache_requests_total", help, &labels, count);
        }
        for (kind, count) in errors {
            let help = "Requests that the gateway refused, or that it or an upstream broke off.";
            report.counter(
                "gatewright_request_errors_total",
                help,
                &[route, ("error", kind)],
                count,
            );
        }
    }
}

impl Counts {
    fn durations_of(&mut self, status: Status) -> &mut Totals {
        let known = self.durations.iter().position(|(known, _)| *known == status);
        let index = known.unwrap_or_else(|| {
            self.durations.reserve_exact(1);
            self.durations.push((status, Totals::default()));
            self.durations.len() - 1
        });
        &mut self.durations[index].1
    }
}
