//! One worker's pool of instances of one plugin.
//!
//! An instance runs one call at a time. A call takes the most recently used idle instance, or makes
//! a new one, and returns it afterwards. There are three concurrency limits: one for request and
//! response hooks, one for `on-complete`, and one for `on-body`. A call that finds its limit reached
//! waits in a bounded queue, and fails as unavailable if the queue is full or the wait is too long.
//! Most hooks finish without waiting, and so never take a permit.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{AcquireError, OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use super::fault::Fault;
use super::instance::MAX_FILTERS;
use super::serving::Serving;
use crate::chain::Hook;
use crate::config::PluginLimits;
use crate::exchange::Kind;
use crate::runtime::idle_stack::IdleStack;
use crate::telemetry::metrics::Cause;

/// The most callers that may wait for a permit, and the longest that each may wait.
type Queue = (usize, Duration);

const SHORT_QUEUE: Queue = (1024, Duration::from_secs(1));
/// For `on-complete`. No client waits for it, and dropping it could lose a charge or a log line.
const LONG_QUEUE: Queue = (16_384, Duration::from_secs(60));

pub(super) struct Pool {
    pub(super) idle: IdleStack<Box<Serving>>,
    max_idle: usize,
    calls: ConcurrencyLimit,
    /// Separate from `calls`, so that new requests cannot starve the completion of old ones.
    completions: ConcurrencyLimit,
    pub(super) streams: ConcurrencyLimit,
    pub(super) peak_memory: AtomicUsize,
}

/// A concurrency limit with a bounded wait queue.
pub(super) struct ConcurrencyLimit {
    permits: Arc<Semaphore>,
    waiting: AtomicUsize,
    queue: Queue,
    key: &'static str,
}

impl Pool {
    pub(super) fn new(limits: &PluginLimits) -> Self {
        Self {
            idle: IdleStack::default(),
            max_idle: limits.instances,
            calls: ConcurrencyLimit::new(limits.instances, SHORT_QUEUE, "limits.instances"),
            completions: ConcurrencyLimit::new(limits.instances, LONG_QUEUE, "limits.instances"),
            streams: ConcurrencyLimit::new(limits.streams, SHORT_QUEUE, "limits.streams"),
            peak_memory: AtomicUsize::new(0),
        }
    }

    pub(super) fn limit(&self, hook: Hook) -> &ConcurrencyLimit {
        match hook {
            Hook::Request | Hook::Response => &self.calls,
            Hook::Complete => &self.completions,
        }
    }

    /// Keeps an instance for the next call, unless it is due for recycling.
    pub(super) fn put_back(&self, serving: Box<Serving>) {
        if serving.footprint.bytes > self.peak_memory.load(Relaxed) {
            self.peak_memory.store(serving.footprint.bytes, Relaxed);
        }
        if !serving.footprint.is_due_for_recycling && serving.filters.len() <= MAX_FILTERS {
            self.idle.push(serving, self.max_idle);
        }
    }
}

impl ConcurrencyLimit {
    fn new(permits: usize, queue: Queue, key: &'static str) -> Self {
        let permits = Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)));
        Self { permits, waiting: AtomicUsize::new(0), queue, key }
    }

    pub(super) fn has_room(&self) -> bool {
        self.permits.available_permits() > 0
    }

    /// Runs a call, and takes a permit only if it has to wait. Until then nothing else runs on this
    /// worker, so the permit that `has_room` saw is still free.
    pub(super) fn hold<'a, F: Future + Unpin>(
        &'a self,
        mut permit: Option<SemaphorePermit<'a>>,
        mut call: F,
    ) -> impl Future<Output = F::Output> {
        poll_fn(move |cx| {
            let polled = Pin::new(&mut call).poll(cx);
            if polled.is_pending() && permit.is_none() {
                permit = self.permits.try_acquire().ok();
            }
            polled
        })
    }

    pub(super) async fn acquire(&self) -> Result<SemaphorePermit<'_>, Fault> {
        self.wait(self.permits.acquire()).await
    }

    /// Like `acquire`, but the permit can move to another task.
    pub(super) async fn acquire_owned(&self) -> Result<OwnedSemaphorePermit, Fault> {
        match self.permits.clone().try_acquire_owned() {
            Ok(permit) => Ok(permit),
            Err(_) => Box::pin(self.wait(self.permits.clone().acquire_owned())).await,
        }
    }

    async fn wait<P>(
        &self,
        permit: impl Future<Output = Result<P, AcquireError>>,
    ) -> Result<P, Fault> {
        let (most_waiting, longest_wait) = self.queue;
        let ahead = self.waiting.fetch_add(1, Relaxed);
        scopeguard::defer! { self.waiting.fetch_sub(1, Relaxed); }
        let permit = tokio::time::timeout(longest_wait, permit);
        if ahead < most_waiting
            && let Ok(Ok(permit)) = permit.await
        {
            return Ok(permit);
        }
        let text = format!("all its instances are busy ({})", self.key);
        Err(Fault::new(Cause::Busy, Kind::Unavailable, text))
    }
}
