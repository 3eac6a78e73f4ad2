//! Writes new entries with group commit: those that arrive during one fsync share the next.

use std::sync::Arc;

use rusqlite::{Connection, Transaction, TransactionBehavior, params};
use tokio::sync::oneshot;

use super::shares::{Amount, Shares};
use super::{OutboxStore, erasure};
use crate::config::outbox::Outbox;
use crate::outbox::encryption::KeySource;
use crate::outbox::entry::{Millis, StoredRequest, encode_head};
use crate::outbox::sequence::Sequence;
use crate::runtime::cipher::Cipher;
use crate::runtime::fair_share::ClientId;

/// Disk space to leave free. Deleting an entry needs space too, so an outbox on a full disk could
/// never be emptied.
const SPARE_DISK_BYTES: u64 = 32 << 20;

type Verdict = Result<(), String>;

pub(in crate::outbox) struct NewEntry {
    pub(in crate::outbox) id: String,
    pub(in crate::outbox) route: String,
    pub(in crate::outbox) upstream: String,
    pub(in crate::outbox) client: ClientId,
    pub(in crate::outbox) sequence: Option<Sequence>,
    pub(in crate::outbox) request: StoredRequest,
}

pub(super) struct Arrival {
    entry: NewEntry,
    verdict: oneshot::Sender<Verdict>,
}

/// What decides whether an entry is taken.
struct Room<'a> {
    left: Amount,
    bounds: Amount,
    shares: &'a mut Shares,
}

impl OutboxStore {
    /// If it succeeds, the request is on the disk.
    pub(in crate::outbox) async fn add(
        &self,
        entry: NewEntry,
        settings: &Outbox,
        keys: Arc<KeySource>,
    ) -> Verdict {
        let (verdict, answer) = oneshot::channel();
        let arrival = Arrival { entry, verdict };
        {
            let mut arrivals = self.arrivals.lock();
            arrivals.retain(Arrival::is_awaited);
            arrivals.push(arrival);
        }
        let most = |count: usize| count.try_into().unwrap_or(i64::MAX);
        let bounds = Amount { entries: most(settings.max_entries), bytes: most(settings.max_size) };
        let (arrivals, index, shares) =
            (self.arrivals.clone(), self.index.clone(), self.shares.clone());
        let committed = self.database.call(move |connection| {
            let mut batch = std::mem::take(&mut *arrivals.lock());
            batch.retain(Arrival::is_awaited);
            let mut shares = shares.lock();
            let verdicts =
                commit(connection, &batch, bounds, &mut shares, &keys).unwrap_or_else(|cause| {
                    shares.invalidate();
                    vec![Err(cause.to_string()); batch.len()]
                });
            for (arrival, verdict) in batch.into_iter().zip(verdicts) {
                if let (Some(sequence), Ok(())) = (arrival.entry.sequence, &verdict) {
                    index.add(sequence);
                }
                let _ = arrival.verdict.send(verdict);
            }
            Ok(())
        });
        committed.await.map_err(|cause| cause.to_string())?;
        answer.await.unwrap_or_else(|_| Err("writing it failed".into()))
    }
}

fn commit(
    connection: &mut Connection,
    batch: &[Arrival],
    bounds: Amount,
    shares: &mut Shares,
    keys: &KeySource,
) -> anyhow::Result<Vec<Verdict>> {
    if batch.is_empty() {
        return Ok(Vec::new());
    }
    // Each body is written twice: to the write-ahead log, and then to the database.
    let needed: usize = batch.iter().map(|arrival| 2 * arrival.entry.request.body.len()).sum();
    let disk = connection.path().and_then(|path| rustix::fs::statvfs(path).ok());
    if disk.is_some_and(|it| {
        it.f_bavail.saturating_mul(it.f_frsize) < SPARE_DISK_BYTES + needed as u64
    }) {
        return Ok(vec![Err("its disk has less than 32 MiB to spare".into()); batch.len()]);
    }
    let key = keys.current()?;
    erasure::overwrite_what_is_freed(connection)?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let used = "SELECT coalesce(sum(entries), 0), coalesce(sum(bytes), 0) FROM totals";
    let (entries, bytes): (i64, i64) = transaction.query_row(used, [], |row| row.try_into())?;
    shares.refresh(&transaction, Amount { entries, bytes }, bounds)?;
    let left = Amount { entries: bounds.entries - entries, bytes: bounds.bytes - bytes };
    let mut room = Room { left, bounds, shares };
    let verdicts = batch.iter().map(|arrival| arrival.entry.insert(&transaction, &key, &mut room));
    let verdicts = verdicts.collect::<Result<_, _>>()?;
    transaction.commit()?;
    Ok(verdicts)
}

impl Arrival {
    /// False if the client has disconnected. It will get no 202, so its request need not be stored.
    fn is_awaited(&self) -> bool {
        !self.verdict.is_closed()
    }
}

impl NewEntry {
    fn insert(
        &self,
        transaction: &Transaction<'_>,
        key: &Cipher,
        room: &mut Room<'_>,
    ) -> rusqlite::Result<Verdict> {
        let Self { id, route, upstream, client, sequence, request } = self;
        let StoredRequest { head, body, client_ip, routing_key, affinity } = request;
        let Ok(encrypted) = key.encrypt(id, encode_head(head)) else {
            return Ok(Err("it cannot be encrypted".into()));
        };
        let (method, path) = (head.method.as_str(), head.target.path());
        let bytes = (path.len() + encrypted.len() + body.len()) as i64;
        if let Some(cause) = room.shares.refusal(*client, bytes, room.left, room.bounds) {
            return Ok(Err(cause));
        }
        room.left = Amount { entries: room.left.entries - 1, bytes: room.left.bytes - bytes };
        let (now, affinity) = (Millis::now(), affinity.map(u64::cast_signed));
        let position = transaction
            .prepare_cached(
                "INSERT INTO entries (id, route, upstream, method, path, bytes, created, since, \
                 next_try, sequence, affinity, encrypted) \
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?7, ?7, ?8, ?9, 1)",
            )?
            .insert(params![id, route, upstream, method, path, bytes, now, sequence, affinity])?;
        let (client_ip, body) = (client_ip.to_string(), &body[..]);
        transaction.prepare_cached("INSERT INTO requests VALUES (?, ?, ?, ?, ?, ?, ?)")?.execute(
            params![position, path, head.keep_host, client_ip, routing_key, encrypted, body],
        )?;
        room.shares.add(position, *client, bytes);
        Ok(Ok(()))
    }
}
