//! With Redis, a local bucket mirrors the shared one, and refuses calls that could not pass there.
//!
//! The mirror pays for each of this gateway's calls before it is sent, and each answer lowers it to what
//! Redis held. Other gateways only take tokens, so Redis never holds more than the mirror. What the
//! mirror refuses therefore needs no call, and no more calls are in flight than there are tokens. Redis
//! can also lose or forget a bucket, so one call in each `TRUSTED_FOR` is always sent, and its answer
//! may raise the mirror too. During an outage the mirror is what `on-failure = "local"` decides by.

use std::time::Instant;

use super::buckets::Buckets;
use crate::state::bucket::{Bucket, Level, Outcome};

/// A second.
const TRUSTED_FOR: u64 = 1_000_000_000;
/// Calls that come within a millisecond of each other are worth sending as one.
const BUSY_WITHIN: u64 = 1_000_000;

/// A call that Redis has to decide.
pub(in crate::state) struct RedisCall<'a> {
    buckets: &'a Buckets,
    name: (&'a str, &'a str),
    bucket: Bucket,
    cost: u64,
    sent: u64,
    /// Whether the mirror has paid the cost.
    is_paid: bool,
    may_raise: bool,
    /// Whether more calls to this bucket are likely to come at once.
    pub(in crate::state) is_busy: bool,
}

impl Buckets {
    /// None if `local`, the mirror's outcome, is final.
    pub(in crate::state) fn call_redis<'a>(
        &'a self,
        name: (&'a str, &'a str),
        bucket: Bucket,
        cost: u64,
        now: Instant,
        local: Option<Outcome>,
    ) -> Option<RedisCall<'a>> {
        let sent = self.nanos(now);
        let mut is_busy = false;
        let is_due = self.update(name, sent, |stored, now| {
            is_busy = now - std::mem::replace(&mut stored.last_asked, now) < BUSY_WITHIN;
            let is_due = now >= stored.trusted_until;
            if is_due {
                stored.trusted_until = now.saturating_add(TRUSTED_FOR);
            }
            is_due
        });
        let (is_paid, may_raise) = (local.is_some_and(|it| it.allowed), is_due != Some(false));
        (is_paid || may_raise || local.is_none()).then_some(RedisCall {
            buckets: self,
            name,
            bucket,
            cost,
            sent,
            is_paid,
            may_raise,
            is_busy,
        })
    }
}

impl RedisCall<'_> {
    /// Redis held `tokens` before the call.
    pub(in crate::state) fn answered(self, tokens: f64) -> Outcome {
        let Self { buckets, name, bucket, cost, sent, is_paid, may_raise, .. } = self;
        let outcome = bucket.decide(tokens, cost);
        let (taken, refund) = match outcome.allowed {
            true => (cost, 0),
            false => (0, cost * u64::from(is_paid)),
        };
        buckets.update(name, sent, |stored, now| {
            // Redis decided later than `sent`, so this errs on the side of asking it.
            let shared = Level::new(bucket, tokens - taken as f64, sent).tokens(bucket, now);
            let own = stored.level.tokens(bucket, now) + refund as f64;
            stored.level =
                Level::new(bucket, if may_raise { shared } else { shared.min(own) }, now);
        });
        outcome
    }

    /// The following calls all try Redis, so that `on-failure` decides them.
    pub(in crate::state) fn failed(self) {
        self.buckets.update(self.name, self.sent, |stored, _| stored.trusted_until = 0);
    }
}
