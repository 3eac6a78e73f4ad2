//! Advances the engine's epoch, which is what lets a running guest be interrupted.
//!
//! Each tick wakes a thread, which takes a worker's time if they share a core. Nearly all hooks end
//! within microseconds, so ticks are frequent only while some call needs them to be.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

/// The tick while a call computes for long, or has a tight limit.
pub(super) const TICK: Duration = Duration::from_millis(1);
/// The tick while only short calls run.
pub(super) const COARSE_TICK: Duration = Duration::from_millis(5);
/// The tick of an idle gateway. Ticking never stops, so that a guest is still interrupted if a
/// wake-up is missed.
const IDLE_TICK: Duration = Duration::from_millis(100);
/// How long a wish for ticks lasts. A guest whose thread was descheduled also seems to compute for
/// long, so this is short.
const LINGER: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub(super) struct Ticker {
    wanted: Arc<Wanted>,
    thread: Thread,
}

#[derive(Default)]
struct Wanted {
    fine: AtomicBool,
    coarse: AtomicBool,
}

impl Ticker {
    /// The thread ends with the engine.
    pub(super) fn start(engine: &Engine) -> std::io::Result<Self> {
        let (engine, wanted) = (engine.weak(), Arc::<Wanted>::default());
        let seen = wanted.clone();
        let thread = thread::Builder::new().name("epoch".into()).spawn(move || {
            let (mut fine, mut coarse) = (Duration::ZERO, Duration::ZERO);
            while let Some(engine) = engine.upgrade() {
                for (left, is_wanted) in [(&mut fine, &seen.fine), (&mut coarse, &seen.coarse)] {
                    if left.is_zero() && is_wanted.swap(false, Relaxed) {
                        *left = LINGER;
                    }
                }
                let tick = match (fine.is_zero(), coarse.is_zero()) {
                    (false, _) => TICK,
                    (true, false) => COARSE_TICK,
                    (true, true) => IDLE_TICK,
                };
                thread::park_timeout(tick);
                engine.increment_epoch();
                (fine, coarse) = (fine.saturating_sub(tick), coarse.saturating_sub(tick));
            }
        })?;
        Ok(Self { wanted, thread: thread.thread().clone() })
    }

    /// Called whenever a guest is about to run. `finely` asks for `TICK`, and not `COARSE_TICK`.
    pub(super) fn keep_ticking(&self, finely: bool) {
        let wanted = if finely { &self.wanted.fine } else { &self.wanted.coarse };
        if !wanted.load(Relaxed) {
            wanted.store(true, Relaxed);
            self.thread.unpark();
        }
    }
}
