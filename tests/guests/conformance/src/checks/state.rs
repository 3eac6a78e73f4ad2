//! Stores and buckets. Keys hold the request's id, so that the checks can run again.

use std::time::Duration;

use gatewright_sdk::ErrorKind::{Denied, Invalid, TooLarge};
use gatewright_sdk::prelude::*;

use super::{Check, check};
use crate::expect::{fails, same};

const OWN: Store = Store::own();
const MINUTE: Option<Duration> = Some(Duration::from_secs(60));

pub(super) const CHECKS: &[Check] = &[
    check("values-are-kept-until-deleted").request(set_get_delete),
    check("increment-keeps-decimal-text").request(increment),
    check("swap-writes-only-over-the-expected").request(swap),
    check("keys-values-and-lifetimes-are-bounded").request(store_bounds),
    check("shared-stores-need-grants").request(shared_stores),
    check("a-bucket-gives-all-or-nothing").request(take),
    check("malformed-buckets-are-invalid").request(malformed_buckets),
];

fn fresh_key(exchange: &Exchange) -> Result<String> {
    exchange.property("request.id").context("the request has no id")
}

fn set_get_delete(exchange: &Exchange) -> Result<()> {
    let key = fresh_key(exchange)?;
    same(OWN.get(&key)?, None)?;
    for value in [&b"\0\xff"[..], b""] {
        OWN.set(&key, value, MINUTE)?;
        same(OWN.get(&key)?.as_deref(), Some(value))?;
    }
    OWN.delete(&key)?;
    OWN.delete(&key)?;
    same(OWN.get(&key)?, None)
}

fn increment(exchange: &Exchange) -> Result<()> {
    let key = fresh_key(exchange)?;
    same(OWN.increment(&key, 5, MINUTE)?, 5)?;
    same(OWN.increment(&key, -17, None)?, -12)?;
    same(OWN.get(&key)?, Some(b"-12".to_vec()))?;
    fails(Invalid, OWN.increment(&key, i64::MIN, None))?;
    for text in ["many", "", "1.5", "+1", "01"] {
        OWN.set(&key, text, MINUTE)?;
        fails(Invalid, OWN.increment(&key, 1, None)).context(text)?;
    }
    Ok(())
}

fn swap(exchange: &Exchange) -> Result<()> {
    let key = fresh_key(exchange)?;
    same(OWN.swap(&key, Some(b""), "a", MINUTE)?, false)?;
    same(OWN.swap(&key, None, "b", MINUTE)?, true)?;
    same(OWN.swap(&key, None, "c", MINUTE)?, false)?;
    same(OWN.swap(&key, Some(b"a"), "d", MINUTE)?, false)?;
    same(OWN.swap(&key, Some(b"b"), "e", MINUTE)?, true)?;
    same(OWN.get(&key)?, Some(b"e".to_vec()))
}

fn store_bounds(_: &Exchange) -> Result<()> {
    let key = "k".repeat(512);
    OWN.set(&key, vec![0; 1 << 20], MINUTE)?;
    fails(TooLarge, OWN.set(&key, vec![0; (1 << 20) + 1], MINUTE))?;
    fails(TooLarge, OWN.set(&format!("{key}k"), "", MINUTE))?;
    fails(TooLarge, OWN.get(&format!("{key}k")))?;
    OWN.delete(&key)?;
    fails(Invalid, OWN.set(&key, "", Some(Duration::ZERO)))?;
    fails(Invalid, OWN.increment(&key, 1, Some(Duration::ZERO)))?;
    fails(Invalid, OWN.swap(&key, None, "", Some(Duration::ZERO)))
}

fn shared_stores(exchange: &Exchange) -> Result<()> {
    let key = fresh_key(exchange)?;
    let [readable, writable, other] = ["readable", "writable", "other"].map(Store::named);
    writable.set(&key, "a", MINUTE)?;
    same(writable.get(&key)?, Some(b"a".to_vec()))?;
    same((readable.get(&key)?, OWN.get(&key)?), (None, None))?;
    fails(Denied, readable.set(&key, "a", MINUTE))?;
    fails(Denied, readable.delete(&key))?;
    fails(Denied, readable.increment(&key, 1, MINUTE))?;
    fails(Denied, readable.swap(&key, None, "a", MINUTE))?;
    fails(Denied, other.get(&key))
}

fn take(exchange: &Exchange) -> Result<()> {
    let key = fresh_key(exchange)?;
    let bucket = Bucket::new(0.001, 5);
    let take = |cost| bucket.take(&key, cost).map(|got| (got.allowed, got.remaining));
    same(take(6)?, (false, 5))?;
    same(take(3)?, (true, 2))?;
    same(take(0)?, (true, 2))?;
    same(take(3)?, (false, 2))?;
    same((900..=1000).contains(&bucket.take(&key, 3)?.retry_after.as_secs()), true)?;
    same(bucket.take(&key, 6)?.retry_after, Duration::from_millis(u64::MAX))?;
    same(take(2)?, (true, 0))?;
    same(bucket.take(&format!("{key}-other"), 1)?.remaining, 4)
}

fn malformed_buckets(_: &Exchange) -> Result<()> {
    for per_second in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        fails(Invalid, Bucket::new(per_second, 1).take("key", 1)).context(per_second)?;
    }
    fails(Invalid, Bucket::new(1.0, 0).take("key", 0))?;
    fails(TooLarge, Bucket::new(1.0, 1).take(&"k".repeat(513), 1))
}
