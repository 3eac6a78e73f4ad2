//! Request batching: a busy worker runs its requests through each stage together.
//!
//! The code for one request, with its filters and system calls, is larger than a core's caches.
//! Requests that run start to finish, one after another, each find the caches cold. So a request
//! calls `yield_to_batch` before a plugin's hook and around its upstream call, which moves its task
//! to the back of the worker's queue. The other ready requests then reach the same point, and all
//! run the next stage back to back with warm caches. If only one request or response has arrived
//! since the worker was last idle, the call does nothing, so light traffic is not delayed.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;

thread_local! {
    /// Requests and responses that have come since the worker last ran out of work.
    static ARRIVALS: Cell<usize> = const { Cell::new(0) };
    static HAS_YIELDED: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn count_arrival() {
    ARRIVALS.set(ARRIVALS.get().saturating_add(1));
}

/// Resets the arrival count. Called when the worker goes idle.
pub(crate) fn reset() {
    ARRIVALS.set(0);
}

/// Yields once to the other ready tasks, unless this request is the only recent arrival.
pub(crate) fn yield_to_batch() -> impl Future<Output = ()> {
    let mut must_yield = ARRIVALS.get() > 1;
    // tokio's `yield_now` would also ask the kernel for new events each time.
    poll_fn(move |cx| {
        if !std::mem::take(&mut must_yield) {
            return Poll::Ready(());
        }
        HAS_YIELDED.set(true);
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

/// Calls `poll`, and returns whether it stopped in `yield_to_batch`. If so, the task is already
/// back in the queue, and waits for nothing but the worker.
pub(crate) fn has_yielded(poll: impl FnOnce()) -> bool {
    HAS_YIELDED.set(false);
    poll();
    HAS_YIELDED.get()
}
