//! Runs the filters' timers, and their shutdown hooks.
//!
//! Each entry that has either gets a task on the main thread, for as long as it is served. A reload
//! never interrupts a run, and a new version's first run waits for the old version's last.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::PluginEntry;
use super::host::Phase;
use crate::chain::Placement;
use crate::exchange::{ExchangeCell, Facts};

/// A required timer that has not succeeded yet is tried again this often at least.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct Schedule {
    pub(super) period: Duration,
    pub(super) is_required: bool,
}

#[derive(Default)]
pub(crate) struct Timers {
    /// By the entry's address. Dropping the sender ends the entry's task.
    served: Mutex<HashMap<usize, Served>>,
    /// Held during a run. By plugin and settings, so that all versions of a filter share one.
    turns: Mutex<HashMap<(String, Arc<str>), Turn>>,
}

type Served = (Arc<PluginEntry>, oneshot::Sender<()>);
type Turn = Arc<tokio::sync::Mutex<()>>;

impl Timers {
    /// Those of `entries` that are not served yet, and need their timer to succeed first.
    pub(crate) fn yet_to_succeed(
        &self,
        mut entries: Vec<Arc<PluginEntry>>,
    ) -> Vec<Arc<PluginEntry>> {
        let served = self.served.lock();
        entries.retain(|it| it.awaits_timer.load(Relaxed) && !served.contains_key(&address(it)));
        entries
    }

    /// Runs the timers that these have. The error is that of the first one that failed.
    pub(crate) async fn run_once(&self, entries: &[Arc<PluginEntry>]) -> Result<(), String> {
        self.run_all(entries, Phase::Timer).await
    }

    pub(crate) async fn run_shutdown_hooks(
        &self,
        entries: &[Arc<PluginEntry>],
    ) -> Result<(), String> {
        self.run_all(entries, Phase::Shutdown).await
    }

    /// From now on, runs the timers of these entries and no others.
    pub(crate) fn follow(&self, mut entries: Vec<Arc<PluginEntry>>) {
        entries.retain(|it| it.wants(Phase::Timer) || it.wants(Phase::Shutdown));
        self.turns.lock().retain(|_, turn| Arc::strong_count(turn) > 1);
        let mut served = self.served.lock();
        let mut earlier = std::mem::take(&mut *served);
        served.extend(entries.into_iter().map(|entry| {
            let start = || {
                let (stop, stopped) = oneshot::channel();
                tokio::spawn(keep_running(entry.clone(), self.turn(&entry), stopped));
                (entry.clone(), stop)
            };
            (address(&entry), earlier.remove(&address(&entry)).unwrap_or_else(start))
        }));
    }

    /// Stops the timers, and runs each shutdown hook once its timer's last run has ended.
    pub(crate) async fn shut_down(&self) {
        let entries = Vec::from_iter(self.served.lock().drain().map(|(_, (entry, _))| entry));
        // Each failure has been logged.
        let _ = self.run_shutdown_hooks(&entries).await;
    }

    async fn run_all(&self, entries: &[Arc<PluginEntry>], phase: Phase) -> Result<(), String> {
        let runs = entries.iter().map(async |entry| run(entry, &self.turn(entry), phase).await);
        join_all(runs).await.into_iter().collect()
    }

    fn turn(&self, entry: &PluginEntry) -> Turn {
        let key = (entry.plugin.profile.name.clone(), entry.settings.clone());
        self.turns.lock().entry(key).or_default().clone()
    }
}

fn address(entry: &Arc<PluginEntry>) -> usize {
    Arc::as_ptr(entry).addr()
}

async fn keep_running(entry: Arc<PluginEntry>, turn: Turn, mut stopped: oneshot::Receiver<()>) {
    let Some(Schedule { period, is_required }) = entry.schedule else { return };
    // A required one has been run before its generation was activated.
    if !is_required {
        let _ = run(&entry, &turn, Phase::Timer).await;
    }
    loop {
        let pause =
            if entry.awaits_timer.load(Relaxed) { period.min(RETRY_INTERVAL) } else { period };
        if tokio::time::timeout(pause, &mut stopped).await.is_ok() {
            return;
        }
        let _ = run(&entry, &turn, Phase::Timer).await;
    }
}

/// Logs a failure, and also gives its cause.
async fn run(entry: &PluginEntry, turn: &Turn, phase: Phase) -> Result<(), String> {
    let _turn = turn.lock().await;
    if !entry.wants(phase) {
        return Ok(());
    }
    let mut exchange = ExchangeCell::new(Facts::default());
    if let Err(fault) = entry.call(phase, None, &mut exchange, None).await {
        entry.report((phase, &Placement::default()), &fault, &exchange.facts, &mut None);
        let (name, cause) = (&entry.plugin.profile.name, fault.redacted_summary());
        return Err(format!(
            "plugin `{name}` failed in `{}`: {cause}; the log has more",
            phase.name()
        ));
    }
    entry.awaits_timer.store(false, Relaxed);
    Ok(())
}
