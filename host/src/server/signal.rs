//! Tells a listener's connections that it is closing.

use std::pin::Pin;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::Context;

use tokio::sync::Notify;
use tokio::sync::futures::Notified;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Serving,
    /// Requests in flight finish, and no more are taken.
    Draining,
    Cutting,
}

#[derive(Default)]
pub(super) struct Signal {
    stage: AtomicU8,
    changed: Notify,
}

impl Signal {
    pub(super) fn advance(&self, stage: Stage) {
        self.stage.fetch_max(stage as u8, Ordering::SeqCst);
        self.changed.notify_waiters();
    }

    fn stage(&self) -> Stage {
        [Stage::Serving, Stage::Draining, Stage::Cutting]
            [usize::from(self.stage.load(Ordering::SeqCst))]
    }

    pub(super) fn watch(&self) -> Watch<'_> {
        Watch { signal: self, seen: None, changed: Box::pin(self.changed.notified()) }
    }
}

/// For one task. Polling `Notified` takes a lock that all workers share, so it is polled once for
/// each stage and not at every wake-up.
pub(super) struct Watch<'a> {
    signal: &'a Signal,
    seen: Option<Stage>,
    changed: Pin<Box<Notified<'a>>>,
}

impl Watch<'_> {
    /// The task is woken when the stage changes.
    pub(super) fn stage(&mut self, cx: &mut Context<'_>) -> Stage {
        loop {
            let stage = self.signal.stage();
            if self.seen.replace(stage) == Some(stage) {
                return stage;
            }
            self.changed.set(self.signal.changed.notified());
            let _ = self.changed.as_mut().poll(cx);
        }
    }
}
