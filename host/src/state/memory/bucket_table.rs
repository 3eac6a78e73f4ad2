//! Buckets by name, with a cheap way to find one that has refilled.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, HashMap};
use std::sync::Arc;

use crate::runtime::fair_share::ClientId;
use crate::state::bucket::Level;

/// How many buckets one search for a refilled one may look at.
const EVICTION_STEPS: usize = 32;

#[derive(Default)]
pub(super) struct BucketTable {
    /// Clients choose the names, so the hasher is the flood-resistant default.
    by_name: HashMap<Arc<[u8]>, Stored>,
    /// Every bucket, ordered by when it was expected to be full. Taking tokens does not update the
    /// heap. `evict` corrects an outdated time when it reaches the top.
    due: BinaryHeap<Reverse<(u64, Arc<[u8]>)>>,
    latest: u64,
}

#[derive(Default)]
pub(super) struct Stored {
    pub(super) level: Level,
    /// Until this time, the level may refuse calls in the place of Redis.
    pub(super) trusted_until: u64,
    /// When a call last came that Redis might decide.
    pub(super) last_asked: u64,
    /// The client that took its place from the reserve. The default is nobody.
    pub(super) charged_to: ClientId,
}

impl BucketTable {
    /// Workers read the clock before they get the lock. Letting time run backwards for a bucket
    /// would refill it twice for the same moment.
    pub(super) fn advance(&mut self, now: u64) -> u64 {
        self.latest = self.latest.max(now);
        self.latest
    }

    pub(super) fn len(&self) -> usize {
        self.by_name.len()
    }

    pub(super) fn get_mut(&mut self, name: &[u8]) -> Option<&mut Stored> {
        self.by_name.get_mut(name)
    }

    /// Adds a bucket that the table does not hold.
    pub(super) fn insert(&mut self, name: &[u8], stored: Stored) {
        let name = Arc::<[u8]>::from(name);
        self.due.push(Reverse((stored.level.full_at(), name.clone())));
        self.by_name.insert(name, stored);
    }

    /// There is nothing to evict before this time.
    pub(super) fn next_due(&self) -> u64 {
        self.due.peek().map_or(u64::MAX, |first| first.0.0)
    }

    /// Drops one bucket that was full by `time`, if it finds one.
    pub(super) fn evict(&mut self, time: u64) -> Option<Stored> {
        for _ in 0..EVICTION_STEPS {
            let Some(mut first) = self.due.peek_mut().filter(|first| first.0.0 <= time) else {
                break;
            };
            let full_at = self.by_name.get(&first.0.1).map_or(0, |it| it.level.full_at());
            if full_at <= time {
                return self.by_name.remove(&PeekMut::pop(first).0.1);
            }
            first.0.0 = full_at;
        }
        None
    }
}
