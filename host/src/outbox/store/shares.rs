//! Keeps the last tenth of the outbox for clients that have little in it.
//!
//! An entry is a promise, so it cannot be taken from a heavy client as a permit can. Instead, once
//! the outbox is nearly full, a client is refused if it already has more than a fraction of what is
//! left. The heaviest reach that first. The file does not say whose an entry is, so only those that
//! this process has added are counted.

use std::collections::{HashMap, HashSet};

use rusqlite::Connection;

use crate::runtime::fair_share::ClientId;

/// This fraction of each bound is the reserve.
const RESERVE: i64 = 10;
/// In the reserve, a client may have this fraction of what is left.
const SHARE_OF_REST: i64 = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub(super) entries: i64,
    pub(super) bytes: i64,
}

#[derive(Default)]
pub(super) struct Shares {
    /// The position, the client and the size of each entry.
    entries: Vec<(i64, ClientId, i64)>,
    by_client: HashMap<ClientId, Amount>,
    /// How many entries had ever been deleted at the last `refresh`. None forces the next.
    deleted: Option<i64>,
}

impl Shares {
    /// Why the client may not add an entry of `bytes`, when there is `room` left of `bounds`.
    pub(super) fn refusal(
        &self,
        client: ClientId,
        bytes: i64,
        room: Amount,
        bounds: Amount,
    ) -> Option<String> {
        let held = self.by_client.get(&client).copied().unwrap_or_default();
        let each = [
            ("max-entries", held.entries, room.entries - 1, bounds.entries),
            ("max-size", held.bytes, room.bytes - bytes, bounds.bytes),
        ];
        each.into_iter().find_map(|(key, held, left, bound)| {
            let state = match left {
                ..0 => "full",
                _ if left < bound / RESERVE && held > left / SHARE_OF_REST => {
                    "nearly full, and this client has had its share"
                }
                _ => return None,
            };
            Some(format!("it is {state}; drop its dead entries, or raise outbox.{key}"))
        })
    }

    pub(super) fn add(&mut self, position: i64, client: ClientId, bytes: i64) {
        self.entries.push((position, client, bytes));
        let held = self.by_client.entry(client).or_default();
        *held = Amount { entries: held.entries + 1, bytes: held.bytes + bytes };
    }

    /// Call it after a failed transaction, whose entries may have been counted.
    pub(super) fn invalidate(&mut self) {
        self.deleted = None;
    }

    /// Forgets the entries that are gone, which other processes can delete too. That reads every
    /// position, so it waits until enough have gone: a thousandth if the outbox is over half full,
    /// and otherwise as many as are left.
    pub(super) fn refresh(
        &mut self,
        connection: &Connection,
        used: Amount,
        bounds: Amount,
    ) -> rusqlite::Result<()> {
        let query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'entries'";
        let added: i64 = connection.prepare_cached(query)?.query_row([], |row| row.get(0))?;
        let deleted = added - used.entries;
        let is_tight = used.entries > bounds.entries / 2 || used.bytes > bounds.bytes / 2;
        let tolerated = if is_tight { used.entries / 1000 } else { used.entries };
        if self.deleted.is_some_and(|before| (deleted - before).abs() <= tolerated) {
            return Ok(());
        }
        let mut query = connection.prepare_cached("SELECT position FROM entries")?;
        let present: HashSet<i64> =
            query.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        let known = std::mem::replace(self, Self { deleted: Some(deleted), ..Self::default() });
        for (position, client, bytes) in known.entries {
            if present.contains(&position) {
                self.add(position, client, bytes);
            }
        }
        Ok(())
    }
}
