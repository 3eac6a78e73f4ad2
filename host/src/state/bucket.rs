//! Token-bucket arithmetic. Times are nanoseconds from any fixed moment.

use gatewright_rules::limits::check_bucket;

use super::StateError;

/// Tokens are counted in an `f64`, here and in Redis's Lua, which is exact up to this.
const MAX_CAPACITY: u64 = (1 << 53) - 1;

/// A bucket's rate and capacity. They are passed with every call, and not stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bucket {
    pub(crate) per_second: f64,
    pub(crate) capacity: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub(crate) allowed: bool,
    pub(crate) remaining: u64,
    /// Zero when allowed, and `u64::MAX` for a cost above the capacity.
    pub(crate) retry_after_ms: u64,
}

impl Bucket {
    pub(super) fn checked(self) -> Result<Self, StateError> {
        check_bucket(self.per_second, self.capacity)?;
        Ok(Self { capacity: self.capacity.min(MAX_CAPACITY), ..self })
    }

    pub(super) fn as_if_full(self, cost: u64) -> Outcome {
        self.decide(self.capacity as f64, cost)
    }

    /// The refusal during a Redis outage. It advises a retry in a second, however slow the rate is.
    pub(super) fn as_if_empty(self, cost: u64) -> Outcome {
        Self { per_second: cost.max(1) as f64, ..self }.decide(0.0, cost)
    }

    /// The decision for a bucket that holds `tokens` before the call.
    pub(super) fn decide(self, tokens: f64, cost: u64) -> Outcome {
        let left = tokens - cost as f64;
        if left >= 0.0 {
            return Outcome { allowed: true, remaining: left as u64, retry_after_ms: 0 };
        }
        let retry_after_ms = if cost > self.capacity {
            u64::MAX
        } else {
            ((-left / self.per_second * 1e3).ceil() as u64).max(1)
        };
        Outcome { allowed: false, remaining: tokens as u64, retry_after_ms }
    }
}

/// How full one bucket is. The default is full, like a bucket that was never used.
#[derive(Clone, Copy, Default)]
pub(super) struct Level {
    tokens: f64,
    at: u64,
    full_at: u64,
}

impl Level {
    pub(super) fn new(bucket: Bucket, tokens: f64, now: u64) -> Self {
        let refill = ((bucket.capacity as f64 - tokens) / bucket.per_second * 1e9).ceil();
        Self { tokens, at: now, full_at: now.saturating_add(refill as u64) }
    }

    /// From this time on, forgetting the bucket changes no decision.
    pub(super) fn full_at(&self) -> u64 {
        self.full_at
    }

    pub(super) fn tokens(&self, bucket: Bucket, now: u64) -> f64 {
        let capacity = bucket.capacity as f64;
        if now >= self.full_at {
            return capacity;
        }
        let seconds = now.saturating_sub(self.at) as f64 / 1e9;
        capacity.min(self.tokens + seconds * bucket.per_second)
    }

    /// Takes `cost` even if that leaves a debt.
    pub(super) fn charge(&mut self, bucket: Bucket, cost: u64, now: u64) {
        *self = Self::new(bucket, self.tokens(bucket, now) - cost as f64, now);
    }

    /// `now` must not be earlier than in the previous call.
    pub(super) fn take(&mut self, bucket: Bucket, cost: u64, now: u64) -> Outcome {
        let tokens = self.tokens(bucket, now);
        let outcome = bucket.decide(tokens, cost);
        if outcome.allowed && cost > 0 {
            *self = Self::new(bucket, tokens - cost as f64, now);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const MS: u64 = 1_000_000;

    #[test]
    fn refills_between_whole_seconds_and_stops_at_the_capacity() {
        let bucket = Bucket { per_second: 4.0, capacity: 2 };
        let mut level = Level::default();
        assert!(level.take(bucket, 2, 0).allowed);
        assert_eq!(
            level.take(bucket, 1, 125 * MS),
            Outcome { allowed: false, remaining: 0, retry_after_ms: 125 }
        );
        assert!(level.take(bucket, 1, 250 * MS).allowed);
        assert_eq!(level.take(bucket, 0, 60_000 * MS).remaining, 2);
    }

    #[test]
    fn a_lowered_capacity_holds_at_once() {
        let mut level = Level::default();
        level.take(Bucket { per_second: 1.0, capacity: 100 }, 1, 0);
        assert_eq!(level.take(Bucket { per_second: 1.0, capacity: 5 }, 1, 0).remaining, 4);
    }

    proptest! {
        #[test]
        fn no_span_of_time_admits_more_than_the_capacity_and_its_refill(
            per_second in 0.01..5000.0,
            capacity in 1..50_u64,
            calls in prop::collection::vec((0..40 * MS, 0..8_u64), 1..150),
        ) {
            let bucket = Bucket { per_second, capacity };
            let (mut level, mut now, mut admitted) = (Level::default(), 0, Vec::new());
            for (pause, cost) in calls {
                now += pause;
                if level.take(bucket, cost, now).allowed {
                    admitted.push((now, cost));
                }
                let mut total = 0;
                for (since, cost) in admitted.iter().rev() {
                    total += cost;
                    let refill = (now - since) as f64 / 1e9 * per_second;
                    prop_assert!(total as f64 <= capacity as f64 + refill + 1e-6);
                }
            }
        }

        #[test]
        fn the_advised_wait_is_enough_and_no_longer_than_needed(
            per_second in 0.01..5000.0,
            cost in 1..50_u64,
        ) {
            let bucket = Bucket { per_second, capacity: 50 };
            let mut level = Level::new(bucket, 0.0, 0);
            let wait = level.take(bucket, cost, 0).retry_after_ms;
            prop_assert!(!level.take(bucket, cost, ((wait - 1) * MS).saturating_sub(1)).allowed);
            prop_assert!(level.take(bucket, cost, wait * MS + 1).allowed);
        }
    }
}
