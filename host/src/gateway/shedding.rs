//! Load shedding: an overloaded worker refuses new requests, so that the others stay fast.
//!
//! A worker sheds load when requests wait in its queue for more than `server.limits.backlog` of
//! other work. It samples one request in `ARRIVALS_PER_SAMPLE`, and adds up the CPU time that the
//! thread spends on others while that request is ready to run. A sample over the limit raises a
//! counter, and any other lowers it. While the counter is at `LATE_SAMPLES`, nine in ten requests
//! get 503. The counter is reset when the worker goes idle. CPU time is used because the wall clock
//! would also count a pause of the whole machine, which shedding cannot help.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::FutureExt;

use crate::runtime::batching;
use crate::runtime::per_worker::thread_cpu_time;
use crate::telemetry::log;

const ARRIVALS_PER_SAMPLE: usize = 64;
/// Shedding starts only after this many late samples, so that a short burst does not trigger it.
const LATE_SAMPLES: u8 = 3;
/// One request in this many is still served. Clients that retry at once keep the queue long however
/// many are refused, and must not be locked out.
const SERVED_ONE_IN: u8 = 10;
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

thread_local! {
    /// Requests since the last one that was sampled.
    static ARRIVALS: Cell<usize> = const { Cell::new(0) };
    /// Late samples minus timely ones, from 0 to `LATE_SAMPLES`.
    static LATE: Cell<u8> = const { Cell::new(0) };
    /// The thread's CPU time when a sample last counted.
    static LAST_COUNTED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static LAST_WARNING: Cell<Option<Instant>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Decision {
    Serve,
    /// Serve it, and pass its request hooks to `sample`.
    Sample,
    Shed,
}

/// Counts a new request, and decides what becomes of it.
pub(super) fn decide(limit: Duration) -> Decision {
    let is_overloaded = LATE.get() == LATE_SAMPLES;
    if is_overloaded && fastrand::u8(..SERVED_ONE_IN) != 0 {
        warn(limit);
        return Decision::Shed;
    }
    // Under overload all that are served are sampled, so that shedding stops promptly.
    if is_overloaded || ARRIVALS.replace(ARRIVALS.get() + 1) >= ARRIVALS_PER_SAMPLE {
        ARRIVALS.set(0);
        return Decision::Sample;
    }
    Decision::Serve
}

/// Resets the counters. Called when the worker goes idle.
pub(crate) fn reset() {
    ARRIVALS.set(0);
    LATE.set(0);
}

/// Runs `hooks`, and measures their time in the queue. A wait for anything else, such as Redis or
/// a timer, does not count.
pub(super) async fn sample(mut hooks: impl Future<Output = ()> + Unpin, limit: Duration) {
    let began = thread_cpu_time();
    let (mut waited, mut queued_at) = (Duration::ZERO, None);
    poll_fn(|cx| {
        waited += queued_at.take().map_or(Duration::ZERO, cpu_time_since);
        let mut poll = Poll::Pending;
        if batching::has_yielded(|| poll = hooks.poll_unpin(cx)) {
            queued_at = Some(thread_cpu_time());
        }
        poll
    })
    .await;
    // The request also waited before it was read, which it cannot have seen. A new task starts at
    // the back of the queue, so its wait stands in for that one.
    let queued_at = thread_cpu_time();
    tokio::spawn(async move { count(began, waited + cpu_time_since(queued_at) > limit) });
}

fn cpu_time_since(start: Duration) -> Duration {
    thread_cpu_time().saturating_sub(start)
}

fn count(began: Duration, is_late: bool) {
    // Samples that overlap saw the same queue, and count as one.
    if began >= LAST_COUNTED.get() {
        LAST_COUNTED.set(thread_cpu_time());
        LATE.set(match is_late {
            true => (LATE.get() + 1).min(LATE_SAMPLES),
            false => LATE.get().saturating_sub(1),
        });
    }
}

#[cold]
fn warn(limit: Duration) {
    if LAST_WARNING.get().is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
        LAST_WARNING.set(Some(Instant::now()));
        let cause = format!(
            "over {} ms of work wait for a worker (server.limits.backlog); add cores or gateways",
            limit.as_millis()
        );
        log!(Warn, "requests are refused", cause = cause);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_millis(20);

    /// Queues another request's work, which takes a quarter of the limit.
    fn other_work() -> tokio::task::JoinHandle<()> {
        tokio::spawn(async {
            let start = thread_cpu_time();
            while cpu_time_since(start) < LIMIT / 4 {}
        })
    }

    async fn is_late(hooks: impl Future<Output = ()>) -> bool {
        reset();
        sample(Box::pin(hooks), LIMIT).await;
        tokio::spawn(async {}).await.unwrap();
        LATE.get() == 1
    }

    async fn yields(times: usize) {
        (0..2).for_each(|_| batching::count_arrival());
        for _ in 0..times {
            other_work();
            batching::yield_to_batch().await;
        }
    }

    #[tokio::test]
    async fn all_of_a_requests_time_in_the_queue_counts_and_no_other_wait() {
        let samples = tokio::spawn(async {
            let waits_for_a_service = async {
                for _ in 0..5 {
                    other_work().await.unwrap();
                }
            };
            [is_late(yields(1)).await, is_late(yields(5)).await, is_late(waits_for_a_service).await]
        });
        assert_eq!(samples.await.unwrap(), [false, true, false]);
    }
}
