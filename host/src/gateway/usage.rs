//! Requests by consumer and month.
//!
//! Each worker counts in its own memory. Twice a second the counts are added to a durable store for
//! the month, which is in Redis if there is one, so that all gateways add to the same.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::civil::Date;
use jiff::tz::TimeZone;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;

use crate::exchange::{Caller, Exchange, Property};
use crate::runtime::per_worker::PerWorker;
use crate::state::{State, StateError, StoreId};
use crate::telemetry::log;

/// A plugin can make up consumers, so each worker and each month has room for only so many.
const MAX_UNSAVED_CONSUMERS: usize = 100_000;
const MONTH_BYTES: u64 = 32 << 20;
const MAX_NAME_BYTES: usize = 256;
const KEPT_MS: u64 = 400 * 24 * 60 * 60 * 1000;
const CALLS_AT_ONCE: usize = 32;
/// What stands before a consumer's name in its two keys. These are a stored format.
const PASSED: &str = "passed ";
const REFUSED: &str = "refused ";

/// Requests that passed, and those that were refused.
type Counts = HashMap<String, [i64; 2], foldhash::fast::RandomState>;

static UNSAVED: LazyLock<PerWorker<Mutex<Counts>>> =
    LazyLock::new(|| PerWorker::new(Mutex::default));

/// A calendar month in UTC.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Month(Date);

#[derive(Serialize, JsonSchema)]
pub(crate) struct ConsumerUsage {
    pub(crate) consumer: String,
    /// Those that were let through, whatever the upstream answered.
    pub(crate) requests: u64,
    /// Those that the gateway or a filter refused before they reached an upstream.
    pub(crate) refused: u64,
}

/// Adds the workers' counts to the store.
#[derive(Default)]
pub(crate) struct UsageWriter {
    /// By month and key. What the store could not take stays here.
    waiting: HashMap<(Month, String), i64>,
    is_failing: bool,
}

pub(super) fn count(exchange: &Exchange) {
    let Some(consumer) = exchange.attributes.get(Caller::CONSUMER) else { return };
    let consumer = &consumer[..consumer.floor_char_boundary(MAX_NAME_BYTES)];
    let is_refused =
        exchange.facts.refused_by.is_some() && Property::UpstreamAddress.of(exchange).is_none();
    let mut counts = UNSAVED.local().lock();
    if let Some(known) = counts.get_mut(consumer) {
        known[usize::from(is_refused)] += 1;
    } else if counts.len() < MAX_UNSAVED_CONSUMERS {
        counts.insert(consumer.into(), [(!is_refused).into(), is_refused.into()]);
    }
}

impl UsageWriter {
    pub(crate) const INTERVAL: Duration = Duration::from_millis(500);

    pub(crate) async fn write(&mut self, state: &State) {
        let month = Month::current();
        for (consumer, [passed, refused]) in
            UNSAVED.iter().flat_map(|it| std::mem::take(&mut *it.lock()))
        {
            // A consumer is listed by its first key, so that is written even for a count of 0.
            for (kind, count) in
                [(PASSED, passed)].into_iter().chain((refused > 0).then_some((REFUSED, refused)))
            {
                let key = (month, format!("{kind}{consumer}"));
                if self.waiting.len() < 2 * MAX_UNSAVED_CONSUMERS || self.waiting.contains_key(&key)
                {
                    *self.waiting.entry(key).or_default() += count;
                }
            }
        }
        let mut unwritten = Vec::from_iter(self.waiting.drain());
        let mut failure = None;
        while !unwritten.is_empty() && self.waiting.is_empty() {
            let batch = unwritten.split_off(unwritten.len().saturating_sub(CALLS_AT_ONCE));
            let add = |((month, key), count): ((Month, String), i64)| async move {
                let store = month.store();
                let added = state
                    .increment(StoreId::Durable(&store), &key, count, Some(KEPT_MS), MONTH_BYTES)
                    .await;
                added.err().map(|cause| (cause, ((month, key), count)))
            };
            for (cause, entry) in futures_util::future::join_all(batch.into_iter().map(add))
                .await
                .into_iter()
                .flatten()
            {
                // A call that timed out may have counted, and a count must never be too high.
                self.waiting.extend(matches!(cause, StateError::Unavailable(_)).then_some(entry));
                failure = Some(cause);
            }
        }
        self.waiting.extend(unwritten);
        if let Some(cause) = failure.as_ref().filter(|_| !self.is_failing) {
            log!(Warn, "usage cannot be counted", cause = cause);
        }
        self.is_failing = failure.is_some();
    }
}

impl Month {
    pub(crate) fn current() -> Self {
        Self(TimeZone::UTC.to_datetime(jiff::Timestamp::now()).date().first_of_month())
    }

    /// No plugin has a space in its name.
    fn store(self) -> String {
        format!("usage {self}")
    }

    /// Up to `limit` consumers whose names come after `after`.
    pub(crate) async fn usage(
        self,
        state: &State,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<ConsumerUsage>, StateError> {
        let (name, after) = (self.store(), after.map(|it| format!("{PASSED}{it}")));
        let store = StoreId::Durable(&name);
        let number = |key: String| async move {
            let digits = state.get(store, &key).await?.unwrap_or_default();
            Ok::<_, StateError>(String::from_utf8_lossy(&digits).parse().unwrap_or(0))
        };
        let read = |key: String| async move {
            let consumer = key[PASSED.len()..].to_owned();
            let refused = number(format!("{REFUSED}{consumer}")).await?;
            Ok(ConsumerUsage { consumer, requests: number(key).await?, refused })
        };
        let mut keys = Vec::new();
        while keys.len() < limit {
            let page = state
                .keys(store, PASSED, keys.last().or(after.as_ref()).map(String::as_str))
                .await?;
            let is_last = page.len() < gatewright_rules::limits::MAX_LISTED_KEYS;
            keys.extend(page);
            if is_last {
                break;
            }
        }
        stream::iter(keys).take(limit).map(read).buffered(CALLS_AT_ONCE).try_collect().await
    }
}

impl FromStr for Month {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (year, month) =
            text.trim().split_once(['-', '/']).filter(|(year, _)| year.len() == 4).unzip();
        let numbers = year.and_then(|it| it.parse().ok()).zip(month.and_then(|it| it.parse().ok()));
        let first = numbers.and_then(|(year, month)| Date::new(year, month, 1).ok());
        first.map(Self).ok_or("expected a year and a month, such as 2030-01")
    }
}

impl fmt::Display for Month {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.strftime("%Y-%m").fmt(formatter)
    }
}
