//! Enforces a call's CPU and time limits, and keeps the call from blocking its worker.
//!
//! The ticker advances Wasmtime's epoch, and a running guest then yields in `on_tick`.
//! Each poll of a call is therefore a short slice. `Meter::run` adds up the slices, and
//! fails the call once they exceed the CPU budget or a timer reaches the time budget. A call that
//! has used `SLOW_AFTER` must also wait in the worker's slow queue between slices, so many
//! spinning calls delay other requests no more than one does. For `on-body`, each chunk resets both
//! budgets.

use std::cell::Cell;
use std::future::poll_fn;
use std::mem::replace;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use wasmtime::{AsContext, UpdateDeadline, WasmBacktrace};

use super::fault::{Fault, function_names};
use super::ticker::{COARSE_TICK, TICK, Ticker};
use crate::runtime::deadline::Timer;
use crate::runtime::per_worker::thread_cpu_time;
use crate::telemetry::metrics::ShardCounter;

/// The most that a call's first slice is charged. That slice is timed by the wall clock, which is
/// cheap but includes time when the thread was descheduled.
const LONGEST_FIRST_SLICE: Duration = TICK.saturating_mul(2);
/// A first slice between coarse ticks would be too large a part of a CPU limit below this.
const TIGHT_LIMIT: Duration = COARSE_TICK.saturating_mul(10);
/// A call that has used this much CPU time moves to the slow queue.
const SLOW_AFTER: Duration = TICK.saturating_mul(3);

thread_local! {
    static SLICE: Cell<Option<Slice>> = const { Cell::new(None) };
    /// Where the guest was at its last yield, if it was about to pass its CPU limit.
    static BACKTRACE: Cell<Vec<String>> = const { Cell::new(Vec::new()) };
    /// Whether the last slice ended only to let other tasks run.
    static HAS_YIELDED: Cell<bool> = const { Cell::new(false) };
    /// One slow call runs per iteration of the worker's loop, so other requests wait for one slice,
    /// however many calls are spinning.
    static SLOW_QUEUE: Arc<tokio::sync::Mutex<()>> = Arc::default();
}

/// Of the call that is being polled.
#[derive(Clone, Copy)]
struct Slice {
    resumed: Instant,
    /// The CPU time that it had used by then.
    spent: Duration,
    limit: Duration,
}

#[derive(Clone, Copy)]
pub(super) struct Budget {
    pub(super) cpu: Duration,
    pub(super) time: Duration,
}

/// The progress of an `on-body` call. Each chunk resets its budget.
#[derive(Default)]
pub(super) struct StreamProgress {
    pub(super) chunks: AtomicU64,
    /// Set while the call waits for the sender or receiver. Their timeouts then apply, not the
    /// plugin's.
    pub(super) waiting: AtomicBool,
}

#[derive(Clone, Copy)]
pub(super) struct Meter<'a> {
    pub(super) budget: Budget,
    pub(super) ticker: &'a Ticker,
    pub(super) progress: Option<&'a StreamProgress>,
    /// Nanoseconds of CPU time are added to these.
    pub(super) totals: [Option<&'a ShardCounter>; 3],
}

impl Meter<'_> {
    pub(super) async fn run<T>(
        self,
        mut call: Pin<&mut impl Future<Output = wasmtime::Result<T>>>,
    ) -> Result<T, Fault> {
        let mut spent = Duration::ZERO;
        let (mut chunks, mut waiting) = (0, false);
        // Most calls end in their first slice, and need neither a timer nor the CPU clock.
        let mut timer: Option<Box<Timer>> = None;
        poll_fn(|cx| {
            self.ticker.keep_ticking(self.budget.cpu < TIGHT_LIMIT);
            let resumed = Instant::now();
            SLICE.set(Some(Slice { resumed, spent, limit: self.budget.cpu }));
            HAS_YIELDED.set(false);
            let cpu_before = timer.is_some().then(thread_cpu_time);
            let polled = call.as_mut().poll(cx);
            let slice = match cpu_before {
                Some(before) => thread_cpu_time().saturating_sub(before),
                None => resumed.elapsed().min(LONGEST_FIRST_SLICE),
            };
            self.totals.iter().flatten().for_each(|total| total.add(slice.as_nanos() as u64));
            if let Poll::Ready(result) = polled {
                return Poll::Ready(result.map_err(Fault::from_trap));
            }
            spent += slice;
            if is_computing() {
                self.ticker.keep_ticking(true);
            }
            let timer = timer.get_or_insert_with(|| Box::new(Timer::new(self.budget.time)));
            if let Some(progress) = self.progress {
                let has_progressed = replace(&mut chunks, progress.chunks.load(Relaxed)) != chunks;
                if has_progressed {
                    spent = Duration::ZERO;
                }
                if replace(&mut waiting, progress.waiting.load(Relaxed)) || has_progressed {
                    timer.reset(self.budget.time);
                }
            }
            if spent > self.budget.cpu {
                let backtrace = if is_computing() { BACKTRACE.take() } else { Vec::new() };
                return Poll::Ready(Err(Fault::out_of_cpu(self.budget.cpu).at(backtrace)));
            }
            if waiting {
                return Poll::Pending;
            }
            timer.poll(cx).map(|_| Err(Fault::out_of_time(self.budget.time)))
        })
        .await
    }
}

/// Whether the call that is pending still computes, and waits for nothing but the worker.
pub(super) fn is_computing() -> bool {
    HAS_YIELDED.get()
}

/// Lets the call that is being polled run for another slice before it must yield.
pub(super) fn extend_slice() {
    SLICE.set(SLICE.get().map(|slice| Slice { resumed: Instant::now(), ..slice }));
}

/// Decides whether the running guest continues or yields. Wasmtime calls this at each epoch tick.
pub(super) fn on_tick(store: impl AsContext) -> UpdateDeadline {
    let Some(Slice { resumed, spent, limit }) = SLICE.get() else {
        return UpdateDeadline::Yield(1);
    };
    let running = resumed.elapsed();
    if running < TICK / 2 {
        return UpdateDeadline::Continue(1);
    }
    // Once the guest has yielded, its stack can no longer be walked.
    let may_be_stopped = spent + running + TICK > limit;
    BACKTRACE.set(if may_be_stopped {
        function_names(&WasmBacktrace::capture(store))
    } else {
        Vec::new()
    });
    let queue = (spent >= SLOW_AFTER).then(|| SLOW_QUEUE.with(Arc::clone));
    let mut yielding = Box::pin(async move {
        let _guard = match &queue {
            Some(queue) => Some(queue.lock().await),
            None => None,
        };
        tokio::task::yield_now().await;
    });
    let noting = poll_fn(move |cx| {
        let polled = yielding.as_mut().poll(cx);
        HAS_YIELDED.set(polled.is_pending());
        polled
    });
    UpdateDeadline::YieldCustom(1, Box::pin(noting))
}
