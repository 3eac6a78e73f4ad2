//! A copy of a streaming body that its request can do without, as for a retry or a cache.
//!
//! It has a permit of its own, so that losing it ends no request. A small task waits for that permit
//! to be revoked, and then frees the copy.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Poll, ready};

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::{Account, Blocks, CAPACITY, FREE_BYTES, TOTAL, is_short};
use crate::runtime::fair_share::Permit;

/// While memory is short, a client keeps copies only within this fraction of the total.
const SMALL_SHARE: usize = 16;

pub(crate) struct BodyCopy {
    /// None once the copy is given up.
    kept: Arc<Mutex<Option<Kept>>>,
    limit: usize,
    /// Names the owner. It is not charged.
    account: Account,
    watcher: Option<AbortHandle>,
}

#[derive(Default)]
struct Kept {
    bytes: Blocks,
    permit: Option<Permit>,
}

impl BodyCopy {
    pub(crate) fn new(limit: usize, account: &Account) -> Self {
        let kept = Arc::new(Mutex::new(Some(Kept::default())));
        Self { kept, limit, account: account.clone(), watcher: None }
    }

    /// Gives the copy up if `data` takes it past its limit, or there is no memory for it.
    pub(crate) fn append(&mut self, data: &[u8]) {
        let mut slot = self.kept.lock();
        let fits = |kept: &Kept| kept.bytes.len() + data.len() <= self.limit;
        let Some(mut kept) = slot.take().filter(fits) else { return };
        if !kept.reserve(data.len(), &self.account) {
            return;
        }
        kept.bytes.extend(data);
        if kept.permit.is_some() && self.watcher.is_none() {
            let watching = free_when_revoked(Arc::downgrade(&self.kept));
            self.watcher = Some(tokio::spawn(watching).abort_handle());
        }
        *slot = Some(kept);
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.kept.lock().is_some()
    }

    pub(crate) fn to_vec(&self) -> Option<Vec<u8>> {
        self.kept.lock().as_ref().map(|kept| kept.bytes.join())
    }

    pub(crate) fn give_up(&mut self) {
        *self.kept.lock() = None;
    }
}

impl Drop for BodyCopy {
    fn drop(&mut self) {
        self.watcher.iter().for_each(AbortHandle::abort);
    }
}

impl Kept {
    fn reserve(&mut self, bytes: usize, account: &Account) -> bool {
        let charged = |bytes| self.bytes.capacity_with(bytes).saturating_sub(FREE_BYTES);
        let more = charged(bytes) - charged(0);
        if more > 0 {
            let owner = account.owner();
            let share = CAPACITY.load(Relaxed) / SMALL_SHARE;
            if is_short() && TOTAL.held_by(owner).0 + more > share {
                return false;
            }
            let permit = self.permit.get_or_insert_with(|| TOTAL.empty_permit(owner));
            // So that its owner loses a copy before a request.
            permit.set_idle(true);
            if !permit.grow(more) {
                return false;
            }
        }
        true
    }
}

fn free_when_revoked(kept: Weak<Mutex<Option<Kept>>>) -> impl Future<Output = ()> {
    poll_fn(move |cx| {
        let Some(kept) = kept.upgrade() else { return Poll::Ready(()) };
        let mut kept = kept.lock();
        if let Some(Kept { permit: Some(permit), .. }) = &*kept {
            ready!(permit.poll_revoked(cx));
        }
        *kept = None;
        Poll::Ready(())
    })
}
