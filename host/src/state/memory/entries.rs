//! One store's entries, with their size and their expiry.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::state::StateError;
use crate::state::store::{self, Change, Changed, ENTRY_OVERHEAD, Write};

#[derive(Default)]
pub(super) struct Entries {
    by_key: HashMap<Arc<str>, Entry>,
    by_expiry: BTreeSet<(Instant, Arc<str>)>,
    /// Expired entries count until they are removed.
    bytes: u64,
}

struct Entry {
    value: Box<[u8]>,
    expires: Option<Instant>,
}

impl Entries {
    pub(super) fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    pub(super) fn get(&self, key: &str, now: Instant) -> Option<&[u8]> {
        self.live(key, now).map(|entry| &*entry.value)
    }

    /// The value, and when it expires.
    pub(super) fn get_with_expiry(
        &self,
        key: &str,
        now: Instant,
    ) -> Option<(Vec<u8>, Option<Instant>)> {
        self.live(key, now).map(|entry| (entry.value.to_vec(), entry.expires))
    }

    pub(super) fn keys(&self, now: Instant) -> impl Iterator<Item = &str> {
        let live = self
            .by_key
            .iter()
            .filter(move |(_, it)| it.expires.is_none_or(|expires| now < expires));
        live.map(|(key, _)| &**key)
    }

    pub(super) fn write(&mut self, write: Write<'_>, now: Instant) -> Result<Changed, StateError> {
        let Write { key, change, ttl_ms, quota, .. } = write;
        let expires = ttl_ms.and_then(|ttl| now.checked_add(Duration::from_millis(ttl)));
        match change {
            Change::Delete => drop(self.remove(key)),
            Change::Swap { old, .. } if self.get(key, now) != old => return Ok(Changed::No),
            Change::Set(new) | Change::Swap { new, .. } => {
                self.put(key, new, expires, quota, now)?;
            }
            Change::Increment(by) => {
                let (number, expires) = match self.live(key, now) {
                    Some(entry) => {
                        (decimal(&entry.value).ok_or_else(store::not_a_number)?, entry.expires)
                    }
                    None => (0, expires),
                };
                let sum = number.checked_add(by).ok_or_else(store::overflow)?;
                self.put(key, itoa::Buffer::new().format(sum).as_bytes(), expires, quota, now)?;
                return Ok(Changed::Sum(sum));
            }
        }
        Ok(Changed::Yes)
    }

    /// Removes the entry that expired first, and tells whether there was one.
    pub(super) fn remove_expired(&mut self, now: Instant) -> bool {
        let expired = self.by_expiry.first().filter(|(expires, _)| *expires <= now);
        expired.map(|(_, key)| key.clone()).and_then(|key| self.remove(&key)).is_some()
    }

    /// Gives back the table's memory once most of it is unused.
    pub(super) fn shrink(&mut self) {
        if self.by_key.len() < self.by_key.capacity() / 8 {
            self.by_key.shrink_to_fit();
        }
    }

    fn live(&self, key: &str, now: Instant) -> Option<&Entry> {
        self.by_key.get(key).filter(|entry| entry.expires.is_none_or(|expires| now < expires))
    }

    fn put(
        &mut self,
        key: &str,
        value: &[u8],
        expires: Option<Instant>,
        quota: u64,
        now: Instant,
    ) -> Result<(), StateError> {
        let new = size(key, value);
        let old = self.get(key, now).map_or(0, |old| size(key, old));
        while new > old && self.bytes - old + new > quota {
            if !self.remove_expired(now) {
                return Err(store::full(quota));
            }
        }
        let key = self.remove(key).unwrap_or_else(|| key.into());
        if let Some(expires) = expires {
            self.by_expiry.insert((expires, key.clone()));
        }
        self.by_key.insert(key, Entry { value: value.into(), expires });
        self.bytes += new;
        Ok(())
    }

    fn remove(&mut self, key: &str) -> Option<Arc<str>> {
        let (key, entry) = self.by_key.remove_entry(key)?;
        self.bytes -= size(&key, &entry.value);
        if let Some(expires) = entry.expires {
            self.by_expiry.remove(&(expires, key.clone()));
        }
        Some(key)
    }
}

fn size(key: &str, value: &[u8]) -> u64 {
    (key.len() + value.len()) as u64 + ENTRY_OVERHEAD
}

/// Parses an integer as strictly as Redis does: no `+`, leading zero or space.
fn decimal(text: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(text).ok()?.parse().ok()?;
    (itoa::Buffer::new().format(number).as_bytes() == text).then_some(number)
}
