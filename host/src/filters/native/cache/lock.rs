//! Lets one request fetch an answer while the others for it wait, as nginx's `proxy_cache_lock` does.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::key::Key;

/// With the invalidation versions, so that nobody waits for an answer that a write has overtaken.
pub(super) type Name = (Key, [u32; 2]);

#[derive(Clone, Default)]
pub(super) struct Locks(Arc<Mutex<HashMap<Name, watch::Receiver<Ending>>>>);

/// Dropping it has the waiting requests look again. If nothing was stored, one of them takes over.
pub(super) struct Lock {
    locks: Locks,
    name: Name,
    ending: watch::Sender<Ending>,
}

pub(super) struct Waiter(watch::Receiver<Ending>);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    LookAgain,
    /// The answer is of no use to others, so they all go ahead.
    NotShared,
    UpstreamFailed,
}

impl Locks {
    pub(super) fn take(&self, name: Name) -> Result<Lock, Waiter> {
        match self.0.lock().entry(name) {
            Entry::Occupied(taken) => Err(Waiter(taken.get().clone())),
            Entry::Vacant(free) => {
                let (ending, waiter) = watch::channel(Ending::LookAgain);
                free.insert(waiter);
                Ok(Lock { locks: self.clone(), name, ending })
            }
        }
    }
}

impl Lock {
    pub(super) fn end(self, ending: Ending) {
        self.ending.send_replace(ending);
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.locks.0.lock().remove(&self.name);
    }
}

impl Waiter {
    pub(super) async fn wait(mut self) -> Ending {
        while self.0.changed().await.is_ok() {}
        *self.0.borrow()
    }
}
