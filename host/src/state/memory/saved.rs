//! Keeps the plugins' durable stores in the data folder.
//!
//! They are served from memory like any other. The file is read when one is first used, and the keys
//! that have changed are written to it twice a second, so that a request never waits for the disk.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::OnceCell;

use super::stores::Stores;
use crate::state::store::{Change, Changed, Write};
use crate::state::{DataDir, Database, Format, StateError, StoreId};
use crate::telemetry::log;

pub(super) const SAVE_INTERVAL: Duration = Duration::from_millis(500);

static FORMAT: Format = Format {
    file: "stores.db",
    migrations: &["CREATE TABLE entries (
         plugin TEXT NOT NULL,
         key TEXT NOT NULL,
         value BLOB NOT NULL,
         expires_ms INTEGER,
         PRIMARY KEY (plugin, key)
     ) STRICT;
     CREATE INDEX entries_by_expiry ON entries (expires_ms) WHERE expires_ms IS NOT NULL;"],
};

/// A plugin and one of its keys.
type Name = (String, String);
/// A value, and when it expires in milliseconds since 1970.
type Entry = (Vec<u8>, Option<i64>);

pub(in crate::state) struct SavedStores {
    database: Database,
    stores: Arc<Stores>,
    loaded: OnceCell<()>,
    pending: Mutex<Pending>,
    saving: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Pending {
    changed: HashSet<Name>,
    /// Why the last save failed. No write is taken until one succeeds, since it could be lost.
    failure: Option<StateError>,
}

impl SavedStores {
    pub(super) fn new(folder: &DataDir, stores: Arc<Stores>) -> Self {
        let (loaded, pending, saving) = Default::default();
        Self { database: Database::new(folder, &FORMAT), stores, loaded, pending, saving }
    }

    pub(in crate::state) async fn load(&self) -> Result<(), StateError> {
        let read = async || {
            let rows = Box::pin(self.database.if_present(select)).await?;
            let (now, now_ms) = (Instant::now(), unix_ms());
            for ((plugin, key), (value, expires)) in rows.into_iter().flatten() {
                let ttl_ms = expires.map(|expires| (expires - now_ms).max(1).unsigned_abs());
                let write = Write::new(&key, Change::Set(&value), ttl_ms, u64::MAX)?;
                self.stores.write(StoreId::Durable(&plugin), write, now)?;
            }
            Ok(())
        };
        self.loaded.get_or_try_init(read).await.copied()
    }

    pub(in crate::state) async fn write(
        &self,
        plugin: &str,
        write: Write<'_>,
    ) -> Result<Changed, StateError> {
        self.load().await?;
        let mut pending = self.pending.lock();
        pending.failure.clone().map_or(Ok(()), Err)?;
        let changed = self.stores.write(StoreId::Durable(plugin), write, Instant::now())?;
        if changed != Changed::No {
            pending.changed.insert((plugin.into(), write.key.into()));
        }
        Ok(changed)
    }

    pub(super) async fn save(&self) {
        let _saving = self.saving.lock().await;
        let names = std::mem::take(&mut self.pending.lock().changed);
        if names.is_empty() {
            return;
        }
        let (stores, changed) = (self.stores.clone(), names.clone());
        let failure = self.database.call(move |it| update(it, &stores, &changed)).await.err();
        let mut pending = self.pending.lock();
        match (&pending.failure, &failure) {
            (None, Some(cause)) => log!(Error, "durable stores cannot be saved", cause = cause),
            (Some(_), None) => log!(Info, "durable stores are saved again"),
            _ => {}
        }
        pending.changed.extend(names.into_iter().filter(|_| failure.is_some()));
        pending.failure = failure;
    }
}

fn unix_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64
}

fn select(connection: &mut Connection) -> rusqlite::Result<Vec<(Name, Entry)>> {
    let mut query = connection.prepare(
        "SELECT plugin, key, value, expires_ms FROM entries WHERE expires_ms IS NULL OR expires_ms > ?",
    )?;
    let rows = query.query_map([unix_ms()], |row| {
        Ok(((row.get(0)?, row.get(1)?), (row.get(2)?, row.get(3)?)))
    })?;
    rows.collect()
}

fn update(
    connection: &mut Connection,
    stores: &Stores,
    changed: &HashSet<Name>,
) -> rusqlite::Result<()> {
    let (now, now_ms) = (Instant::now(), unix_ms());
    let change = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for (plugin, key) in changed {
        match stores.get_with_expiry(StoreId::Durable(plugin), key, now) {
            Some((value, expires)) => {
                let expires = expires.map(|at| now_ms + (at - now).as_millis() as i64);
                let mut replace =
                    change.prepare_cached("REPLACE INTO entries VALUES (?, ?, ?, ?)")?;
                replace.execute((plugin, key, value, expires))?
            }
            None => change
                .prepare_cached("DELETE FROM entries WHERE plugin = ? AND key = ?")?
                .execute((plugin, key))?,
        };
    }
    change.execute("DELETE FROM entries WHERE expires_ms <= ?", [now_ms])?;
    change.commit()
}
