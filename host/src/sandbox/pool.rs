//! One worker's pool of instances of one plugin.
//!
//! An instance runs one call at a time. A call takes the most recently used idle instance that has
//! configured its filter, and returns it afterwards. Starting an instance or configuring a filter can
//! cost as much as thousands of calls, so only a few calls do that at once. The others wait for their
//! turn or for an instance that is returned, whichever comes first.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Notify;

use super::fault::{Busy, Fault};
use super::host::Phase;
use super::instance::{Configured, MAX_FILTERS};
use super::places::{Places, QueueRules};
use super::serving::Serving;
use crate::config::PluginLimits;
use crate::runtime::fair_share::{FairQueue, Owner, Permit};
use crate::runtime::idle_stack::IdleStack;

const SHORT_QUEUE: QueueRules =
    QueueRules { most_waiting: 1024, longest_wait: Duration::from_secs(1), is_revocable: true };
/// For `on-complete` and timers. No client waits for it, and ending it could lose a charge or a log line.
const LONG_QUEUE: QueueRules =
    QueueRules { most_waiting: 16_384, longest_wait: Duration::from_secs(60), is_revocable: false };

/// More than one, so that a filter that is slow to configure does not hold up all others.
const STARTS_AT_ONCE: usize = 2;
const LONGEST_WAIT_TO_START: Duration = Duration::from_secs(10);

/// An instance, and a filter that is configured in it.
pub(super) type Ready = (Box<Serving>, Configured);

pub(super) enum Available {
    Idle(Ready),
    /// The call may start an instance, or configure its filter in one, while it holds this.
    Turn(Permit),
}

pub(super) struct Pool {
    pub(super) idle: IdleStack<Box<Serving>>,
    max_idle: usize,
    calls: Places,
    /// Separate from `calls`, so that new requests cannot starve the completion of old ones.
    completions: Places,
    pub(super) streams: FairQueue,
    starts: FairQueue,
    /// The calls that wait for an instance.
    wanting: AtomicUsize,
    returned: Notify,
    /// Each instance that has been idle here holds a clone, so this counts those that are alive.
    members: Arc<()>,
    pub(super) peak_memory: AtomicUsize,
}

impl Pool {
    pub(super) fn new(limits: &PluginLimits) -> Self {
        let QueueRules { most_waiting, longest_wait, .. } = SHORT_QUEUE;
        Self {
            idle: IdleStack::default(),
            max_idle: limits.instances,
            calls: Places::new(limits.instances, SHORT_QUEUE),
            completions: Places::new(limits.instances, LONG_QUEUE),
            streams: FairQueue::new(limits.streams, most_waiting, longest_wait),
            starts: FairQueue::new(STARTS_AT_ONCE, LONG_QUEUE.most_waiting, LONGEST_WAIT_TO_START),
            wanting: AtomicUsize::new(0),
            returned: Notify::new(),
            members: Arc::default(),
            peak_memory: AtomicUsize::new(0),
        }
    }

    pub(super) fn places(&self, phase: Phase) -> &Places {
        if phase.has_waiting_client() { &self.calls } else { &self.completions }
    }

    /// An idle instance that has configured the filter with this number.
    pub(super) fn take(&self, number: usize) -> Option<Ready> {
        let mut filter = None;
        let instance = self.idle.take_newest(|idle| {
            filter = idle.filters.get(&number).copied();
            filter.is_some()
        });
        instance.zip(filter)
    }

    pub(super) async fn take_or_wait(
        &self,
        number: usize,
        owner: Owner,
        patience: Duration,
    ) -> Result<Available, Fault> {
        self.wanting.fetch_add(1, Relaxed);
        scopeguard::defer! { self.wanting.fetch_sub(1, Relaxed); }
        let mut queueing = pin!(async {
            if !patience.is_zero() && Arc::strong_count(&self.members) > 1 + self.idle.len() {
                tokio::time::sleep(patience).await;
            }
            self.starts.acquire(owner).await
        });
        loop {
            if let Some(ready) = self.take(number) {
                return Ok(Available::Idle(ready));
            }
            let turn = tokio::select! {
                biased;
                turn = &mut queueing => turn.inspect(|turn| turn.set_revocable(false)),
                () = self.returned.notified() => continue,
            };
            let available = self.take(number).map(Available::Idle).or(turn.map(Available::Turn));
            return available.ok_or_else(|| Busy::Starts.into());
        }
    }

    /// Keeps an instance for the next call, unless it is due for recycling.
    pub(super) fn put_back(&self, mut serving: Box<Serving>) {
        if serving.footprint.bytes > self.peak_memory.load(Relaxed) {
            self.peak_memory.store(serving.footprint.bytes, Relaxed);
        }
        if !serving.footprint.is_due_for_recycling
            && serving.filters.len() <= MAX_FILTERS
            && serving.memory.release()
        {
            serving.membership.get_or_insert_with(|| self.members.clone());
            self.idle.push(serving, self.max_idle);
            if self.wanting.load(Relaxed) > 0 {
                self.returned.notify_one();
            }
        }
    }
}
