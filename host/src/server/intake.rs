//! Has a busy worker read its HTTP/1.1 requests a few at a time.
//!
//! The data of a large batch (see `batching`) does not fit a core's caches, and is fetched anew at
//! each stage. So past `BATCH` new requests, a connection waits unread. The next few are let in when
//! the worker has run out of work, and has taken the upstreams' answers. Shedding cannot see an
//! unread request, so the wait is short, and there is none while the worker has several clients.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use crate::gateway::shedding;

const BATCH: usize = 16;
const LONGEST_WAIT: Duration = Duration::from_millis(10);

thread_local! {
    /// The connections that were let in since the worker last ran out of work.
    static LET_IN: Cell<usize> = const { Cell::new(0) };
    /// With when each began to wait. A task empties it whenever it has an entry.
    static WAITING: RefCell<VecDeque<(Instant, Waker)>> = const { RefCell::new(VecDeque::new()) };
}

/// A connection's turn to read its next request.
#[derive(Default)]
pub(super) struct Turn {
    has_waited: bool,
}

impl Turn {
    /// Called when a connection without a request is woken.
    pub(super) fn poll(&mut self, cx: &Context<'_>) -> Poll<()> {
        if std::mem::take(&mut self.has_waited) {
            return Poll::Ready(());
        }
        if LET_IN.get() < BATCH || shedding::needs_to_see_requests() {
            LET_IN.set(LET_IN.get().saturating_add(1));
            return Poll::Ready(());
        }
        self.has_waited = true;
        WAITING.with_borrow_mut(|waiting| {
            if waiting.is_empty() {
                tokio::spawn(let_in());
            }
            waiting.push_back((Instant::now(), cx.waker().clone()));
        });
        Poll::Pending
    }
}

/// Called when the worker goes idle.
pub(super) fn reset() {
    LET_IN.set(0);
}

async fn let_in() {
    while !WAITING.with_borrow(VecDeque::is_empty) {
        // This returns once the other tasks have run, and the worker has looked at its sockets.
        tokio::task::yield_now().await;
        WAITING.with_borrow_mut(|waiting| {
            let now = Instant::now();
            let overdue = waiting.partition_point(|(since, _)| now - *since > LONGEST_WAIT);
            let count = overdue.max(BATCH).min(waiting.len());
            waiting.drain(..count).for_each(|(_, waker)| waker.wake());
            LET_IN.set(count);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::sync::Arc;

    use parking_lot::Mutex;

    use super::*;

    /// Wakes `count` connections at once. Gives their numbers in the order in which they were let
    /// in, and for each how many had been let in when its request ended.
    async fn burst(count: usize, first_takes: Duration) -> (Vec<usize>, Vec<usize>) {
        let order = Arc::new(Mutex::new(Vec::new()));
        let connection = |number| {
            let (order, mut turn) = (order.clone(), Turn::default());
            tokio::spawn(async move {
                poll_fn(|cx| turn.poll(cx)).await;
                order.lock().push(number);
                tokio::spawn(async {}).await.unwrap();
                if number == 0 {
                    std::thread::sleep(first_takes);
                }
                order.lock().len()
            })
        };
        let begun = futures_util::future::try_join_all((0..count).map(connection)).await.unwrap();
        (order.lock().clone(), begun)
    }

    #[tokio::test]
    async fn a_burst_is_let_in_in_order_and_its_first_batch_runs_alone() {
        let (order, begun) = burst(BATCH + 4, Duration::ZERO).await;
        assert_eq!(order, Vec::from_iter(0..BATCH + 4));
        assert_eq!(begun[..BATCH], [BATCH; BATCH]);
    }

    #[tokio::test]
    async fn all_that_have_waited_too_long_are_let_in_together() {
        let (_, begun) = burst(3 * BATCH, 2 * LONGEST_WAIT).await;
        assert_eq!(begun[BATCH..], [3 * BATCH; 2 * BATCH]);
    }
}
