//! The outbox's file: what operators read and change in it.

mod intake;
mod rounds;

use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Row, ToSql};

use self::intake::Arrival;
pub(super) use self::rounds::Fate;
use super::entry::{Entry, Millis, Parcel, Selection, State, Totals, decode_headers};
use crate::exchange::RequestHead;
use crate::state::{DataDir, Database, Format, StateError};

static FORMAT: Format = Format { file: "outbox.db", migrations: &[include_str!("layout-1.sql")] };

const PARCELS: &str = "SELECT id, method, target, headers, keep_host, body, client_ip, routing_key, \
                       tries FROM entries JOIN requests USING (position)";

pub(crate) struct Shelf {
    database: Database,
    /// What waits for the next commit.
    arrivals: Arc<Mutex<Vec<Arrival>>>,
}

impl Shelf {
    pub(crate) fn new(folder: &DataDir) -> Self {
        Self { database: Database::new(folder, &FORMAT), arrivals: Arc::default() }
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

    /// Makes them due at once, and young again. Gives their number.
    pub(crate) async fn retry(&self, selection: Selection) -> Result<usize, StateError> {
        let now = Millis::now();
        self.change(
            format!("UPDATE entries SET dead = 0, since = {now}, next_try = {now}"),
            selection,
        )
        .await
    }

    pub(crate) async fn remove(&self, selection: Selection) -> Result<usize, StateError> {
        self.change("DELETE FROM entries".into(), selection).await
    }

    async fn change(&self, statement: String, selection: Selection) -> Result<usize, StateError> {
        let changed = self.database.if_present(move |connection| {
            let (condition, values) = selection.as_sql();
            connection.execute(&format!("{statement} WHERE {condition}"), &*values)
        });
        Ok(changed.await?.unwrap_or_default())
    }
}

impl Selection {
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

/// A row of [`PARCELS`], or its id if it is damaged.
fn parcel(row: &Row<'_>) -> rusqlite::Result<Result<Parcel, String>> {
    let id: String = row.get("id")?;
    let text = |column| row.get::<_, String>(column).ok();
    let bytes = |column| row.get::<_, Vec<u8>>(column).ok();
    let read = || {
        let head = RequestHead {
            method: text("method")?.parse().ok()?,
            target: text("target")?.parse().ok()?,
            headers: decode_headers(&bytes("headers")?)?,
            keep_host: row.get("keep_host").ok()?,
        };
        Some(Parcel {
            id: id.clone(),
            head,
            body: bytes("body")?.into(),
            client_ip: text("client_ip")?.parse().ok()?,
            routing_key: text("routing_key"),
            tries: row.get("tries").ok()?,
        })
    };
    Ok(read().ok_or(id))
}
