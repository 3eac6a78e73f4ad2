//! Tells a listener's connections that it is closing, or that its rules for clients have changed.

use std::pin::Pin;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::SeqCst};
use std::task::Context;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Serving,
    /// Another process has the listener. An idle HTTP/1.1 connection stays open for now, since closing
    /// it could cross a request on its way.
    HandedOver,
    /// The gateway is stopping. Requests in flight finish, as do those already on their way.
    Draining,
    /// After a reload, no listener admits this client. Requests in flight finish, and new ones are
    /// refused.
    Refusing,
    Cutting,
}

#[derive(Default)]
pub(super) struct Signal {
    stage: AtomicU8,
    /// Incremented whenever the listener's TLS requirements for clients change.
    rules_version: AtomicU32,
    /// How long a connection that a reload shuts out may take to finish.
    pub(super) drain_timeout: Mutex<Duration>,
    changed: Notify,
}

impl Signal {
    pub(super) fn advance(&self, stage: Stage) {
        self.stage.fetch_max(stage as u8, SeqCst);
        self.changed.notify_waiters();
    }

    pub(super) fn announce_new_rules(&self) {
        self.rules_version.fetch_add(1, SeqCst);
        self.changed.notify_waiters();
    }

    pub(super) fn rules_version(&self) -> u32 {
        self.rules_version.load(SeqCst)
    }

    pub(super) fn stage(&self) -> Stage {
        [Stage::Serving, Stage::HandedOver, Stage::Draining, Stage::Refusing, Stage::Cutting]
            [usize::from(self.stage.load(SeqCst))]
    }

    pub(super) fn watch(&self) -> Watch<'_> {
        Watch { signal: self, seen: None, changed: Box::pin(self.changed.notified()) }
    }
}

/// One task's subscription to a `Signal`. Polling `Notified` takes a lock that all workers share,
/// so it is polled once per change and not at every wake-up.
pub(super) struct Watch<'a> {
    signal: &'a Signal,
    seen: Option<(Stage, u32)>,
    changed: Pin<Box<Notified<'a>>>,
}

impl Watch<'_> {
    /// The listener's stage and the version of its rules. The task is woken when either changes.
    pub(super) fn state(&mut self, cx: &mut Context<'_>) -> (Stage, u32) {
        loop {
            let state = (self.signal.stage(), self.signal.rules_version());
            if self.seen.replace(state) == Some(state) {
                return state;
            }
            self.changed.set(self.signal.changed.notified());
            let _ = self.changed.as_mut().poll(cx);
        }
    }
}
