//! Places that a request may wait for.

use std::future::poll_fn;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{FairLimit, Owner, Permit};

/// How long a request waits for its turn before it takes a heavier holder's place. Places that are
/// in ordinary use come free sooner, and then nobody is refused.
const PATIENCE: Duration = Duration::from_millis(20);

/// A number of places, and a bounded queue for them in which clients take turns.
pub(crate) struct FairQueue {
    pub(crate) places: FairLimit,
    waiters: FairLimit,
    longest_wait: Duration,
}

impl FairQueue {
    pub(crate) fn new(places: usize, most_waiting: usize, longest_wait: Duration) -> Self {
        Self { places: FairLimit::new(places), waiters: FairLimit::new(most_waiting), longest_wait }
    }

    /// One place. `None` means that the wait was too long, or that the queue is full and this owner
    /// has most of it.
    pub(crate) async fn acquire(&self, owner: Owner) -> Option<Permit> {
        let place = self.places.empty_permit(owner);
        if place.grow_if_free(1) {
            return Some(place);
        }
        let waiter = self.waiters.acquire(owner, 1)?;
        let (deadline, mut pause) = (Instant::now() + self.longest_wait, PATIENCE);
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            tokio::select! {
                biased;
                () = poll_fn(|cx| place.poll_turn(cx)) => return Some(place),
                () = waiter.revoked() => return None,
                () = std::future::ready(()), if left.is_zero() => return None,
                () = sleep(pause.min(left)) => place.preempt(),
            }
            pause = pause.saturating_mul(2);
        }
    }
}
