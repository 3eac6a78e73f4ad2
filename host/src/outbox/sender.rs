//! The background task that drives delivery from the outbox.
//!
//! Every `LOOK_EVERY` it reads which upstreams have pending entries. If any has, it takes the lock
//! on `outbox.lock`, so that only one of the gateways that share the data folder delivers. It then
//! starts a task (`delivery.rs`) for each such upstream that has none running. Each round also
//! corrects the entries' times after a clock jump, marks entries older than `outbox.max-age` as
//! dead, and erases deleted entries from the write-ahead log.

use std::collections::HashMap;
use std::fs::{File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::task::JoinHandle;

use super::clock::Reading;
use super::{OutboxStore, Plan, delivery};
use crate::state::DataDir;
use crate::telemetry::log;

/// The file is polled, because CLI commands change it too and do not notify the gateway.
pub(super) const LOOK_EVERY: Duration = Duration::from_millis(250);

pub(super) struct OutboxSender {
    pub(super) store: Arc<OutboxStore>,
    /// The plan of the generation that is serving.
    pub(super) plan: ArcSwapOption<Plan>,
    pub(super) has_started: AtomicBool,
    lock_file: PathBuf,
}

#[derive(Default)]
struct Round {
    /// Held by the one gateway that delivers, of all that share the folder.
    lock: Option<File>,
    deliveries: HashMap<String, JoinHandle<()>>,
    /// When the entries' times were last known to agree with the clock.
    clock: Option<Reading>,
}

impl OutboxSender {
    pub(super) fn new(folder: &DataDir) -> Self {
        Self {
            store: Arc::new(OutboxStore::new(folder)),
            plan: ArcSwapOption::empty(),
            has_started: AtomicBool::new(false),
            lock_file: folder.path("outbox.lock"),
        }
    }

    pub(super) async fn run(self: Arc<Self>) {
        let (mut round, mut trouble) = (Round::default(), None);
        loop {
            let cause = self.look(&mut round).await.err().map(|cause| cause.to_string());
            if let Some(cause) = cause.as_ref().filter(|_| cause != trouble) {
                log!(Error, "the outbox cannot be delivered", cause = cause);
            }
            trouble = cause;
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    async fn look(self: &Arc<Self>, round: &mut Round) -> anyhow::Result<()> {
        self.store.refresh_sequences().await?;
        let delivered = self.deliver(round).await;
        self.store.erase_deleted().await?;
        delivered
    }

    async fn deliver(self: &Arc<Self>, round: &mut Round) -> anyhow::Result<()> {
        let mut totals = self.store.totals().await?;
        totals.retain(|it| it.pending > 0);
        let Some(plan) = self.plan.load_full().filter(|_| !totals.is_empty()) else {
            round.clock = Some(Reading::now());
            return Ok(());
        };
        if round.lock.is_none() {
            let mut options = File::options();
            let file = options.append(true).create(true).mode(0o600).open(&self.lock_file)?;
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => return Ok(()),
                locked => locked?,
            }
            round.lock = Some(file);
        }
        round.deliveries.retain(|_, delivery| !delivery.is_finished());
        for upstream in totals.into_iter().map(|it| it.upstream) {
            let start = |name: &String| tokio::spawn(delivery::run(self.clone(), name.clone()));
            round.deliveries.entry(upstream).or_insert_with_key(start);
        }
        let now = Reading::now();
        // With no earlier reading, the clock may have been set back since the entries were written.
        if let Some(step) = round.clock.map_or(Some(0), |earlier| now.step_since(earlier)) {
            self.store.follow_clock(now.millis, step).await?;
        }
        round.clock = Some(now);
        match self.store.expire(now.millis - plan.settings.max_age.as_millis() as i64).await? {
            0 => {}
            died => log!(Error, "outbox entries died of age"; entries = died),
        }
        Ok(())
    }
}
