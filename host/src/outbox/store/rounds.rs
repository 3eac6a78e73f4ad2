//! The queries that delivery runs on the outbox file.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::{Connection, Row, params};

use super::OutboxStore;
use crate::exchange::RequestHead;
use crate::outbox::attempt::Outcome;
use crate::outbox::encryption::KeySource;
use crate::outbox::entry::{Due, Millis, StoredRequest, Unreadable, decode_headers, split_head};
use crate::runtime::cipher::Cipher;
use crate::state::StateError;

const DUE: &str = "SELECT * FROM entries JOIN requests USING (position) \
                   WHERE NOT dead AND NOT queued AND upstream = ? AND (failures > 0) = ? \
                   AND next_try <= ? AND position NOT IN (SELECT value FROM json_each(?)) \
                   ORDER BY next_try, position LIMIT ?";

/// The entries that a delivery task has room for.
pub(in crate::outbox) struct Wanted {
    pub(in crate::outbox) upstream: String,
    pub(in crate::outbox) count: usize,
    /// How many of them may be entries that have failed before.
    pub(in crate::outbox) retries: usize,
    /// The positions of those in flight.
    pub(in crate::outbox) except: Vec<i64>,
}

/// What came of a try.
pub(in crate::outbox) struct Settlement {
    pub(in crate::outbox) id: String,
    pub(in crate::outbox) outcome: Outcome,
    /// How long the entry is to wait, if it has failed.
    pub(in crate::outbox) backoff: Duration,
}

impl OutboxStore {
    /// First the entries that have not failed, then those whose wait is over, each oldest first.
    pub(in crate::outbox) async fn due(
        &self,
        wanted: Wanted,
        keys: Arc<KeySource>,
    ) -> Result<Vec<Due>, StateError> {
        let due = self.database.if_present(move |connection| {
            let (keys, except) = (keys.all(), serde_json::Value::from(wanted.except).to_string());
            let mut query = connection.prepare_cached(DUE)?;
            let mut select = |has_failed: bool, by: i64, count: usize| {
                let values = params![wanted.upstream, has_failed, by, except, count as i64];
                query.query_map(values, |row| due(row, &keys))?.collect::<Result<Vec<_>, _>>()
            };
            let mut found = select(false, i64::MAX, wanted.count)?;
            let retries = wanted.retries.min(wanted.count - found.len());
            found.extend(select(true, Millis::now(), retries)?);
            Ok(found)
        });
        Ok(due.await?.unwrap_or_default())
    }

    pub(in crate::outbox) async fn settle(
        &self,
        settlements: Arc<[Settlement]>,
    ) -> Result<(), StateError> {
        let has_deleted = settlements.iter().any(|it| matches!(it.outcome, Outcome::Delivered));
        let settled = self.database.if_present(move |connection| {
            super::erasure::overwrite_what_is_freed(connection)?;
            let transaction = connection.transaction()?;
            settlements.iter().try_for_each(|settlement| settlement.write(&transaction))?;
            transaction.commit()
        });
        settled.await?;
        if has_deleted {
            self.note_deletion();
        }
        Ok(())
    }

    /// Corrects pending entries after the clock has jumped by `step` to `now`. Each becomes due at
    /// once, and a jump forward does not add to its age.
    pub(in crate::outbox) async fn follow_clock(
        &self,
        now: i64,
        step: i64,
    ) -> Result<(), StateError> {
        let statement = "UPDATE entries SET since = min(since + ?2, ?1), next_try = min(next_try, ?1) \
                         WHERE NOT dead AND (?2 > 0 OR since > ?1 OR next_try > ?1)";
        self.database
            .if_present(move |it| it.execute(statement, [now, step.max(0)]))
            .await
            .map(drop)
    }

    /// Marks entries as dead if their age counts from before `oldest`. Returns their number.
    pub(in crate::outbox) async fn expire(&self, oldest: i64) -> Result<usize, StateError> {
        let statement = "UPDATE entries SET dead = 1, cause = 'older than outbox.max-age' || \
                         coalesce('; ' || cause, '') WHERE NOT dead AND since < ?";
        let died =
            self.database.if_present(move |it| it.prepare_cached(statement)?.execute([oldest]));
        Ok(died.await?.unwrap_or_default())
    }
}

impl Settlement {
    fn write(&self, connection: &Connection) -> rusqlite::Result<()> {
        let (cause, has_failed, dies) = match &self.outcome {
            Outcome::Delivered => {
                let delete = "DELETE FROM entries WHERE id = ?";
                return connection.prepare_cached(delete)?.execute([&self.id]).map(drop);
            }
            Outcome::Refused(cause) => (cause, false, true),
            Outcome::Failed(cause) => (cause, true, false),
            Outcome::Unreachable(cause) => (cause, false, false),
        };
        let wait = if has_failed { self.backoff.as_millis() as i64 } else { 0 };
        let update = "UPDATE entries SET tries = tries + 1, failures = failures + ?, cause = ?, \
                      next_try = ?, dead = dead OR ? WHERE id = ?";
        let values = params![has_failed, cause, Millis::now() + wait, dies, self.id];
        connection.prepare_cached(update)?.execute(values).map(drop)
    }
}

fn due(row: &Row<'_>, keys: &[Cipher]) -> rusqlite::Result<Due> {
    let id: String = row.get("id")?;
    Ok(Due {
        position: row.get("position")?,
        route: row.get("route")?,
        failures: row.get("failures")?,
        cause: row.get("cause")?,
        request: stored_request(row, &id, keys),
        id,
    })
}

fn stored_request(row: &Row<'_>, id: &str, keys: &[Cipher]) -> Result<StoredRequest, Unreadable> {
    let text = |column| row.get::<_, String>(column).ok();
    let bytes = |column| row.get::<_, Vec<u8>>(column).ok();
    let stored = bytes("head").ok_or(Unreadable::Damaged)?;
    let decrypted = match row.get("encrypted") {
        Ok(true) => {
            Some(keys.iter().find_map(|it| it.decrypt(id, &stored)).ok_or(Unreadable::NoKey)?)
        }
        _ => None,
    };
    let read = || {
        let (target, headers) = match &decrypted {
            Some(head) => split_head(head)?,
            None => (text("target")?.parse().ok()?, &stored[..]),
        };
        let head = RequestHead {
            method: text("method")?.parse().ok()?,
            target,
            headers: decode_headers(headers)?,
            keep_host: row.get("keep_host").ok()?,
        };
        Some(StoredRequest {
            head,
            body: bytes("body")?.into(),
            client_ip: text("client_ip")?.parse().ok()?,
            routing_key: text("routing_key"),
            affinity: row.get::<_, Option<i64>>("affinity").ok()?.map(i64::cast_unsigned),
        })
    };
    read().ok_or(Unreadable::Damaged)
}
