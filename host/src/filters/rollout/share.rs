//! Decides when a candidate that serves real requests is withdrawn.

use crate::telemetry::log;

/// A candidate with fewer failures is never withdrawn, whatever its failure rate.
const LEAST_FAILURES: f64 = 5.0;
/// How many standard errors worse the candidate must be. The test is repeated at every failure,
/// so it has to be strict, or chance would in time withdraw an equal version.
const WORSE_BY: f64 = 4.0;
/// Counts are halved at this many candidate requests, so that old successes cannot hide new
/// failures.
const WINDOW: f64 = 10_000.0;

/// The two versions' requests and failures.
#[derive(Default)]
pub(super) struct Share {
    current: Score,
    candidate: Score,
    pub(super) is_withdrawn: bool,
}

#[derive(Clone, Copy, Default)]
struct Score {
    requests: f64,
    failures: f64,
}

impl Share {
    /// Counts a request, and tells whether the candidate gets it.
    pub(super) fn assign(&mut self, drawn: bool) -> bool {
        let to_candidate = drawn && !self.is_withdrawn;
        self.score(to_candidate).requests += 1.0;
        if self.candidate.requests >= WINDOW {
            for score in [&mut self.current, &mut self.candidate] {
                *score = Score { requests: score.requests / 2.0, failures: score.failures / 2.0 };
            }
        }
        to_candidate
    }

    pub(super) fn count_failure(&mut self, plugin: &str, of_candidate: bool) {
        let score = self.score(of_candidate);
        score.failures = score.requests.min(score.failures + 1.0);
        if !self.is_withdrawn && self.candidate.is_worse_than(self.current) {
            self.is_withdrawn = true;
            let cause = format!(
                "it failed {} and the current version {}; it gets no requests until its file changes",
                self.candidate, self.current
            );
            log!(Error, "candidate withdrawn", plugin = plugin, cause = cause);
        }
    }

    fn score(&mut self, of_candidate: bool) -> &mut Score {
        if of_candidate { &mut self.candidate } else { &mut self.current }
    }
}

impl Score {
    /// Compares failure rates with a one-sided two-proportion test. If `other` has had no requests,
    /// `LEAST_FAILURES` failures are enough.
    fn is_worse_than(self, other: Self) -> bool {
        if self.failures < LEAST_FAILURES || other.requests == 0.0 {
            return self.failures >= LEAST_FAILURES;
        }
        let pooled = (self.failures + other.failures) / (self.requests + other.requests);
        let variance = pooled * (1.0 - pooled) * (self.requests.recip() + other.requests.recip());
        self.failures / self.requests - other.failures / other.requests > WORSE_BY * variance.sqrt()
    }
}

impl std::fmt::Display for Score {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:.0} of {:.0} requests", self.failures, self.requests)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many requests the candidate got, of 100,000 with a tenth drawn for it.
    fn served(current_failure_rate: f64, candidate_failure_rate: f64) -> usize {
        let (mut share, mut random) = (Share::default(), fastrand::Rng::with_seed(7));
        let mut serve = |_: &usize| {
            let candidate = share.assign(random.f64() < 0.1);
            let rate = if candidate { candidate_failure_rate } else { current_failure_rate };
            if random.f64() < rate {
                share.count_failure("p", candidate);
            }
            candidate
        };
        (0..100_000).filter(&mut serve).count()
    }

    #[test]
    fn a_candidate_that_always_fails_costs_five_requests() {
        assert_eq!(served(0.0, 1.0), 5);
    }

    #[test]
    fn a_candidate_that_fails_more_often_is_withdrawn() {
        assert!(served(0.0, 0.01) < 1500);
        assert!(served(0.05, 0.2) < 200);
    }

    #[test]
    fn a_candidate_that_fails_no_more_often_stays() {
        for rate in [0.0, 0.05, 0.5, 1.0] {
            assert!(served(rate, rate) > 9000, "at {rate}");
        }
    }
}
