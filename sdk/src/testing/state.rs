//! Stores and buckets, as plain state that is given the time.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use gatewright_rules::limits::{self, ENTRY_OVERHEAD};
use sha2::{Digest, Sha256};

use super::{denied, invalid, refused, too_large};
use crate::{Allowance, Bucket, Result};

pub(super) const API_KEYS: &str = "api-keys";

pub(super) struct Stores {
    pub(super) readable: HashSet<String>,
    pub(super) writable: HashSet<String>,
    pub(super) limit: usize,
    stores: HashMap<String, HashMap<String, Entry>>,
}

struct Entry {
    value: Vec<u8>,
    expires: Option<Duration>,
}

impl Entry {
    fn size(&self, key: &str) -> usize {
        key.len() + self.value.len() + ENTRY_OVERHEAD as usize
    }

    fn is_live(&self, now: Duration) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }
}

impl Default for Stores {
    fn default() -> Self {
        let own = HashSet::from(["own", limits::DURABLE_STORE].map(str::to_owned));
        Self {
            readable: own.clone(),
            writable: own,
            limit: limits::DEFAULT_STORE_BYTES,
            stores: HashMap::new(),
        }
    }
}

impl Stores {
    pub(super) fn peek(&self, store: &str, key: &str, now: Duration) -> Option<&[u8]> {
        self.live(store, key, now).map(|entry| entry.value.as_slice())
    }

    pub(super) fn seed(&mut self, store: &str, key: &str, value: Vec<u8>) {
        let entries = self.stores.entry(store.to_owned()).or_default();
        entries.insert(key.to_owned(), Entry { value, expires: None });
    }

    pub(super) fn get(&self, store: &str, key: &str, now: Duration) -> Result<Option<Vec<u8>>> {
        check_grant(&self.readable, "allow_read", store)?;
        limits::check_key(key).map_err(refused)?;
        Ok(self.peek(store, key, now).map(<[u8]>::to_vec))
    }

    pub(super) fn keys(
        &self,
        store: &str,
        prefix: &str,
        after: Option<&str>,
        now: Duration,
    ) -> Result<Vec<String>> {
        check_grant(&self.readable, "allow_read", store)?;
        if store == API_KEYS {
            return Err(denied(format!("the store `{store}` cannot be listed")));
        }
        limits::check_key(prefix).map_err(refused)?;
        let live = self.stores.get(store).into_iter().flatten().filter(|(_, it)| it.is_live(now));
        let is_wanted = |key: &&String| key.starts_with(prefix) && Some(key.as_str()) > after;
        let keys = BTreeSet::from_iter(live.map(|(key, _)| key).filter(is_wanted));
        Ok(keys.into_iter().take(limits::MAX_LISTED_KEYS).cloned().collect())
    }

    pub(super) fn set(
        &mut self,
        store: &str,
        key: &str,
        value: &[u8],
        ttl: Option<u64>,
        now: Duration,
    ) -> Result<()> {
        self.check_write(store, key, value.len(), ttl)?;
        self.put(store, key, Entry { value: value.to_vec(), expires: expiry(ttl, now) }, now)
    }

    pub(super) fn delete(&mut self, store: &str, key: &str) -> Result<()> {
        self.check_write(store, key, 0, None)?;
        self.stores.entry(store.to_owned()).or_default().remove(key);
        Ok(())
    }

    pub(super) fn increment(
        &mut self,
        store: &str,
        key: &str,
        by: i64,
        ttl: Option<u64>,
        now: Duration,
    ) -> Result<i64> {
        self.check_write(store, key, 0, ttl)?;
        let if_new = expiry(ttl, now);
        let (number, expires) = match self.live(store, key, now) {
            Some(entry) => (decimal(&entry.value), entry.expires),
            None => (Some(0), if_new),
        };
        let number: i64 =
            number.ok_or_else(|| invalid("the stored value is not a whole number"))?;
        let sum = number.checked_add(by).ok_or_else(|| invalid("the sum does not fit 64 bits"))?;
        self.put(store, key, Entry { value: sum.to_string().into_bytes(), expires }, now)?;
        Ok(sum)
    }

    pub(super) fn swap(
        &mut self,
        store: &str,
        key: &str,
        old: Option<&[u8]>,
        new: &[u8],
        ttl: Option<u64>,
        now: Duration,
    ) -> Result<bool> {
        self.check_write(store, key, new.len().max(old.map_or(0, <[u8]>::len)), ttl)?;
        let entry = Entry { value: new.to_vec(), expires: expiry(ttl, now) };
        if self.peek(store, key, now) != old {
            return Ok(false);
        }
        self.put(store, key, entry, now).map(|()| true)
    }

    fn check_write(&self, store: &str, key: &str, bytes: usize, ttl: Option<u64>) -> Result<()> {
        if store == API_KEYS {
            return Err(denied(format!("the store `{store}` can only be read")));
        }
        check_grant(&self.writable, "allow_write", store)?;
        limits::check_write(key, bytes, ttl).map_err(refused)
    }

    fn live(&self, store: &str, key: &str, now: Duration) -> Option<&Entry> {
        self.stores.get(store)?.get(key).filter(|entry| entry.is_live(now))
    }

    fn put(&mut self, store: &str, key: &str, entry: Entry, now: Duration) -> Result<()> {
        let entries = self.stores.entry(store.to_owned()).or_default();
        entries.retain(|_, entry| entry.is_live(now));
        let others = entries.iter().filter(|(other, _)| *other != key);
        let used: usize = others.map(|(key, entry)| entry.size(key)).sum();
        if used + entry.size(key) > self.limit {
            return Err(too_large("the store is full"));
        }
        entries.insert(key.to_owned(), entry);
        Ok(())
    }
}

/// Where the store of API keys has this one.
pub(super) fn place_of_api_key(key: &str) -> String {
    format!("{:x}", Sha256::digest(key))
}

fn check_grant(granted: &HashSet<String>, grant: &str, store: &str) -> Result<()> {
    if !granted.contains(store) {
        return Err(denied(format!("the store `{store}` is not granted; call `Host::{grant}`")));
    }
    Ok(())
}

/// Only the one spelling counts: not `+1` or `01`.
fn decimal(value: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(value).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == value).then_some(number)
}

fn expiry(ttl_ms: Option<u64>, now: Duration) -> Option<Duration> {
    ttl_ms.map(|ttl| now.saturating_add(Duration::from_millis(ttl)))
}

#[derive(Default)]
pub(super) struct Buckets(HashMap<String, Fill>);

struct Fill {
    tokens: f64,
    at: Duration,
}

impl Buckets {
    pub(super) fn charge(
        &mut self,
        key: &str,
        bucket: Bucket,
        cost: u64,
        now: Duration,
    ) -> Result<()> {
        // This refills it, and makes it if it is new.
        let _ = self.take(key, bucket, 0, now)?;
        self.0.entry(key.to_owned()).and_modify(|fill| fill.tokens -= cost as f64);
        Ok(())
    }

    pub(super) fn take(
        &mut self,
        key: &str,
        Bucket { per_second, capacity }: Bucket,
        cost: u64,
        now: Duration,
    ) -> Result<Allowance> {
        /// Absorbs rounding, so that waiting exactly as long as told is enough.
        const SLACK: f64 = 1e-9;

        limits::check_key(key).and(limits::check_bucket(per_second, capacity)).map_err(refused)?;
        let (capacity, cost) = (capacity as f64, cost as f64);
        let fill = self.0.entry(key.to_owned()).or_insert(Fill { tokens: capacity, at: now });
        fill.tokens = capacity.min(fill.tokens + (now - fill.at).as_secs_f64() * per_second);
        fill.at = now;

        let allowed = cost <= fill.tokens + SLACK;
        let mut retry_after = Duration::ZERO;
        if allowed {
            fill.tokens -= cost;
        } else if cost > capacity {
            retry_after = Duration::from_millis(u64::MAX);
        } else {
            let seconds = (cost - fill.tokens - SLACK) / per_second;
            retry_after = Duration::from_millis((seconds * 1000.0).ceil() as u64);
        }
        Ok(Allowance { allowed, remaining: (fill.tokens + SLACK) as u64, retry_after })
    }
}
