//! How an upstream is called: timeouts, retries and the breaker. A route may override all three.

use std::marker::PhantomData;
use std::time::Duration;

use http::Method;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

use super::deserializer::{list_of, non_empty};
use super::schema::{Either, adapter_schema, schema_from};
use super::statuses::Statuses;
use super::units::{AnyDuration, ByteSize, Count, KIB, MIB, NonZeroDuration, Percentage};
use super::{ConfigError, Time, from_node};

const MAX_WINDOW_CALLS: usize = 100_000;
const MAX_WINDOW_SECONDS: u64 = 3600;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Policy {
    pub(crate) timeouts: Timeouts,
    pub(crate) retry: Option<Retry>,
    pub(crate) breaker: Option<Breaker>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Timeouts {
    /// Making one connection, TLS included. Default: 2s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) connect: Duration,
    /// One try's wait for the response's head. Default: 30s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) response: Duration,
    /// All tries and the waits between them, until a response's head. Default: none.
    pub(crate) total: Option<Time>,
    /// Silence in a stream or a WebSocket. Default: 5m.
    #[serde(with = "NonZeroDuration")]
    pub(crate) idle: Duration,
}

/// How an endpoint can fail to answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum RetryCondition {
    Connect,
    /// The connection ended or broke before a response.
    Reset,
    Timeout,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Retry {
    /// Tries after the first. Default: 2.
    #[serde(with = "Count::<0, 100>")]
    pub(crate) retries: usize,
    /// Answers to retry, such as 503 or "5xx". Default: none.
    pub(crate) statuses: Statuses,
    /// Failures to retry. Default: reset.
    pub(crate) failures: Vec<RetryCondition>,
    /// Methods to retry. Default: the idempotent ones.
    #[serde(deserialize_with = "methods")]
    #[schemars(with = "Vec<String>")]
    methods: Option<Vec<Method>>,
    /// The first wait. Default: 25ms.
    #[serde(with = "AnyDuration")]
    pub(crate) backoff: Duration,
    /// The longest wait. Default: 1s.
    #[serde(with = "AnyDuration")]
    pub(crate) max_backoff: Duration,
    /// How the wait grows. Default: 2.
    #[serde(with = "Count::<1, 100>")]
    pub(crate) factor: usize,
    /// A longer body is sent only once. Default: 256KiB.
    #[serde(with = "ByteSize::<0, { 1024 * MIB }>")]
    pub(crate) body_limit: usize,
    /// Retries allowed, in percent of the calls. Default: 20.
    #[serde(with = "Count::<0, 10_000>")]
    pub(crate) budget: usize,
    /// Retries allowed in 10 s beside those. Default: 100.
    #[serde(with = "Count::<0, 1_000_000>")]
    pub(crate) budget_minimum: usize,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Breaker {
    /// The calls that are judged: a number of them, or a time. Default: 100.
    pub(crate) window: Window,
    /// Calls needed for a judgement. Default: 100.
    #[serde(with = "Count::<1, MAX_WINDOW_CALLS>")]
    pub(crate) minimum_calls: usize,
    /// The percentage of failed calls that opens it. Default: 50.
    #[serde(with = "Percentage::<1>")]
    pub(crate) failure_rate: f64,
    /// The time beyond which a call is slow. Default: 60s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) slow_call: Duration,
    /// The percentage of slow calls that opens it. Default: 100.
    #[serde(with = "Percentage::<1>")]
    pub(crate) slow_call_rate: f64,
    /// How long it stays open. Default: 60s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) open_for: Duration,
    /// Calls that it lets through when half-open. Default: 10.
    #[serde(with = "Count::<1, MAX_WINDOW_CALLS>")]
    pub(crate) trial_calls: usize,
    /// The answers that count as failures. Default: 5xx.
    pub(crate) statuses: Statuses,
    /// The failures that count. Default: all.
    pub(crate) failures: Vec<RetryCondition>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Window {
    Calls(usize),
    Seconds(u64),
}
schema_from!(Window, Either::<usize, Time>::json_schema);

impl Policy {
    pub(super) const KEYS: [&str; 3] = ["timeouts", "retry", "breaker"];
}

impl Retry {
    pub(crate) const DEFAULT_BODY_LIMIT: usize = 256 * KIB;

    pub(crate) fn covers(&self, method: &Method) -> bool {
        self.methods.as_ref().map_or(method.is_idempotent(), |listed| listed.contains(method))
    }
}

/// For `#[serde(with)]` on an `Option<T>`, which `false` makes `None`.
pub(super) struct TableOrFalse<T>(PhantomData<T>);
adapter_schema!(TableOrFalse<T>, Either::<bool, T>::json_schema, T: JsonSchema);

impl<T: DeserializeOwned> TableOrFalse<T> {
    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<T>, D::Error> {
        from_node(from, |node| match node.read() {
            Ok(false) => Ok(None),
            _ if node.is_table() => node.read().map(Some),
            _ => Err(node.error("expected a table, or false; write {} for the defaults")),
        })
    }
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(2),
            response: Duration::from_secs(30),
            total: None,
            idle: Duration::from_secs(5 * 60),
        }
    }
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            retries: 2,
            statuses: Statuses::default(),
            failures: vec![RetryCondition::Reset],
            methods: None,
            backoff: Duration::from_millis(25),
            max_backoff: Duration::from_secs(1),
            factor: 2,
            body_limit: Self::DEFAULT_BODY_LIMIT,
            budget: 20,
            budget_minimum: 100,
        }
    }
}

/// The numbers are Resilience4j's.
impl Default for Breaker {
    fn default() -> Self {
        Self {
            window: Window::Calls(100),
            minimum_calls: 100,
            failure_rate: 50.0,
            slow_call: Duration::from_secs(60),
            slow_call_rate: 100.0,
            open_for: Duration::from_secs(60),
            trial_calls: 10,
            statuses: Statuses::of(500..=599),
            failures: vec![RetryCondition::Connect, RetryCondition::Reset, RetryCondition::Timeout],
        }
    }
}

fn methods<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<Method>>, D::Error> {
    let methods = list_of(deserializer, |text| {
        let method = text.to_ascii_uppercase().parse().ok().filter(|_| text != "*");
        method.ok_or("expected a method such as \"GET\"")
    })?;
    non_empty(methods, "the list is empty; for no retries, write retry = false").map(Some)
}

impl<'de> Deserialize<'de> for Window {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_node(deserializer, |node| {
            let text = node.text_or_digits("a number of calls, or a duration such as \"30s\"")?;
            if let Ok(calls) = text.parse::<i64>() {
                return match usize::try_from(calls) {
                    Ok(calls @ 1..=MAX_WINDOW_CALLS) => Ok(Self::Calls(calls)),
                    _ => Err(node.error(format!("must be from 1 to {MAX_WINDOW_CALLS} calls"))),
                };
            }
            let Time(length) = text.parse().map_err(ConfigError::new)?;
            match (length.as_secs(), length.subsec_nanos()) {
                (seconds @ 1..=MAX_WINDOW_SECONDS, 0) => Ok(Self::Seconds(seconds)),
                _ => Err(node.error("must be whole seconds, up to an hour")),
            }
        })
    }
}
