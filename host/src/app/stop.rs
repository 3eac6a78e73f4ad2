//! The two ways in which a gateway ends: it is told to stop, or a new process has taken over.
//!
//! In both, another `signal` skips the current wait.

use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::timeout;

use super::App;
use crate::admin::{Successor, UpgradeAnswer};
use crate::telemetry::log;

/// After an upgrade, a connection that has been idle this long is closed.
const HANDOVER_GRACE: Duration = Duration::from_secs(5);

impl App {
    /// The admin listener stays up throughout.
    pub(super) async fn stop(mut self, mut signal: impl AsyncFnMut()) {
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        self.process.state.readiness.set(false);
        self.stop_following();
        let generation = self.server.generation();
        let drain_delay = generation.server.drain_delay;
        log!(Info, "stopping", delay = format!("{}s", drain_delay.as_secs_f64()));
        generation.discovery.withdraw().await;
        if !drain_delay.is_zero() {
            let _ = timeout(drain_delay, signal()).await;
        }
        self.drain(signal).await;
    }

    /// The address is still served, so the gateway stays ready, and stays in its registry.
    pub(super) async fn give_way(
        mut self,
        (successor, answer): (Successor, Option<UpgradeAnswer>),
        mut signal: impl AsyncFnMut(),
    ) {
        log!(Info, "upgraded", version = successor.version; pid = successor.pid);
        self.server.hand_over();
        self.admin.commit(None);
        self.stop_following();
        // Lets the listeners end, so that whoever has the answer reaches the new process.
        tokio::task::yield_now().await;
        let _ = answer.map(|answer| answer.send(Ok(successor)));
        let idle = async { tokio::join!(self.server.idle(), self.admin.idle()) };
        tokio::select! {
            _ = timeout(HANDOVER_GRACE, idle) => {}
            () = signal() => {}
        }
        self.drain(signal).await;
    }

    /// Ends reloads, upgrades and renewals, and turns away those who wait for one.
    fn stop_following(&mut self) {
        self.reload_requests = tokio::sync::mpsc::channel(1).1;
        self.upgrade_requests = tokio::sync::mpsc::channel(1).1;
        self.waiting.clear();
        self.follower = None;
        self.process.state.acme.stop();
    }

    async fn drain(self, mut signal: impl AsyncFnMut()) {
        let generation = self.server.generation();
        let drain_timeout = generation.server.drain_timeout;
        log!(Info, "draining", timeout = format!("{drain_timeout:?}"));
        let give_up = async { drop(timeout(drain_timeout, signal()).await) };
        let cut = self.server.drain(give_up).await;
        self.process.state.timers.shut_down().await;
        self.process.write_usage().await;
        self.process.state.memory.save().await;
        generation.plugins.report_trials();
        generation.finish().await;
        log!(Info, "stopped"; connections_cut = cut);
    }
}
