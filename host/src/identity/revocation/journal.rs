//! The revocations in the order that they came, in SQLite or in a Redis stream.

use std::sync::LazyLock;

use redis::Script;
use rusqlite::{Connection, TransactionBehavior};

use super::{MAX_REVOCATIONS, Revocation};
use crate::state::{Database, Durable, Format, Redis};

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

impl Journal {
    pub(super) fn new(durable: &Durable) -> Self {
        match durable {
            Durable::Folder(folder) => Self::File(Database::new(folder, &FORMAT)),
            Durable::Redis(redis) => Self::Stream(redis.clone(), redis.key("revocations")),
        }
    }

    /// Also drops entries that have expired or are too many.
    pub(super) async fn append(&self, revocation: &Revocation, now: u64) -> Result<(), String> {
        let record = serde_json::to_string(revocation).map_err(|cause| cause.to_string())?;
        let [until, now] = [revocation.until, now].map(|it| i64::try_from(it).unwrap_or(i64::MAX));
        let done = match self {
            Self::File(database) => database.call(move |it| insert(it, &record, until, now)).await,
            Self::Stream(redis, key) => {
                let mut script = APPEND.key(key);
                script.arg(record).arg(until).arg(now).arg(MAX_REVOCATIONS);
                redis.invoke(key, &script).await
            }
        };
        done.map_err(|cause| cause.to_string())
    }

    /// The next page of entries, each with its position.
    pub(super) async fn after(
        &self,
        position: Option<&str>,
    ) -> Result<Vec<(String, Revocation)>, String> {
        let position = position.unwrap_or("0");
        let records = match self {
            Self::File(database) => {
                let position = position.parse().unwrap_or(0);
                database
                    .if_present(move |it| select(it, position))
                    .await
                    .map(Option::unwrap_or_default)
            }
            Self::Stream(redis, key) => {
                let mut read = redis::cmd("XRANGE");
                read.arg(key).arg(successor(position)).arg("+").arg("COUNT").arg(PAGE);
                let entries = redis.query::<Vec<(String, Vec<String>)>>(key, &read).await;
                let record =
                    |(id, fields): (_, Vec<_>)| (id, fields.into_iter().nth(1).unwrap_or_default());
                entries.map(|entries| entries.into_iter().map(record).collect())
            }
        };
        let parse = |(position, record): (String, String)| match serde_json::from_str(&record) {
            Ok(revocation) => Ok((position, revocation)),
            Err(_) => Err(format!("entry {position} is in an unknown format; upgrade the gateway")),
        };
        records.map_err(|cause| cause.to_string())?.into_iter().map(parse).collect()
    }
}

/// The least stream id after `id`. Redis has no exclusive ranges before 6.2.
fn successor(id: &str) -> String {
    let (time, count) = id.split_once('-').unwrap_or((id, "0"));
    format!("{time}-{}", count.parse::<u64>().unwrap_or(0).saturating_add(1))
}

fn insert(connection: &mut Connection, record: &str, until: i64, now: i64) -> rusqlite::Result<()> {
    let change = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    change.execute("INSERT INTO revocations (until, record) VALUES (?, ?)", (until, record))?;
    let surplus = change.last_insert_rowid() - MAX_REVOCATIONS as i64;
    change.execute("DELETE FROM revocations WHERE until < ? OR position <= ?", (now, surplus))?;
    change.commit()
}

fn select(connection: &mut Connection, after: i64) -> rusqlite::Result<Vec<(String, String)>> {
    let mut query = connection.prepare_cached(
        "SELECT position, record FROM revocations WHERE position > ? ORDER BY position LIMIT ?",
    )?;
    let rows = query.query_map((after, PAGE as i64), |row| {
        Ok((row.get::<_, i64>(0)?.to_string(), row.get(1)?))
    })?;
    rows.collect()
}
