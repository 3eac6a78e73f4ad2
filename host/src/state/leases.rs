//! Leases: a bounded number of places under a key, each held until its guard is dropped.
//!
//! A gateway always counts its own. With Redis, a lease is also an entry there that lapses unless a
//! task renews it, so those of a gateway that has crashed come back by themselves.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use redis::Script;
use tokio::sync::oneshot;

use super::{Redis, State, StateError};
use crate::config::redis::OnFailure;

const LIFETIME_MS: u64 = 10_000;
const RENEWAL_INTERVAL: Duration = Duration::from_secs(3);

static TAKE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("redis/lease.lua")));

/// A plugin and one of its keys.
type Name = Arc<(String, String)>;

#[derive(Default)]
pub(super) struct Leases(Mutex<HashMap<Name, Holders>>);

#[derive(Default)]
struct Holders {
    count: u32,
    /// The ids of leases that have ended, and may still be in Redis. The next taker removes them, or a
    /// client that sends one request after another could be refused for its own last one.
    ended: Vec<String>,
}

pub(crate) struct Lease {
    leases: Arc<Leases>,
    name: Name,
    /// Its id in Redis. Dropping the sender stops its renewal.
    shared: Option<(String, oneshot::Sender<()>)>,
}

impl State {
    /// None if `most` leases on the plugin's `key` are held.
    pub(crate) async fn lease(&self, plugin: &str, key: &str, most: u32) -> Option<Lease> {
        let (leases, name) = (self.memory.leases.clone(), Name::new((plugin.into(), key.into())));
        let ended = leases.change(&name, |holders| {
            (holders.count < most).then(|| {
                holders.count += 1;
                holders.ended.clone()
            })
        })?;
        let mut lease = Lease { leases, name, shared: None };
        let Some(redis) = &self.redis else { return Some(lease) };
        let (id, (end, has_ended)) = (format!("{:032x}", fastrand::u128(..)), oneshot::channel());
        // Started first, so that the entry is removed even if this call is cancelled.
        tokio::spawn(renew(
            redis.clone(),
            (lease.leases.clone(), lease.name.clone()),
            id.clone(),
            has_ended,
        ));
        lease.shared = Some((id.clone(), end));
        let taken = Box::pin(take(redis, &lease.name, &id, most, &ended)).await;
        taken.unwrap_or(!matches!(redis.on_failure, OnFailure::Deny)).then_some(lease)
    }
}

impl Leases {
    fn change<T>(&self, name: &Name, change: impl FnOnce(&mut Holders) -> T) -> T {
        let mut all = self.0.lock();
        let mut holders = match all.entry(name.clone()) {
            Entry::Occupied(holders) => holders,
            vacant => vacant.insert_entry(Holders::default()),
        };
        let result = change(holders.get_mut());
        if holders.get().count == 0 && holders.get().ended.is_empty() {
            holders.remove();
        }
        result
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.leases.change(&self.name, |holders| {
            holders.count -= 1;
            holders.ended.extend(self.shared.as_ref().map(|(id, _)| id.clone()));
        });
    }
}

async fn take(
    redis: &Redis,
    name: &Name,
    id: &str,
    most: u32,
    ended: &[String],
) -> Result<bool, StateError> {
    let key = redis.lease_key(&name.0, &name.1);
    redis.invoke(&key, TAKE.key(&key).arg(id).arg(most).arg(LIFETIME_MS).arg(ended)).await
}

/// Failures are ignored: the next renewal makes up for one, and an entry that stays lapses.
async fn renew(
    redis: Redis,
    (leases, name): (Arc<Leases>, Name),
    id: String,
    mut has_ended: oneshot::Receiver<()>,
) {
    while tokio::time::timeout(RENEWAL_INTERVAL, &mut has_ended).await.is_err() {
        let _ = take(&redis, &name, &id, u32::MAX, &[]).await;
    }
    let key = redis.lease_key(&name.0, &name.1);
    let _ = redis.query::<()>(&key, &redis::Cmd::zrem(&key, &id)).await;
    leases.change(&name, |holders| holders.ended.retain(|other| *other != id));
}
