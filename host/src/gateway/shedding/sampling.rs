//! Measures a request: the CPU time of its hooks, and how long it waits in the worker's queue.
//!
//! A wait is the CPU time that the thread spends on others while the request is ready to run. The wall
//! clock would also count a pause of the whole machine, which shedding cannot help. Reading CPU time
//! costs a system call, so only a worker that has not been idle for many requests takes a sample.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use crate::runtime::batching;
use crate::runtime::per_worker::thread_cpu_time;

const ARRIVALS_PER_SAMPLE: usize = 64;

thread_local! {
    /// Requests since the last sample, or since the worker was last idle.
    static ARRIVALS: Cell<usize> = const { Cell::new(0) };
    /// When a task was queued that has not run yet.
    static MARKER_QUEUED_AT: Cell<Option<Duration>> = const { Cell::new(None) };
}

/// Counts a new request, and tells whether to sample it.
pub(super) fn is_due() -> bool {
    let is_due = ARRIVALS.get() >= ARRIVALS_PER_SAMPLE;
    ARRIVALS.set(if is_due { 0 } else { ARRIVALS.get() + 1 });
    is_due
}

/// Called when the worker goes idle.
pub(crate) fn reset() {
    ARRIVALS.set(0);
}

/// Runs `hooks`, and gives their time in the queue. A wait for anything else, such as Redis or a
/// timer, does not count. `charge` gets their own CPU time, even if the client leaves meanwhile.
pub(super) async fn measure(
    hooks: impl Future<Output = ()>,
    charge: impl FnOnce(Duration),
) -> Duration {
    let mut hooks = pin!(hooks);
    let mut used = scopeguard::guard(Duration::ZERO, charge);
    let (mut waited, mut queued_at) = (Duration::ZERO, None);
    poll_fn(|cx| {
        let (resumed, mut poll) = (thread_cpu_time(), Poll::Pending);
        waited += resumed.saturating_sub(queued_at.unwrap_or(resumed));
        let has_yielded = batching::has_yielded(|| poll = hooks.as_mut().poll(cx));
        let paused = thread_cpu_time();
        *used += paused.saturating_sub(resumed);
        queued_at = has_yielded.then_some(paused);
        poll
    })
    .await;
    waited
}

/// The least that the current pass of the queue has taken. This shows a burst while it still arrives,
/// and not only when one of its requests is through.
pub(super) fn current_pass() -> Duration {
    let now = thread_cpu_time();
    let queued_at = MARKER_QUEUED_AT.get().unwrap_or_else(|| {
        MARKER_QUEUED_AT.set(Some(now));
        tokio::spawn(async { MARKER_QUEUED_AT.set(None) });
        now
    });
    now - queued_at
}

/// A request also waits before it is read, which it cannot have seen. A new task starts at the back
/// of the queue, so its wait stands in for that one. `then` gets the sum.
pub(super) fn add_a_pass(waited: Duration, then: impl FnOnce(Duration) + Send + 'static) {
    let queued_at = thread_cpu_time();
    tokio::spawn(async move { then(waited + thread_cpu_time().saturating_sub(queued_at)) });
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORK: Duration = Duration::from_millis(10);

    fn work() {
        let end = thread_cpu_time() + WORK;
        while thread_cpu_time() < end {}
    }

    /// The hooks' own time and their wait, in units of `WORK`.
    async fn measured(hooks: impl Future<Output = ()>) -> [u128; 2] {
        let mut used = Duration::ZERO;
        let waited = measure(hooks, |time| used = time).await;
        [used, waited].map(|time| time.as_micros() / WORK.as_micros())
    }

    #[tokio::test]
    async fn all_of_a_requests_time_in_the_queue_counts_and_no_other_wait() {
        let yields = async {
            (0..2).for_each(|_| batching::count_arrival());
            work();
            for _ in 0..3 {
                tokio::spawn(async { work() });
                batching::yield_to_batch().await;
            }
        };
        let waits_for_a_service = async { tokio::spawn(async { work() }).await.unwrap() };
        let samples =
            tokio::spawn(async { [measured(yields).await, measured(waits_for_a_service).await] });
        assert_eq!(samples.await.unwrap(), [[1, 3], [0, 0]]);
    }
}
