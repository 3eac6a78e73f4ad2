//! Where records are kept, by name and by hash. Both sides hold the same JSON, and change it only
//! by comparing and swapping, so that the rules about keys are written once.

pub(super) mod journal;
mod redis;
mod sqlite;

use self::redis::InRedis;
use self::sqlite::InSqlite;
use super::record::Record;
use super::secret::Hash;
use crate::state::{Durable, StateError};

type Result<T> = std::result::Result<T, StateError>;

pub(super) enum Storage {
    Sqlite(InSqlite),
    Redis(InRedis),
}

/// A record, and the very text that it was read from.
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
            Durable::Redis(redis) => Self::Redis(InRedis::new(redis)),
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

    /// Makes all swaps, or none if a record is not as expected or a hash is another record's.
    pub(super) async fn commit(&self, swaps: Vec<Swap>) -> Result<bool> {
        let entry = journal::entry(&swaps);
        match self {
            Self::Sqlite(sqlite) => sqlite.commit(swaps, entry).await,
            Self::Redis(redis) => redis.commit(&swaps, &entry).await,
        }
    }
}
