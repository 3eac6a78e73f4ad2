//! The limits that a filter meets. Those of headers and attributes are beside their types.

use std::time::Duration;

use crate::Violation;

/// The default of a plugin's `limits.time`.
pub const DEFAULT_TIME: Duration = Duration::from_secs(10);
/// The default of a plugin's `limits.body`.
pub const DEFAULT_BODY_BYTES: usize = 1 << 20;
/// The default of a plugin's `limits.store`.
pub const DEFAULT_STORE_BYTES: usize = 16 << 20;

/// The most that one `read` of a streaming body returns, however much has arrived.
pub const MAX_CHUNK_BYTES: usize = 64 << 10;

pub const MAX_LOG_LINES_PER_CALL: usize = 32;
pub const MAX_LOG_FIELDS: usize = 40;

pub const MAX_PARALLEL_CALLS: usize = 16;
/// How often one request may be forwarded again.
pub const MAX_FORWARDS: u8 = 3;
pub const MAX_LEASES_PER_REQUEST: usize = 16;
pub const MAX_LISTED_KEYS: usize = 1000;
/// The name of a plugin's private store that outlives a restart.
pub const DURABLE_STORE: &str = "own:durable";
const SHORTEST_PERIOD: Duration = Duration::from_millis(100);
const LONGEST_PERIOD: Duration = Duration::from_secs(366 * 24 * 60 * 60);
const MAX_FIELD_NAME_BYTES: usize = 128;
const MAX_TEXT_BYTES: usize = 4 << 10;

const MAX_KEY_BYTES: usize = 512;
const MAX_VALUE_BYTES: usize = 1 << 20;
/// What a store's entry counts for beyond its key and value, so that tiny entries are bounded too.
pub const ENTRY_OVERHEAD: u64 = 128;

/// For one plugin.
pub const MAX_SERIES: usize = 1000;
const MAX_LABELS: usize = 8;
const MAX_METRIC_TEXT_BYTES: usize = 128;

/// Truncates a filter's text for a log line or an error.
#[inline]
pub fn shorten(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT_BYTES)]
}

/// Truncates the name of a log line's field.
#[inline]
pub fn shorten_field_name(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_FIELD_NAME_BYTES)]
}

/// For the key of a stored value or of a bucket.
#[inline]
pub fn check_key(key: &str) -> Result<(), Violation> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Violation::TooLarge(format!(
            "the key has {} bytes and the limit is {MAX_KEY_BYTES}; use a hash of it",
            key.len()
        )));
    }
    Ok(())
}

/// For a write to a store. `value_bytes` is the length of the longest value that it names.
pub fn check_write(key: &str, value_bytes: usize, ttl_ms: Option<u64>) -> Result<(), Violation> {
    check_key(key)?;
    if value_bytes > MAX_VALUE_BYTES {
        return Err(Violation::TooLarge(format!(
            "the value has {value_bytes} bytes and the limit is {MAX_VALUE_BYTES}"
        )));
    }
    if ttl_ms == Some(0) {
        return Err(Violation::Invalid(
            "the time to live is 0; give at least 1 ms, or none to keep the entry".into(),
        ));
    }
    Ok(())
}

#[inline]
pub fn check_bucket(per_second: f64, capacity: u64) -> Result<(), Violation> {
    if !(per_second.is_finite() && per_second > 0.0) {
        return Err(Violation::Invalid(format!(
            "a bucket's rate must be a finite number above 0, not {per_second:?}"
        )));
    }
    if capacity == 0 {
        return Err(Violation::Invalid("a bucket's capacity must be at least 1".into()));
    }
    Ok(())
}

/// The error says why the value is dropped.
pub fn check_metric<T: AsRef<str>>(
    name: &str,
    labels: &[(T, T)],
    value: f64,
) -> Result<(), &'static str> {
    if !value.is_finite() {
        return Err("the value is not a finite number");
    }
    if labels.len() > MAX_LABELS {
        return Err("a metric may have at most 8 labels");
    }
    if !is_metric_name(name) || !labels.iter().all(|(name, _)| is_metric_name(name.as_ref())) {
        return Err("metric and label names must be like [a-z_][a-z0-9_]*, up to 128 bytes");
    }
    if labels.iter().any(|(_, value)| value.as_ref().len() > MAX_METRIC_TEXT_BYTES) {
        return Err("a label's value may have at most 128 bytes");
    }
    Ok(())
}

fn is_metric_name(name: &str) -> bool {
    name.len() <= MAX_METRIC_TEXT_BYTES
        && name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_')
}

pub fn check_period(period: Duration) -> Result<(), Violation> {
    if !(SHORTEST_PERIOD..=LONGEST_PERIOD).contains(&period) {
        return Err(Violation::Invalid("a timer's period must be from 100 ms to a year".into()));
    }
    Ok(())
}

/// `made` counts the times that the request has been forwarded again so far.
pub fn check_forwards(made: u8) -> Result<(), Violation> {
    if made >= MAX_FORWARDS {
        let cause = format!("a request can be forwarded again only {MAX_FORWARDS} times");
        return Err(Violation::TooLarge(cause));
    }
    Ok(())
}

pub fn check_parallel_calls(count: usize) -> Result<(), Violation> {
    if count > MAX_PARALLEL_CALLS {
        return Err(Violation::TooLarge(format!(
            "at most {MAX_PARALLEL_CALLS} calls can be made at once"
        )));
    }
    Ok(())
}

/// `held` counts the leases that the request has.
pub fn check_lease(key: &str, most: u32, held: usize) -> Result<(), Violation> {
    check_key(key)?;
    if most == 0 {
        return Err(Violation::Invalid("a lease must allow at least one holder".into()));
    }
    if held >= MAX_LEASES_PER_REQUEST {
        return Err(Violation::TooLarge(format!(
            "a request can hold {MAX_LEASES_PER_REQUEST} leases"
        )));
    }
    Ok(())
}
