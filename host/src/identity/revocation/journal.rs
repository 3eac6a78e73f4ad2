//! The revocations in the order that they came, in SQLite or in a Redis stream.

use std::sync::{Arc, LazyLock};

use redis::Script;
use rusqlite::{Connection, TransactionBehavior};

use super::{MAX_REVOCATIONS, Revocation};
use crate::state::{Database, Durable, Format, Redis, StateError};

pub(super) const PAGE: usize = 500;

static FORMAT: Format = Format {
    file: "revocations.db",
    migrations: &["CREATE TABLE revocations (
         position INTEGER PRIMARY KEY AUTOINCREMENT,
         until INTEGER NOT NULL,
         record TEXT NOT NULL
     ) STRICT;
     CREATE INDEX revocations_by_until ON revocations (until);"],
};

static APPEND: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("append.lua")));

pub(super) enum Journal {
    File(Database),
    Stream(Redis, String),
}

#[derive(PartialEq)]
pub(super) struct Entry {
    position: String,
    record: String,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ReadError {
    /// The entry that was read last is gone, as after a restore from a backup or a Redis failover.
    /// Positions may have been used again.
    #[error("their store was replaced as it was being read")]
    Replaced,
    #[error("entry {0} is in an unknown format; upgrade the gateway")]
    UnknownFormat(String),
    #[error(transparent)]
    Storage(#[from] StateError),
}

impl Journal {
    pub(super) fn new(durable: &Durable) -> Self {
        match durable {
            Durable::Folder(folder) => Self::File(Database::new(folder, &FORMAT)),
            Durable::Redis(redis, _) => Self::Stream(redis.clone(), redis.key("revocations")),
        }
    }

    /// Appends, and trims the journal to `MAX_REVOCATIONS`. Entries are never dropped by age, so a
    /// reader knows that none are missing unless the journal is full.
    pub(super) async fn append(&self, revocations: &[Arc<Revocation>]) -> Result<(), String> {
        let row = |revocation: &Arc<Revocation>| {
            let record = serde_json::to_string(&**revocation).map_err(|cause| cause.to_string())?;
            Ok((record, i64::try_from(revocation.until).unwrap_or(i64::MAX)))
        };
        let rows = revocations.iter().map(row).collect::<Result<Vec<_>, String>>()?;
        let done = match self {
            Self::File(database) => database.call(move |it| insert(it, &rows)).await,
            Self::Stream(redis, key) => {
                let mut script = APPEND.key(key);
                script.arg(MAX_REVOCATIONS).arg(rows);
                redis.invoke_replicated::<()>(key, &script).await.and_then(|it| it.replicated)
            }
        };
        done.map_err(|cause| cause.to_string())
    }

    /// Says why, if Redis is known to evict the stream.
    pub(super) async fn eviction_risk(&self) -> Option<String> {
        let Self::Stream(redis, key) = self else { return None };
        redis.eviction_risk(key).await.ok().flatten()
    }

    /// Up to a page of the entries that follow `last`, or of the first ones.
    pub(super) async fn after(&self, last: Option<&Entry>) -> Result<Vec<Entry>, ReadError> {
        // Read the last entry again, to detect a journal that was replaced.
        let (from, count) =
            (last.map_or("0", |it| &it.position), PAGE + usize::from(last.is_some()));
        let rows = match self {
            Self::File(database) => {
                let from = from.parse().unwrap_or(0);
                database.if_present(move |it| select(it, from, count)).await
            }
            Self::Stream(redis, key) => {
                let mut read = redis::cmd("XRANGE");
                read.arg(key).arg(from).arg("+").arg("COUNT").arg(count);
                let entries = redis.query::<Vec<(String, Vec<String>)>>(key, &read).await;
                let entry = |(position, fields): (_, Vec<_>)| Entry {
                    position,
                    record: fields.into_iter().nth(1).unwrap_or_default(),
                };
                entries.map(|entries| Some(entries.into_iter().map(entry).collect()))
            }
        };
        // Do not recreate a missing file: someone may be about to restore a backup.
        let Some(mut entries) = rows? else { return Ok(Vec::new()) };
        if last.is_some() {
            if entries.first() != last {
                return Err(ReadError::Replaced);
            }
            entries.remove(0);
        }
        Ok(entries)
    }
}

impl Entry {
    pub(super) fn revocation(&self) -> Result<Revocation, ReadError> {
        let unknown = |_| ReadError::UnknownFormat(self.position.clone());
        serde_json::from_str(&self.record).map_err(unknown)
    }
}

fn insert(connection: &mut Connection, rows: &[(String, i64)]) -> rusqlite::Result<()> {
    let change = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for (record, until) in rows {
        change.execute("INSERT INTO revocations (until, record) VALUES (?, ?)", (until, record))?;
    }
    let surplus = change.last_insert_rowid() - MAX_REVOCATIONS as i64;
    change.execute("DELETE FROM revocations WHERE position <= ?", [surplus])?;
    change.commit()
}

fn select(connection: &mut Connection, from: i64, count: usize) -> rusqlite::Result<Vec<Entry>> {
    let mut query = connection.prepare_cached(
        "SELECT position, record FROM revocations WHERE position >= ? ORDER BY position LIMIT ?",
    )?;
    let rows = query.query_map((from, count as i64), |row| {
        Ok(Entry { position: row.get::<_, i64>(0)?.to_string(), record: row.get(1)? })
    })?;
    rows.collect()
}
