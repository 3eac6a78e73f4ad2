//! The places of the calls that wait, for one plugin on one worker: `limits.instances`.
//!
//! Nobody knows before a hook runs whether it will wait. So a call starts without a place, and takes
//! one when it first waits. If none is free, it queues with its instance, and holds one of a few
//! *spare* permits for that. Further calls like it then queue before they start, when they cost no
//! instance. All other calls still start at once, and so does every call that the queue has failed:
//! it is refused only if it turns out to wait. While the queue times out, no call waits in it to start.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::runtime::fair_share::{FairLimit, FairQueue, Owner, Permit};

/// For this long after a call has timed out in the queue, the queue counts as stuck.
const STUCK_FOR: Duration = Duration::from_secs(2);

/// How calls queue for a place.
#[derive(Clone, Copy)]
pub(super) struct QueueRules {
    pub(super) most_waiting: usize,
    pub(super) longest_wait: Duration,
    /// Whether a lighter client may take the place of a call that has one.
    pub(super) is_revocable: bool,
}

pub(super) struct Places {
    queue: FairQueue,
    rules: QueueRules,
    /// For calls that have begun, and have no place.
    spare: FairLimit,
    spare_count: usize,
    tickets: AtomicUsize,
    last_timeout: Mutex<Option<Instant>>,
}

/// One call's claim to a place.
pub(super) struct Ticket<'a> {
    pub(super) owner: Owner,
    places: &'a Places,
    place: Option<Permit>,
    spare: Option<Permit>,
    /// False once the queue has failed this call.
    may_queue: bool,
    queueing: Option<BoxFuture<'a, Option<Permit>>>,
}

impl Places {
    pub(super) fn new(count: usize, rules: QueueRules) -> Self {
        let spare_count = (count / 4).clamp(8, 64);
        Self {
            queue: FairQueue::new(count, rules.most_waiting, rules.longest_wait),
            rules,
            spare: FairLimit::new(spare_count),
            spare_count,
            tickets: AtomicUsize::new(0),
            last_timeout: Mutex::default(),
        }
    }

    /// If so, a call needs no ticket until it waits.
    pub(super) fn are_unused(&self) -> bool {
        self.tickets.load(Relaxed) == 0
    }

    pub(super) fn ticket(&self, owner: Owner) -> Box<Ticket<'_>> {
        self.tickets.fetch_add(1, Relaxed);
        let (place, spare, queueing) = (None, None, None);
        Box::new(Ticket { owner, places: self, place, spare, may_queue: true, queueing })
    }

    async fn wait(&self, owner: Owner) -> Option<Permit> {
        let began = Instant::now();
        let place = self.queue.acquire(owner).await;
        if place.is_none() && began.elapsed() >= self.rules.longest_wait {
            *self.last_timeout.lock() = Some(Instant::now());
        }
        self.protect(place)
    }

    fn protect(&self, permit: Option<Permit>) -> Option<Permit> {
        permit.inspect(|permit| {
            if !self.rules.is_revocable {
                permit.set_revocable(false);
            }
        })
    }

    /// Whether calls like this one have begun and found no place. The fewer spare permits are left,
    /// the less alike they need be.
    fn expects_to_queue(&self, owner: Owner, hook_has_queued: bool) -> bool {
        let used = self.spare.used();
        if used >= self.spare_count {
            return true;
        }
        let (by_client, by_route) = self.spare.held_by(owner);
        let is_alike = match used < self.spare_count / 2 {
            true => by_client > 0 && by_route > 0,
            false => by_client > 0 || by_route > 0,
        };
        hook_has_queued && is_alike
    }
}

impl Ticket<'_> {
    pub(super) fn has_place(&self) -> bool {
        self.place.is_some()
    }

    /// Whether the call has begun, and waits without a place.
    pub(super) fn is_queueing(&self) -> bool {
        self.queueing.is_some()
    }

    /// Whether the call must `queue` before it starts. `hook_has_queued` says that this hook of this
    /// filter is known to wait at times.
    pub(super) fn must_queue(&mut self, hook_has_queued: bool) -> bool {
        let places = self.places;
        if self.has_place()
            || !self.may_queue
            || !places.expects_to_queue(self.owner, hook_has_queued)
        {
            return false;
        }
        self.may_queue = places.last_timeout.lock().is_none_or(|at| at.elapsed() > STUCK_FOR);
        self.may_queue
    }

    pub(super) async fn queue(&mut self) {
        self.place = self.places.wait(self.owner).await;
        self.may_queue = false;
    }

    /// Called whenever the running call is pending. It is ready if the call must end. A call that
    /// `is_computing` has only yielded the worker, so a spare permit is enough for it.
    pub(super) fn poll_refused(&mut self, is_computing: bool, cx: &mut Context<'_>) -> Poll<()> {
        if !self.has_place() {
            self.look_for_place(is_computing, cx);
        }
        if self.has_place() {
            self.spare = None;
        }
        match self.place.as_ref().or(self.spare.as_ref()) {
            Some(permit) if self.places.rules.is_revocable => permit.poll_revoked(cx),
            Some(_) => Poll::Pending,
            None => Poll::Ready(()),
        }
    }

    fn look_for_place(&mut self, is_computing: bool, cx: &mut Context<'_>) {
        let (places, owner) = (self.places, self.owner);
        let take_spare = || places.protect(places.spare.acquire(owner, 1));
        if self.may_queue {
            let queueing = self.queueing.get_or_insert_with(|| Box::pin(places.wait(owner)));
            if let Poll::Ready(place) = queueing.as_mut().poll(cx) {
                self.place = place;
            } else {
                self.spare = self.spare.take().or_else(take_spare);
                if self.spare.is_some() {
                    return;
                }
            }
            (self.queueing, self.may_queue) = (None, false);
        }
        if self.has_place() {
            return;
        }
        if is_computing {
            self.spare = self.spare.take().or_else(take_spare);
        } else {
            self.spare = None;
            self.place = places.protect(places.queue.places.acquire(owner, 1));
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.places.tickets.fetch_sub(1, Relaxed);
    }
}
