//! How long a retry waits, and how many an upstream may be sent.

use std::time::{Duration, Instant};

use crate::config::policy::Retry;

const BUDGET_PERIOD: Duration = Duration::from_secs(10);

/// The retries of the current period, which begins with its first.
#[derive(Default)]
pub(super) struct Budget {
    began: Option<Instant>,
    /// The calls that had ended by then.
    calls_before: u64,
    spent: u64,
}

/// An upstream's calls since the gateway started.
#[derive(Clone, Copy)]
pub(super) struct Calls {
    pub(super) begun: u64,
    pub(super) in_flight: u64,
}

impl Budget {
    /// Takes one retry, if there is one to be had.
    pub(super) fn spend(&mut self, rules: &Retry, calls: Calls, now: Instant) -> bool {
        if self.began.is_none_or(|began| now.saturating_duration_since(began) >= BUDGET_PERIOD) {
            let calls_before = calls.begun.saturating_sub(calls.in_flight);
            *self = Self { began: Some(now), calls_before, spent: 0 };
        }
        let earned = calls.begun.saturating_sub(self.calls_before) * rules.budget as u64 / 100;
        let is_allowed = self.spent < earned + rules.budget_minimum as u64;
        self.spent += u64::from(is_allowed);
        is_allowed
    }
}

/// From half of the step to all of it, by `draw` in 0..1, so that clients do not return together.
pub(super) fn backoff(rules: &Retry, retries_so_far: usize, draw: f64) -> Duration {
    let growth = (rules.factor as u32).saturating_pow(retries_so_far as u32);
    let step = rules.backoff.saturating_mul(growth).min(rules.max_backoff.max(rules.backoff));
    step.mul_f64(0.5 + draw / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(text: &str) -> Retry {
        crate::config::read(text, "gateway.toml".as_ref()).unwrap()
    }

    #[test]
    fn an_outage_gets_the_minimum_and_a_share_of_the_calls_in_each_period() {
        let (rules, start) = (rules("budget = 10\nbudget-minimum = 5"), Instant::now());
        let mut budget = Budget::default();
        let mut retried = |calls: std::ops::RangeInclusive<u64>, now| {
            calls
                .filter(|begun| budget.spend(&rules, Calls { begun: *begun, in_flight: 1 }, now))
                .count()
        };
        assert_eq!(retried(1_000_001..=1_001_000, start), 105);
        assert_eq!(retried(1_001_001..=1_001_020, start + BUDGET_PERIOD), 7);
    }

    #[test]
    fn backoff_grows_to_its_cap_and_jitter_takes_at_most_half() {
        let rules = rules("backoff = '100ms'\nmax-backoff = '1s'\nfactor = 3");
        let millis = |retries, draw| backoff(&rules, retries, draw).as_millis();
        assert_eq!(
            [0, 1, 2, 3, 99].map(|retries| millis(retries, 1.0)),
            [100, 300, 900, 1000, 1000]
        );
        assert_eq!(millis(1, 0.0), 150);
    }
}
