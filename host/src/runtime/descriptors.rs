//! The process's file descriptors, shared fairly by clients' and upstreams' connections.
//!
//! Each connection holds a `Descriptor`. One that is charged counts against its owner, and can be
//! revoked. A pooled upstream connection is charged to nobody, and stays so through a quick request
//! while descriptors are plenty, so that such a request takes no lock. When none is free, an idle
//! pooled connection is closed, and failing that a descriptor of the heaviest client is revoked. An
//! eighth of the descriptors is kept out of this, for the admin listener, refusals, reloads and the
//! gateway's own calls.

use std::collections::VecDeque;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Weak};
use std::task::{Context, Poll};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use super::fair_share::{ClientId, FairLimit, Owner, Permit};

/// What an operator can do about a shortage.
pub(crate) const ADVICE: &str = "raise the hard limit (ulimit -Hn, or LimitNOFILE in systemd)";

/// Fixed at its first use, which comes after the limit is raised and the workers are started.
pub(crate) static BUDGET: LazyLock<Budget> = LazyLock::new(Budget::measure);
static SHARED: LazyLock<FairLimit> = LazyLock::new(|| FairLimit::new(BUDGET.shared));
static NOBODY: LazyLock<Owner> = LazyLock::new(|| Owner::new("(pool)", ClientId::of_caller(())));
static OPEN: AtomicUsize = AtomicUsize::new(0);
/// The pools that may have an idle connection.
static POOLS: Mutex<VecDeque<Weak<dyn Pool>>> = Mutex::new(VecDeque::new());

/// How the descriptors that were free at the start are divided.
pub(crate) struct Budget {
    /// The process's limit.
    pub(crate) limit: usize,
    /// For clients' and upstreams' connections together.
    shared: usize,
    /// The most of `shared` that clients' connections may take.
    pub(crate) clients: usize,
    /// A quarter of what is kept back. The admin listener, refusals, revoked connections that are
    /// still closing, and all other uses each have this many.
    pub(crate) spare: usize,
}

/// The right to keep one connection open.
pub(crate) struct Descriptor {
    permit: Permit,
    is_charged: bool,
}

/// Keeps connections open that nobody is using.
pub(crate) trait Pool: Send + Sync {
    /// Returns false if none is idle.
    fn close_one_idle(&self) -> bool;
    /// Set while the pool is in the list of those that may have an idle connection.
    fn is_listed(&self) -> &AtomicBool;
}

impl Budget {
    fn measure() -> Self {
        let limit = getrlimit(Resource::Nofile).current.and_then(|it| usize::try_from(it).ok());
        let limit = limit.unwrap_or(usize::MAX);
        // A new descriptor gets the lowest free number, which shows how many are in use.
        let in_use = std::io::pipe().map_or(0, |(_, second)| second.as_raw_fd().unsigned_abs());
        let free = limit.saturating_sub(in_use as usize);
        Self { limit, shared: free - free / 8, clients: free / 4 * 3, spare: (free / 32).max(1) }
    }
}

/// Whether so many are in use that every request must be charged for its connection.
pub(crate) fn are_scarce() -> bool {
    OPEN.load(Relaxed) > BUDGET.shared / 4 * 3
}

/// To be called after a connection has become idle in `pool`.
pub(crate) fn note_idle(pool: &Arc<impl Pool + 'static>) {
    if !pool.is_listed().load(SeqCst) {
        list(pool.clone());
    }
}

fn list(pool: Arc<dyn Pool>) {
    if pool.is_listed().swap(true, SeqCst) {
        return;
    }
    let mut pools = POOLS.lock();
    if pools.len() == pools.capacity() {
        pools.retain(|pool| pool.strong_count() > 0);
    }
    pools.push_back(Arc::downgrade(&pool));
}

/// The pools take turns. Returns false if none has an idle connection.
fn close_one_idle() -> bool {
    let next = || POOLS.lock().pop_front();
    for pool in std::iter::from_fn(next).filter_map(|pool| pool.upgrade()) {
        // Cleared first, so that a connection that becomes idle meanwhile lists the pool again.
        pool.is_listed().store(false, SeqCst);
        if pool.close_one_idle() {
            list(pool);
            return true;
        }
    }
    false
}

impl Descriptor {
    /// None if there is none to spare, and nobody holds more than `owner` would.
    pub(crate) async fn acquire(owner: Owner) -> Option<Self> {
        let permit = SHARED.empty_permit(owner);
        while !permit.grow_if_free(1) {
            if !close_one_idle() {
                SHARED.wait_for_revoked(BUDGET.spare).await;
                permit.grow(1).then_some(())?;
                break;
            }
        }
        OPEN.fetch_add(1, Relaxed);
        Some(Self { permit, is_charged: true })
    }

    pub(crate) fn permit(&self) -> &Permit {
        &self.permit
    }

    pub(crate) fn is_charged(&self) -> bool {
        self.is_charged
    }

    /// From now on the holder must poll `poll_revoked`.
    pub(crate) fn charge(&mut self, owner: Owner) {
        if !std::mem::replace(&mut self.is_charged, true) {
            self.permit.set_owner(owner);
            self.permit.set_revocable(true);
        }
    }

    /// Charges it to nobody. Returns false if it was revoked first, so the connection must close.
    #[must_use]
    pub(crate) fn discharge(&mut self) -> bool {
        if !self.is_charged {
            return true;
        }
        self.permit.set_revocable(false);
        self.permit.set_owner(*NOBODY);
        self.is_charged = self.permit.is_revoked();
        !self.is_charged
    }

    pub(crate) fn poll_revoked(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_charged { self.permit.poll_revoked(cx) } else { Poll::Pending }
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}
