//! Every plugin's buckets, under one bound.
//!
//! Only a bucket that has refilled is dropped, since dropping another would lift its limit. So that a
//! client who fills the table does not shut others out, a reserve lies beyond the bound. Each bucket in
//! it is charged to the client that made it, and a client may hold only a small part of what is free.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use parking_lot::Mutex;

use super::bucket_table::{BucketTable, Stored};
use crate::runtime::fair_share::ClientId;
use crate::state::bucket::{Bucket, Level, Outcome};
use crate::telemetry::log_once;

const SHARDS: usize = 64;
const DEFAULT_LIMIT: usize = 1_000_000;
const OVERFLOW_SHAPES_PER_PLUGIN: usize = 1024;
/// The reserve is this fraction of the bound.
const RESERVE: usize = 8;
/// A client may hold this fraction of the reserve's free places.
const CLIENT_SHARE: usize = 256;
const MINUTE: u64 = 60_000_000_000;

pub(in crate::state) struct Buckets {
    origin: Instant,
    hasher: foldhash::fast::RandomState,
    shards: Box<[Shard]>,
    limit: AtomicUsize,
    count: AtomicUsize,
    /// How many of the reserve's places each client holds. Locked after a shard.
    reserved: Mutex<foldhash::HashMap<ClientId, usize>>,
    /// By plugin.
    overflow: Mutex<HashMap<Box<str>, BucketTable>>,
}

#[derive(Default)]
#[repr(align(128))]
struct Shard {
    locked: Mutex<Locked>,
    /// The table's `next_due`, readable without the lock.
    next_due: AtomicU64,
}

#[derive(Default)]
struct Locked {
    table: BucketTable,
    /// Reused for joining plugin and key, so that a look-up allocates nothing.
    name: Vec<u8>,
}

impl Buckets {
    pub(super) fn new(origin: Instant) -> Self {
        Self {
            origin,
            hasher: foldhash::fast::RandomState::default(),
            shards: (0..SHARDS).map(|_| Shard::default()).collect(),
            limit: AtomicUsize::new(DEFAULT_LIMIT),
            count: AtomicUsize::new(0),
            reserved: Mutex::default(),
            overflow: Mutex::default(),
        }
    }

    pub(super) fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    /// None if the key is new and there is no room for it. `client` is asked for only at the bound.
    pub(in crate::state) fn take(
        &self,
        name: (&str, &str),
        bucket: Bucket,
        cost: u64,
        now: Instant,
        client: impl FnOnce() -> ClientId,
    ) -> Option<Outcome> {
        let (now, home) = (self.nanos(now), self.shard_index(name));
        let attempt = |client| self.take_in(&self.shards[home], name, bucket, cost, now, client);
        attempt(None).or_else(|| {
            self.make_room(home, now);
            attempt(None).or_else(|| attempt(Some(client())))
        })
    }

    /// Takes `cost` even if that leaves a debt. False if the key is new and there is no room for it.
    pub(in crate::state) fn charge(
        &self,
        name: (&str, &str),
        bucket: Bucket,
        mut cost: u64,
        now: Instant,
        client: ClientId,
    ) -> bool {
        while cost > 0
            && self
                .update(name, self.nanos(now), |it, now| it.level.charge(bucket, cost, now))
                .is_none()
        {
            // Taking one token makes the bucket.
            match self.take(name, bucket, 1, now, || client) {
                Some(outcome) => cost -= u64::from(outcome.allowed),
                None => return false,
            }
        }
        true
    }

    /// Changes a bucket if the table holds it. `change` is also told the table's time.
    pub(super) fn update<T>(
        &self,
        (plugin, key): (&str, &str),
        now: u64,
        change: impl FnOnce(&mut Stored, u64) -> T,
    ) -> Option<T> {
        let shard = &self.shards[self.shard_index((plugin, key))];
        let Locked { table, name } = &mut *shard.locked.lock();
        let now = table.advance(now);
        table.get_mut(join(name, plugin, key)).map(|stored| change(stored, now))
    }

    /// The fallback when there is no room for a new key. All such keys of one plugin with the same
    /// rate and capacity share one bucket.
    pub(in crate::state) fn take_overflow(
        &self,
        plugin: &str,
        bucket: Bucket,
        cost: u64,
        now: Instant,
    ) -> Outcome {
        log_once!(
            Warn,
            "too many buckets, so new keys share one; raise `server.limits.buckets`",
            plugin = plugin,
            limit = self.limit.load(Relaxed),
        );
        let mut overflow = self.overflow.lock();
        let table = overflow.entry(plugin.into()).or_default();
        let now = table.advance(self.nanos(now));
        let shape = [bucket.per_second.to_le_bytes(), bucket.capacity.to_le_bytes()];
        if let Some(stored) = table.get_mut(shape.as_flattened()) {
            return stored.level.take(bucket, cost, now);
        }
        if table.len() >= OVERFLOW_SHAPES_PER_PLUGIN && table.evict(now).is_none() {
            return bucket.decide(0.0, cost);
        }
        let mut level = Level::default();
        let outcome = level.take(bucket, cost, now);
        table.insert(shape.as_flattened(), Stored { level, ..Stored::default() });
        outcome
    }

    /// With a `client`, a new bucket may take a place in the reserve.
    fn take_in(
        &self,
        shard: &Shard,
        (plugin, key): (&str, &str),
        bucket: Bucket,
        cost: u64,
        now: u64,
        client: Option<ClientId>,
    ) -> Option<Outcome> {
        let Locked { table, name } = &mut *shard.locked.lock();
        let now = table.advance(now);
        let name = join(name, plugin, key);
        if let Some(stored) = table.get_mut(name) {
            return Some(stored.level.take(bucket, cost, now));
        }
        // Evict only buckets that have been full for a minute, so that regular clients keep theirs.
        // Evict two for each new one, so that the table shrinks after a flood.
        if let Some(long_ago) = now.checked_sub(MINUTE) {
            for _ in 0..2 {
                self.evict(shard, table, long_ago);
            }
        }
        let limit = self.limit_for(client);
        let mut level = Level::default();
        let outcome = level.take(bucket, cost, now);
        if !outcome.allowed || cost == 0 {
            return (self.count.load(Relaxed) < limit).then_some(outcome);
        }
        self.count.try_update(Relaxed, Relaxed, |n| (n < limit).then_some(n + 1)).ok()?;
        if let Some(client) = client {
            *self.reserved.lock().entry(client).or_default() += 1;
        }
        let charged_to = client.unwrap_or_default();
        table.insert(name, Stored { level, charged_to, ..Stored::default() });
        shard.next_due.store(table.next_due(), Relaxed);
        Some(outcome)
    }

    fn limit_for(&self, client: Option<ClientId>) -> usize {
        let limit = self.limit.load(Relaxed);
        let Some(client) = client else { return limit };
        let held = self.reserved.lock().get(&client).copied().unwrap_or(0);
        limit.saturating_add((limit / RESERVE).saturating_sub(held * CLIENT_SHARE))
    }

    /// Evicts refilled buckets, at most one from each shard, until there is room for a new one.
    fn make_room(&self, first: usize, now: u64) {
        for shard in self.shards.iter().cycle().skip(first).take(SHARDS) {
            if self.count.load(Relaxed) < self.limit.load(Relaxed) {
                return;
            }
            if shard.next_due.load(Relaxed) <= now {
                let table = &mut shard.locked.lock().table;
                let now = table.advance(now);
                self.evict(shard, table, now);
            }
        }
    }

    fn evict(&self, shard: &Shard, table: &mut BucketTable, full_by: u64) {
        if let Some(Stored { charged_to, .. }) = table.evict(full_by) {
            self.count.fetch_sub(1, Relaxed);
            if charged_to != ClientId::default()
                && let Entry::Occupied(mut held) = self.reserved.lock().entry(charged_to)
            {
                *held.get_mut() -= 1;
                if *held.get() == 0 {
                    held.remove();
                }
            }
        }
        shard.next_due.store(table.next_due(), Relaxed);
    }

    fn shard_index(&self, name: (&str, &str)) -> usize {
        self.hasher.hash_one(name) as usize % SHARDS
    }

    pub(super) fn nanos(&self, now: Instant) -> u64 {
        u64::try_from(now.saturating_duration_since(self.origin).as_nanos()).unwrap_or(u64::MAX)
    }
}

/// The separator occurs in no UTF-8 text, so no two pairs give the same name.
fn join<'a>(buffer: &'a mut Vec<u8>, plugin: &str, key: &str) -> &'a [u8] {
    buffer.clear();
    buffer.extend_from_slice(plugin.as_bytes());
    buffer.push(0xff);
    buffer.extend_from_slice(key.as_bytes());
    buffer
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const ONE_A_SECOND: Bucket = Bucket { per_second: 1.0, capacity: 10 };

    fn limited_to(limit: usize) -> (Buckets, impl Fn(u64) -> Instant) {
        let origin = Instant::now();
        let buckets = Buckets::new(origin);
        buckets.set_limit(limit);
        (buckets, move |seconds| origin + Duration::from_secs(seconds))
    }

    fn client(number: u32) -> impl Fn() -> ClientId {
        move || ClientId::of_caller(number)
    }

    fn held(buckets: &Buckets) -> usize {
        buckets.shards.iter().map(|shard| shard.locked.lock().table.len()).sum()
    }

    #[test]
    fn only_a_refilled_bucket_makes_way_for_a_new_key() {
        let (buckets, at) = limited_to(2);
        let take =
            |key, cost, second| buckets.take(("p", key), ONE_A_SECOND, cost, at(second), client(0));
        take("busy", 1, 0).unwrap();
        take("busy", 9, 0).unwrap();
        take("light", 2, 0).unwrap();
        assert_eq!(take("new", 5, 1), None);
        assert_eq!(take("new", 5, 2).unwrap().remaining, 5);
        assert_eq!(take("newer", 1, 2), None);
        assert_eq!(take("busy", 0, 2).unwrap().remaining, 2);
        assert_eq!(held(&buckets), 2);
    }

    #[test]
    fn looking_and_being_refused_take_no_room() {
        let (buckets, at) = limited_to(2);
        buckets.take(("p", "a"), ONE_A_SECOND, 0, at(0), client(0)).unwrap();
        buckets.take(("p", "b"), ONE_A_SECOND, 11, at(0), client(0)).unwrap();
        assert_eq!(held(&buckets), 0);
    }

    #[test]
    fn the_table_shrinks_after_a_flood_and_after_the_limit_is_lowered() {
        let (buckets, at) = limited_to(10_000);
        let flood = |keys: std::ops::Range<u32>, second| {
            for key in keys {
                buckets.take(("p", &key.to_string()), ONE_A_SECOND, 1, at(second), client(0));
            }
        };
        flood(0..12_000, 0);
        assert_eq!(held(&buckets), 10_005);
        flood(20_000..21_000, 100);
        assert!((8_990..=9_005).contains(&held(&buckets)));
        buckets.set_limit(100);
        flood(30_000..31_000, 102);
        // The client's one place in the reserve is on top, unless it took it while the table shrank.
        assert!((100..=101).contains(&held(&buckets)));
    }

    #[test]
    fn the_reserve_is_for_clients_that_hold_little_of_it_and_is_given_back() {
        let (buckets, at) = limited_to(8000);
        let made = |who: u32, tries: usize, second: u64| {
            let take = |key: &usize| {
                let key = format!("{who} {second} {key}");
                buckets.take(("p", &key), ONE_A_SECOND, 1, at(second), client(who)).is_some()
            };
            (0..tries).filter(take).count()
        };
        assert_eq!([made(1, 9000, 0), made(2, 3, 0)], [8004, 3]);
        assert_eq!(made(3, 9000, 1), 8004);
        assert_eq!(Vec::from_iter(buckets.reserved.lock().keys().copied()), [client(3)()]);
    }

    #[test]
    fn a_stale_clock_reading_refills_nothing_twice() {
        let (buckets, at) = limited_to(1);
        let take = |cost, second| {
            buckets.take(("p", "k"), ONE_A_SECOND, cost, at(second), client(0)).unwrap()
        };
        take(5, 10);
        take(5, 5);
        assert_eq!(take(0, 10).remaining, 0);
    }

    #[test]
    fn a_plugin_that_invents_shapes_runs_out_of_overflow_buckets_alone() {
        let (buckets, at) = limited_to(0);
        let take = |plugin, capacity, second| {
            let bucket = Bucket { per_second: 1.0, capacity };
            buckets.take_overflow(plugin, bucket, 1, at(second)).allowed
        };
        let allowed = (1..3000).filter(|capacity| take("greedy", *capacity, 0)).count();
        assert_eq!(allowed, OVERFLOW_SHAPES_PER_PLUGIN);
        assert!(take("other", 5000, 0));
        assert!(take("greedy", 5000, 1));
    }

    #[test]
    fn threads_together_get_exactly_the_capacity() {
        let (buckets, at) = limited_to(10);
        let (bucket, now) = (Bucket { per_second: 1.0, capacity: 5000 }, at(0));
        let worker = || {
            (0..2000)
                .filter(|_| buckets.take(("p", "k"), bucket, 1, now, client(0)).unwrap().allowed)
                .count()
        };
        let allowed: usize = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(worker)).map(|thread| thread.join().unwrap()).iter().sum()
        });
        assert_eq!(allowed, 5000);
    }
}
