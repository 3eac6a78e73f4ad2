//! Stores key records in SQLite or Redis, indexed by name and by hash. Both backends hold the same
//! JSON and offer only compare-and-swap, so the rules about keys are written once, above them.

pub(super) mod journal;
mod redis;
mod sqlite;

use std::collections::BTreeSet;

pub(super) use self::redis::Counts;
use self::redis::InRedis;
use self::sqlite::InSqlite;
use super::record::Record;
use crate::runtime::hash::Hash;
use crate::state::{Durable, StateError};

type Result<T> = std::result::Result<T, StateError>;

pub(super) enum Storage {
    Sqlite(InSqlite),
    Redis(InRedis),
}

/// A record with the exact JSON that it was read from, for a later compare-and-swap.
pub(super) struct Stored {
    pub(super) record: Record,
    json: String,
}

/// Puts `new` in the place of `old`. `None` stands for no record.
pub(super) struct Swap {
    name: String,
    old: Option<String>,
    new: Option<String>,
    old_hashes: Vec<Hash>,
    new_hashes: Vec<Hash>,
}

impl Swap {
    pub(super) fn adding(record: &Record) -> Self {
        Self {
            name: record.name.clone(),
            old: None,
            new: Some(record.encode()),
            old_hashes: Vec::new(),
            new_hashes: record.hashes().collect(),
        }
    }

    pub(super) fn of(old: Stored, new: Option<&Record>) -> Self {
        Self {
            old_hashes: old.record.hashes().collect(),
            new_hashes: new.iter().flat_map(|record| record.hashes()).collect(),
            name: old.record.name,
            old: Some(old.json),
            new: new.map(Record::encode),
        }
    }
}

impl Storage {
    pub(super) fn new(place: &Durable) -> Self {
        match place {
            Durable::Folder(folder) => Self::Sqlite(InSqlite::new(folder)),
            Durable::Redis(redis, _) => Self::Redis(InRedis::new(redis)),
        }
    }

    /// How many records one call may handle without holding others up for long.
    pub(super) fn batch_size(&self) -> usize {
        match self {
            Self::Sqlite(_) => 20_000,
            Self::Redis(_) => 250,
        }
    }

    /// An answer for each name.
    pub(super) async fn by_name(&self, names: Vec<String>) -> Result<Vec<Option<Stored>>> {
        let found = match self {
            Self::Sqlite(sqlite) => sqlite.by_name(names).await,
            Self::Redis(redis) => redis.by_name(&names).await,
        };
        let decode = |json: String| Ok(Stored { record: Record::decode(&json)?, json });
        found?.into_iter().map(|json| json.map(decode).transpose()).collect()
    }

    /// An answer for each hash.
    pub(super) async fn by_hash(&self, hashes: Vec<Hash>) -> Result<Vec<Option<Record>>> {
        let found = match self {
            Self::Sqlite(sqlite) => sqlite.by_hash(hashes).await,
            Self::Redis(redis) => redis.by_hash(&hashes).await,
        };
        found?.iter().map(|json| json.as_deref().map(Record::decode).transpose()).collect()
    }

    pub(super) async fn page(&self, after: &str, limit: u32) -> Result<Vec<Record>> {
        let found = match self {
            Self::Sqlite(sqlite) => sqlite.page(after.into(), limit).await,
            Self::Redis(redis) => redis.page(after, limit).await,
        };
        found?.iter().map(|json| Record::decode(json)).collect()
    }

    /// The newest entries, newest first.
    pub(super) async fn journal(&self, count: u32) -> Result<Vec<String>> {
        match self {
            Self::Sqlite(sqlite) => sqlite.journal(count).await,
            Self::Redis(redis) => redis.journal(count).await,
        }
    }

    /// The sizes of Redis's structures, for detecting eviction. None for SQLite, which evicts
    /// nothing, and if the journal has changed since `newest`.
    pub(super) async fn counts(&self, newest: Option<&str>) -> Result<Option<Counts>> {
        let Self::Redis(redis) = self else { return Ok(None) };
        redis.counts(newest).await
    }

    /// Fails if Redis has lost records, or an index of them.
    pub(super) async fn check_complete(&self) -> Result<()> {
        let Self::Redis(redis) = self else { return Ok(()) };
        let newest = redis.journal(1).await?.pop();
        redis.counts(newest.as_deref()).await?.map_or(Ok(()), Counts::check)
    }

    /// Says why, if Redis is known to evict records.
    pub(super) async fn eviction_risk(&self) -> Result<Option<String>> {
        let Self::Redis(redis) = self else { return Ok(None) };
        redis.eviction_risk().await
    }

    pub(super) async fn restart_risk(&self) -> Option<&'static str> {
        let Self::Redis(redis) = self else { return None };
        redis.restart_risk().await
    }

    /// Refuses to store new keys in a Redis that may evict them. Changing or revoking an existing
    /// key skips this check.
    pub(super) async fn check_retention(&self) -> Result<()> {
        self.eviction_risk().await?.map_or(Ok(()), |risk| Err(StateError::Unavailable(risk)))
    }

    /// Makes the indexes agree with the records that are left. Gives the names of lost ones.
    pub(super) async fn repair(&self) -> Result<BTreeSet<String>> {
        let Self::Redis(redis) = self else { return Ok(BTreeSet::new()) };
        redis.repair().await
    }

    /// Waits until a replica has all changes so far. For a repeated command that finds nothing to
    /// do, since its first run may have reached only the primary.
    pub(super) async fn await_replica(&self) -> Result<()> {
        if matches!(self, Self::Redis(_)) && !self.journal(1).await?.is_empty() {
            self.commit(Vec::new(), None).await?;
        }
        Ok(())
    }

    /// Applies all swaps atomically. Applies none and returns false if a record has changed, or a
    /// hash belongs to another record. When this commit completes a copy, `copy_of` is the id of
    /// the source's newest journal entry.
    pub(super) async fn commit(&self, swaps: Vec<Swap>, copy_of: Option<&str>) -> Result<bool> {
        let entry = journal::entry(&swaps, copy_of);
        match self {
            Self::Sqlite(sqlite) => sqlite.commit(swaps, entry).await,
            Self::Redis(redis) => redis.commit(&swaps, &entry).await,
        }
    }
}
