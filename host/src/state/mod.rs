//! The plugins' stores, token buckets and leases, in memory or in Redis.

mod bucket;
mod data_dir;
mod database;
pub(crate) mod invalidation;
mod leases;
mod memory;
mod redis;
mod store;
#[cfg(test)]
mod tests;

use std::time::Instant;

use gatewright_rules::Violation;
use gatewright_rules::limits::check_key;

pub(crate) use self::bucket::{Bucket, Outcome};
pub(crate) use self::data_dir::DataDir;
pub(crate) use self::database::{Database, Format};
pub(crate) use self::memory::Memory;
pub(crate) use self::redis::{Redis, RedisIdentity};
use self::store::{Change, Changed, KeyPage, Write};
pub(crate) use self::store::{Quota, StoreId};
use crate::config::redis::OnFailure;
use crate::runtime::fair_share::ClientId;
use crate::telemetry::metrics::Report;

/// A century. Nothing is kept for longer, so that no sum of times can overflow.
const MAX_LIFETIME_MS: u64 = 100 * 365 * 24 * 60 * 60 * 1000;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StateError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    Unavailable(String),
    /// The call may have taken effect.
    #[error("{0}")]
    TimedOut(String),
}

impl From<Violation> for StateError {
    fn from(violation: Violation) -> Self {
        match violation {
            Violation::Invalid(text) => Self::Invalid(text),
            Violation::TooLarge(text) => Self::TooLarge(text),
        }
    }
}

/// Where one generation keeps its state. Without Redis every call is ready at its first poll;
/// calls to Redis are boxed, so that they do not make those futures large.
#[derive(Clone)]
pub(crate) struct State {
    memory: Memory,
    redis: Option<Redis>,
}

/// Where API keys and logouts are stored, so that they survive a restart.
#[derive(Clone, PartialEq)]
pub(crate) enum Durable {
    Folder(DataDir),
    /// With the folder that keeps this gateway's copy of its logouts.
    Redis(Redis, DataDir),
}

impl Durable {
    pub(crate) fn new(folder: &DataDir, redis: Option<Redis>) -> Self {
        match redis {
            Some(redis) => Self::Redis(redis, folder.clone()),
            None => Self::Folder(folder.clone()),
        }
    }

    pub(crate) fn folder_beside_redis(&self) -> Option<Self> {
        let Self::Redis(_, folder) = self else { return None };
        Some(Self::Folder(folder.clone()))
    }
}

impl From<Durable> for State {
    /// For a command that reads the durable stores.
    fn from(place: Durable) -> Self {
        match place {
            Durable::Folder(folder) => Self::new(Memory::new().saved_in(&folder), None),
            Durable::Redis(redis, _) => Self::new(Memory::new(), Some(redis)),
        }
    }
}

impl State {
    pub(crate) fn new(memory: Memory, redis: Option<Redis>) -> Self {
        Self { memory, redis }
    }

    /// What this gateway keeps by itself, for when Redis is unreachable.
    pub(crate) fn without_redis(&self) -> Self {
        Self::new(self.memory.clone(), None)
    }

    pub(crate) fn redis(&self) -> Option<&Redis> {
        self.redis.as_ref()
    }

    pub(crate) fn has_redis(&self) -> bool {
        self.redis.is_some()
    }

    pub(crate) fn report(&self, report: &mut Report) {
        self.redis.iter().for_each(|redis| redis.report(report));
    }

    /// Takes `cost` tokens from the plugin's bucket `key`, if it holds as many. `client` is who asks.
    pub(crate) async fn take(
        &self,
        plugin: &str,
        key: &str,
        bucket: Bucket,
        cost: u64,
        now: Instant,
        client: impl FnOnce() -> ClientId,
    ) -> Result<Outcome, StateError> {
        check_key(key)?;
        let bucket = bucket.checked()?;
        let buckets = &self.memory.buckets;
        let local = buckets.take((plugin, key), bucket, cost, now, client);
        if let Some(redis) = &self.redis
            && let Some(call) = buckets.call_redis((plugin, key), bucket, cost, now, local)
        {
            // A bucket is created in Redis only if it fits locally, which bounds their number there.
            let may_create = local.is_some();
            let tokens = match call.is_busy {
                true => {
                    Box::pin(redis.take_in_batch((plugin, key), bucket, cost, may_create)).await
                }
                false => Box::pin(redis.take(plugin, key, bucket, cost, may_create)).await,
            };
            match tokens {
                Ok(Some(tokens)) => return Ok(call.answered(tokens)),
                Ok(None) => {}
                Err(_) => {
                    call.failed();
                    match redis.on_failure {
                        OnFailure::Deny => return Ok(bucket.as_if_empty(cost)),
                        OnFailure::Allow => return Ok(bucket.as_if_full(cost)),
                        OnFailure::Local => {}
                    }
                }
            }
        }
        Ok(local.unwrap_or_else(|| buckets.take_overflow(plugin, bucket, cost, now)))
    }

    /// Takes `cost` tokens even if that leaves the bucket in debt.
    pub(crate) async fn charge(
        &self,
        name: (&str, &str),
        bucket: Bucket,
        cost: u64,
        client: ClientId,
    ) -> Result<(), StateError> {
        check_key(name.1)?;
        let (bucket, now) = (bucket.checked()?, Instant::now());
        let has_room = self.memory.buckets.charge(name, bucket, cost, now, client);
        if !has_room {
            // Others share this bucket, so it takes no debt.
            self.memory.buckets.take_overflow(name.0, bucket, cost.min(bucket.capacity), now);
        }
        let Some(redis) = &self.redis else { return Ok(()) };
        match (Box::pin(redis.charge(name, bucket, cost, has_room)).await, redis.on_failure) {
            (Err(_), OnFailure::Local) => Ok(()),
            (charged, _) => charged,
        }
    }

    /// The first keys, by their bytes, that start with `prefix` and come after `after`.
    pub(crate) async fn keys(
        &self,
        store: StoreId<'_>,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<Vec<String>, StateError> {
        check_key(prefix)?;
        let mut page = KeyPage { prefix, after, keys: Default::default() };
        match &self.redis {
            Some(redis) => Box::pin(redis.list(store, &mut page)).await?,
            None => {
                self.load(store).await?;
                self.memory.stores.list(store, &mut page, Instant::now());
            }
        }
        Ok(page.keys.into_iter().collect())
    }

    async fn load(&self, store: StoreId<'_>) -> Result<(), StateError> {
        match (store, &self.memory.saved) {
            (StoreId::Durable(_), Some(saved)) => Box::pin(saved.load()).await,
            _ => Ok(()),
        }
    }

    pub(crate) async fn get(
        &self,
        store: StoreId<'_>,
        key: &str,
    ) -> Result<Option<Vec<u8>>, StateError> {
        check_key(key)?;
        match &self.redis {
            Some(redis) => Box::pin(redis.get(store, key)).await,
            None => {
                self.load(store).await?;
                Ok(self.memory.stores.get(store, key, Instant::now()))
            }
        }
    }

    pub(crate) async fn set(
        &self,
        store: StoreId<'_>,
        key: &str,
        value: &[u8],
        ttl_ms: Option<u64>,
        quota: impl Into<Quota>,
    ) -> Result<(), StateError> {
        self.write(store, Write::new(key, Change::Set(value), ttl_ms, quota)?).await.map(drop)
    }

    pub(crate) async fn delete(&self, store: StoreId<'_>, key: &str) -> Result<(), StateError> {
        self.write(store, Write::new(key, Change::Delete, None, 0_u64)?).await.map(drop)
    }

    /// Adds to a number kept as decimal text. `ttl_ms` applies only if this creates the key.
    pub(crate) async fn increment(
        &self,
        store: StoreId<'_>,
        key: &str,
        by: i64,
        ttl_ms: Option<u64>,
        quota: impl Into<Quota>,
    ) -> Result<i64, StateError> {
        match self.write(store, Write::new(key, Change::Increment(by), ttl_ms, quota)?).await? {
            Changed::Sum(sum) => Ok(sum),
            Changed::Yes | Changed::No => Err(store::not_a_number()),
        }
    }

    /// Writes `new` only if the key holds `old` (none: is absent), and tells whether it did.
    pub(crate) async fn swap(
        &self,
        store: StoreId<'_>,
        key: &str,
        old: Option<&[u8]>,
        new: &[u8],
        ttl_ms: Option<u64>,
        quota: impl Into<Quota>,
    ) -> Result<bool, StateError> {
        let write = Write::new(key, Change::Swap { old, new }, ttl_ms, quota)?;
        Ok(self.write(store, write).await? == Changed::Yes)
    }

    /// A client that fills a store must not make others' writes fail, so a write that finds it full
    /// is tried again in the reserve.
    async fn write(&self, store: StoreId<'_>, write: Write<'_>) -> Result<Changed, StateError> {
        match self.apply(store, write).await {
            Err(StateError::TooLarge(_)) if self.may_use_reserve(store, write) => {
                self.apply(store, write.with_reserve()).await.map_err(|error| match error {
                    StateError::TooLarge(_) => store::full(write.quota),
                    other => other,
                })
            }
            result => result,
        }
    }

    fn may_use_reserve(&self, store: StoreId<'_>, write: Write<'_>) -> bool {
        write.client.is_some_and(|client| {
            let (allowance, lifetime) = write.allowance();
            // No plugin has an empty name.
            let name = ("", &*format!("{store:?} {client:?} {lifetime}"));
            let (size, now) = (write.size(), Instant::now());
            let taken = self.memory.buckets.take(name, allowance, size, now, || client);
            taken.is_some_and(|it| it.allowed)
        })
    }

    async fn apply(&self, store: StoreId<'_>, write: Write<'_>) -> Result<Changed, StateError> {
        match (&self.redis, store, &self.memory.saved) {
            (Some(redis), ..) => Box::pin(redis.write(store, write)).await,
            (None, StoreId::Durable(plugin), Some(saved)) => {
                Box::pin(saved.write(plugin, write)).await
            }
            (None, ..) => self.memory.stores.write(store, write, Instant::now()),
        }
    }
}
