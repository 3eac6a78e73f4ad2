//! The outbox's file: what operators read and change in it.

mod erasure;
mod intake;
mod rounds;
mod sequences;
mod shares;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use rusqlite::{Connection, Row, ToSql};

use self::intake::Arrival;
pub(super) use self::intake::NewEntry;
pub(super) use self::rounds::{Settlement, Wanted};
use self::sequences::Index;
use self::shares::Shares;
use super::entry::{Entry, Millis, Selection, State, Totals};
use crate::state::{DataDir, Database, Format, StateError};

static FORMAT: Format = Format {
    file: "outbox.db",
    migrations: &[include_str!("layout-1.sql"), include_str!("layout-2.sql")],
};

pub(crate) struct OutboxStore {
    database: Database,
    file: PathBuf,
    /// New entries that wait for the next commit.
    arrivals: Arc<Mutex<Vec<Arrival>>>,
    index: Arc<Index>,
    shares: Arc<Mutex<Shares>>,
    /// Whether the write-ahead log may still have a copy of a deleted entry.
    log_has_deleted: AtomicBool,
}

impl OutboxStore {
    pub(crate) fn new(folder: &DataDir) -> Self {
        Self {
            database: Database::new(folder, &FORMAT),
            file: folder.path(FORMAT.file),
            arrivals: Arc::default(),
            index: Arc::default(),
            shares: Arc::default(),
            // The last process may have ended just after a deletion.
            log_has_deleted: AtomicBool::new(true),
        }
    }

    pub(crate) async fn totals(&self) -> Result<Vec<Totals>, StateError> {
        let query = "SELECT upstream, entries - dead, dead, bytes FROM totals ORDER BY upstream";
        let read = |row: &Row<'_>| {
            let (upstream, pending, dead, bytes) = row.try_into()?;
            Ok(Totals { upstream, pending, dead, bytes })
        };
        let all = self
            .database
            .if_present(move |it| it.prepare_cached(query)?.query_map([], read)?.collect());
        Ok(all.await?.unwrap_or_default())
    }

    /// Oldest first, from after the position `after`.
    pub(crate) async fn list(
        &self,
        selection: Selection,
        after: i64,
        limit: u32,
    ) -> Result<Vec<Entry>, StateError> {
        let page = self.database.if_present(move |connection| {
            let (condition, values) = selection.as_sql();
            let query = format!(
                "SELECT * FROM entries WHERE {condition} AND position > {after} \
                 ORDER BY position LIMIT {limit}"
            );
            connection.prepare(&query)?.query_map(&*values, entry)?.collect()
        });
        Ok(page.await?.unwrap_or_default())
    }

    pub(crate) async fn body(&self, id: String) -> Result<Option<Vec<u8>>, StateError> {
        let query = "SELECT body FROM entries JOIN requests USING (position) WHERE id = ?";
        let found = self.database.if_present(move |connection| {
            connection.prepare(query)?.query_map([id], |row| row.get(0))?.next().transpose()
        });
        Ok(found.await?.flatten())
    }

    /// Makes the selected entries pending and due at once, and resets their age and failure count.
    /// Returns their number.
    pub(crate) async fn retry(&self, selection: Selection) -> Result<usize, StateError> {
        let (now, index) = (Millis::now(), self.index.clone());
        let changed = self.database.if_present(move |connection| {
            let set = format!(
                "UPDATE entries SET dead = 0, failures = 0, since = {now}, next_try = {now}"
            );
            let count = selection.execute(connection, &set)?;
            index.load(connection).map(|()| count)
        });
        Ok(changed.await?.unwrap_or_default())
    }

    pub(crate) async fn remove(&self, selection: Selection) -> Result<usize, StateError> {
        let removed = self.database.if_present(move |connection| {
            erasure::overwrite_what_is_freed(connection)?;
            selection.execute(connection, "DELETE FROM entries")
        });
        let count = removed.await?.unwrap_or_default();
        self.note_deletion();
        // The entries are gone even if this fails, and later writes overwrite the log.
        drop(self.erase_deleted().await);
        Ok(count)
    }
}

impl Selection {
    fn execute(&self, connection: &Connection, statement: &str) -> rusqlite::Result<usize> {
        let (condition, values) = self.as_sql();
        connection.execute(&format!("{statement} WHERE {condition}"), &*values)
    }

    fn as_sql(&self) -> (String, Vec<&dyn ToSql>) {
        let state = match self.state {
            None => "true",
            Some(State::Pending) => "NOT dead",
            Some(State::Dead) => "dead",
        };
        let (mut condition, mut values) = (state.to_owned(), Vec::<&dyn ToSql>::new());
        for (column, value) in [("id", &self.id), ("upstream", &self.upstream)] {
            if let Some(value) = value {
                condition += &format!(" AND {column} = ?");
                values.push(value);
            }
        }
        (condition, values)
    }
}

fn entry(row: &Row<'_>) -> rusqlite::Result<Entry> {
    let is_dead: bool = row.get("dead")?;
    Ok(Entry {
        position: row.get("position")?,
        id: row.get("id")?,
        state: if is_dead { State::Dead } else { State::Pending },
        route: row.get("route")?,
        upstream: row.get("upstream")?,
        method: row.get("method")?,
        path: row.get("path")?,
        bytes: row.get("bytes")?,
        created: Millis(row.get("created")?),
        tries: row.get("tries")?,
        next_try: (!is_dead).then_some(Millis(row.get("next_try")?)),
        cause: row.get("cause")?,
    })
}
