//! All stores by name, and the thread that removes what has expired.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{RwLock, RwLockWriteGuard};

use super::entries::Entries;
use crate::state::StateError;
use crate::state::store::{Changed, KeyPage, StoreId, Write};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// How many entries the sweeper removes before it lets waiting workers in.
const SWEEP_BATCH: usize = 256;

/// The names come from gateway.toml, so no plugin can add to them.
type ByName = RwLock<HashMap<Box<str>, Arc<RwLock<Entries>>, foldhash::fast::RandomState>>;

#[derive(Default)]
pub(in crate::state) struct Stores {
    private: ByName,
    durable: ByName,
    shared: ByName,
    sweeping: AtomicBool,
}

impl Stores {
    pub(in crate::state) fn get(
        &self,
        id: StoreId<'_>,
        key: &str,
        now: Instant,
    ) -> Option<Vec<u8>> {
        let (stores, name) = self.namespace(id);
        stores.read().get(name)?.read().get(key, now).map(<[u8]>::to_vec)
    }

    pub(super) fn get_with_expiry(
        &self,
        id: StoreId<'_>,
        key: &str,
        now: Instant,
    ) -> Option<(Vec<u8>, Option<Instant>)> {
        let (stores, name) = self.namespace(id);
        stores.read().get(name)?.read().get_with_expiry(key, now)
    }

    pub(in crate::state) fn list(&self, id: StoreId<'_>, page: &mut KeyPage<'_>, now: Instant) {
        let (stores, name) = self.namespace(id);
        if let Some(entries) = stores.read().get(name) {
            entries.read().keys(now).for_each(|key| page.offer(key));
        }
    }

    pub(in crate::state) fn write(
        self: &Arc<Self>,
        id: StoreId<'_>,
        write: Write<'_>,
        now: Instant,
    ) -> Result<Changed, StateError> {
        self.start_sweeping();
        let (stores, name) = self.namespace(id);
        if let Some(entries) = stores.read().get(name) {
            return entries.write().write(write, now);
        }
        stores.write().entry(name.into()).or_default().write().write(write, now)
    }

    fn namespace<'a>(&self, id: StoreId<'a>) -> (&ByName, &'a str) {
        match id {
            StoreId::Private(plugin) => (&self.private, plugin),
            StoreId::Durable(plugin) => (&self.durable, plugin),
            StoreId::Shared(name) => (&self.shared, name),
        }
    }

    fn start_sweeping(self: &Arc<Self>) {
        if self.sweeping.load(Relaxed) || self.sweeping.swap(true, Relaxed) {
            return;
        }
        let stores = Arc::downgrade(self);
        let thread = thread::Builder::new().name("store-sweeper".into()).spawn(move || {
            loop {
                thread::sleep(SWEEP_INTERVAL);
                let Some(stores) = stores.upgrade() else { return };
                sweep(&stores.private, Instant::now());
                sweep(&stores.durable, Instant::now());
                sweep(&stores.shared, Instant::now());
            }
        });
        // If the system has no thread to give, the next write asks again.
        self.sweeping.store(thread.is_ok(), Relaxed);
    }
}

fn sweep(stores: &ByName, now: Instant) {
    let all: Vec<_> = stores.read().values().cloned().collect();
    let mut any_empty = false;
    for entries in all {
        let mut entries = entries.write();
        while (0..SWEEP_BATCH).all(|_| entries.remove_expired(now)) {
            RwLockWriteGuard::bump(&mut entries);
        }
        entries.shrink();
        any_empty |= entries.is_empty();
    }
    if any_empty {
        // Writers hold the outer lock while they write, so none is about to fill one of these.
        stores.write().retain(|_, entries| !entries.read().is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::store::Change;
    use crate::state::tests::eventually;

    #[tokio::test]
    async fn expired_entries_leave_a_store_that_nobody_touches() {
        let stores = Arc::<Stores>::default();
        let set = |id, key: &str, ttl_ms| {
            let write = Write::new(key, Change::Set(b"v"), ttl_ms, u64::MAX).unwrap();
            stores.write(id, write, Instant::now()).unwrap();
        };
        set(StoreId::Shared("kept"), "k", None);
        for key in 0..1000 {
            set(StoreId::Private("gone"), &key.to_string(), Some(5));
        }
        eventually(async || stores.private.read().is_empty()).await;
        assert!(stores.get(StoreId::Shared("kept"), "k", Instant::now()).is_some());
    }
}
