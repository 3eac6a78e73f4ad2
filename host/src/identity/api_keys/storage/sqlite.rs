//! Keys in the data folder.

use rusqlite::{Connection, OptionalExtension, ToSql, TransactionBehavior};

use super::{Hash, Result, Swap, journal};
use crate::state::{DataDir, Database, Format};

static FORMAT: Format = Format {
    file: "api-keys.db",
    migrations: &["
        CREATE TABLE records (name TEXT PRIMARY KEY, record TEXT NOT NULL) WITHOUT ROWID;
        CREATE TABLE hashes (sha256 BLOB PRIMARY KEY, name TEXT NOT NULL) WITHOUT ROWID;
        CREATE TABLE journal (position INTEGER PRIMARY KEY, entry TEXT NOT NULL);
    "],
};

const BY_NAME: &str = "SELECT record FROM records WHERE name = ?";
const BY_HASH: &str = "SELECT record FROM hashes JOIN records USING (name) WHERE sha256 = ?";

pub(in super::super) struct InSqlite(Database);

impl InSqlite {
    pub(super) fn new(folder: &DataDir) -> Self {
        Self(Database::new(folder, &FORMAT))
    }

    pub(super) async fn by_name(&self, names: Vec<String>) -> Result<Vec<Option<String>>> {
        self.each(BY_NAME, names).await
    }

    pub(super) async fn by_hash(&self, hashes: Vec<Hash>) -> Result<Vec<Option<String>>> {
        self.each(BY_HASH, hashes.into_iter().map(|hash| hash.0).collect()).await
    }

    pub(super) async fn page(&self, after: String, limit: u32) -> Result<Vec<String>> {
        self.all("SELECT record FROM records WHERE name > ? ORDER BY name LIMIT ?", (after, limit))
            .await
    }

    pub(super) async fn journal(&self, count: u32) -> Result<Vec<String>> {
        self.all("SELECT entry FROM journal ORDER BY position DESC LIMIT ?", [count]).await
    }

    pub(super) async fn commit(&self, swaps: Vec<Swap>, entry: String) -> Result<bool> {
        let work = move |connection: &mut Connection| {
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            for swap in &swaps {
                if !make(&transaction, swap)? {
                    return Ok(false);
                }
            }
            transaction.execute("INSERT INTO journal (entry) VALUES (?)", [entry])?;
            let forgotten = transaction.last_insert_rowid() - i64::from(journal::LENGTH);
            transaction.execute("DELETE FROM journal WHERE position <= ?", [forgotten])?;
            transaction.commit().map(|()| true)
        };
        self.0.call(work).await
    }

    async fn each(
        &self,
        query: &'static str,
        keys: Vec<impl ToSql + Send + 'static>,
    ) -> Result<Vec<Option<String>>> {
        let count = keys.len();
        let found =
            self.0.if_present(move |it| keys.iter().map(|key| one(it, query, key)).collect());
        Ok(found.await?.unwrap_or_else(|| vec![None; count]))
    }

    async fn all(
        &self,
        query: &'static str,
        parameters: impl rusqlite::Params + Send + 'static,
    ) -> Result<Vec<String>> {
        let found = self.0.if_present(move |connection| {
            connection.prepare_cached(query)?.query_map(parameters, |row| row.get(0))?.collect()
        });
        Ok(found.await?.unwrap_or_default())
    }
}

fn one(connection: &Connection, query: &str, key: &impl ToSql) -> rusqlite::Result<Option<String>> {
    connection.prepare_cached(query)?.query_row([key], |row| row.get(0)).optional()
}

/// After `false` the transaction must not be committed.
fn make(connection: &Connection, swap: &Swap) -> rusqlite::Result<bool> {
    let run = |statement: &str, values: &[&dyn ToSql]| {
        connection.prepare_cached(statement)?.execute(values)
    };
    if one(connection, BY_NAME, &swap.name)? != swap.old {
        return Ok(false);
    }
    for hash in &swap.old_hashes {
        run("DELETE FROM hashes WHERE sha256 = ?", &[&hash.0])?;
    }
    for hash in &swap.new_hashes {
        if run("INSERT OR IGNORE INTO hashes VALUES (?, ?)", &[&hash.0, &swap.name])? == 0 {
            return Ok(false);
        }
    }
    match &swap.new {
        Some(new) => run("REPLACE INTO records VALUES (?, ?)", &[&swap.name, new])?,
        None => run("DELETE FROM records WHERE name = ?", &[&swap.name])?,
    };
    Ok(true)
}
