//! Replays live requests to a candidate, on a thread of its own.
//!
//! For a sampled request, the current version runs `on-request` while its host calls are recorded.
//! The shadow thread replays the same input to the candidate, and compares the effects. If they
//! differ, it replays the current version too, to rule out differences from time or randomness.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use tokio::sync::mpsc;

use super::comparison::Effect;
use crate::chain::Placement;
use crate::exchange::{Body, Checkpoint, Editable, ExchangeCell, Facts, Failure, Kind, memory};
use crate::runtime::background;
use crate::sandbox::{HookResult, PluginEntry, Recording};
use crate::telemetry::{Level, Line, log, sink};

/// Samples that find the queue full are dropped and counted, as are those with large bodies while
/// memory is short.
const QUEUE_LENGTH: usize = 64;
/// The most differences that are logged between two "shadow totals" lines.
const MAX_DIFFERENCES_LOGGED: u64 = 20;

static QUEUE: LazyLock<mpsc::Sender<Box<Sample>>> = LazyLock::new(|| {
    let (queue, mut samples) = mpsc::channel::<Box<Sample>>(QUEUE_LENGTH);
    let replaying = background::spawn("shadow", async move || {
        while let Some(sample) = samples.recv().await {
            sample.compare().await;
        }
    });
    if let Err(error) = replaying {
        log!(Error, "shadows cannot run", cause = error);
    }
    queue
});

/// A shadow, and how its samples have compared.
#[derive(Default)]
pub(super) struct Shadow {
    pub(super) plugin: String,
    same: AtomicU64,
    different: AtomicU64,
    inconclusive: AtomicU64,
    dropped: AtomicU64,
    /// The samples in which only the candidate failed.
    failed: AtomicU64,
    /// The sum of the counts when they were last logged.
    reported: AtomicU64,
    differences_logged: AtomicU64,
}

/// The current version's input, recorded host calls and effect for one request.
struct Sample {
    current: Arc<PluginEntry>,
    candidate: Arc<PluginEntry>,
    shadow: Arc<Shadow>,
    before: Editable,
    /// None unless the current version read it whole.
    body: Option<Body>,
    facts: Facts,
    recording: Recording,
    live: Effect,
}

impl Shadow {
    pub(super) fn new(plugin: &str) -> Self {
        Self { plugin: plugin.into(), ..Self::default() }
    }

    pub(super) fn counts(&self) -> [(&'static str, u64); 4] {
        let counts = [
            ("same", &self.same),
            ("different", &self.different),
            ("inconclusive", &self.inconclusive),
            ("dropped", &self.dropped),
        ];
        counts.map(|(name, count)| (name, count.load(Relaxed)))
    }

    pub(super) fn failures(&self) -> u64 {
        self.failed.load(Relaxed)
    }

    pub(super) fn report(&self) {
        let counts = self.counts();
        let sum = counts.iter().map(|(_, count)| count).sum();
        if self.reported.swap(sum, Relaxed) != sum && Level::Info.is_enabled() {
            self.differences_logged.store(0, Relaxed);
            let mut line = Line::new(Level::Info, "shadow totals");
            line.text("plugin", &self.plugin);
            counts.iter().for_each(|(name, count)| line.scalar(*name, count));
            sink::write(&mut line);
        }
    }

    /// Runs the current version for real, and queues the same call for the candidate.
    pub(super) async fn observe(
        self: &Arc<Self>,
        current: &Arc<PluginEntry>,
        candidate: &Arc<PluginEntry>,
        at: &Placement,
        exchange: &mut ExchangeCell,
    ) -> Result<HookResult, Failure> {
        exchange.set_checkpoint();
        let (result, recording) = current.record(at, exchange).await;
        let Some((recording, checkpoint)) = recording.zip(exchange.checkpoint.as_ref()) else {
            self.inconclusive.fetch_add(1, Relaxed);
            return result;
        };
        let sample = Box::new(Sample {
            current: current.clone(),
            candidate: candidate.clone(),
            shadow: self.clone(),
            before: checkpoint.before.clone(),
            body: checkpoint.replaced_body.as_ref().unwrap_or(&exchange.request.body).try_clone(),
            facts: exchange.facts.detached(),
            recording,
            live: Effect::of(&result, exchange),
        });
        // A sample shares the request's bodies, which stay charged until it has been replayed.
        let is_costly = exchange.facts.account.is_charged() && memory::is_short();
        if is_costly || QUEUE.try_send(sample).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
        result
    }
}

impl Sample {
    async fn compare(&self) {
        let shadow = &self.shadow;
        let replayed = self.replay(&self.candidate).await;
        if matches!(replayed, Some(Effect::Failed(_))) && !matches!(self.live, Effect::Failed(_)) {
            shadow.failed.fetch_add(1, Relaxed);
        }
        let differences = replayed.map(|it| self.live.differences(&it));
        let count = match differences {
            None => &shadow.inconclusive,
            Some(differences) if differences.is_empty() => &shadow.same,
            Some(differences) => self.confirm(differences).await,
        };
        count.fetch_add(1, Relaxed);
    }

    /// Decides whether the differences are the candidate's fault. Any that also appear on replaying
    /// the current version come from the clock, randomness or instance state, and are ignored.
    async fn confirm(&self, differences: BTreeSet<String>) -> &AtomicU64 {
        let Some(again) = self.replay(&self.current).await else {
            return &self.shadow.inconclusive;
        };
        let noise = self.live.differences(&again);
        let real: Vec<&str> = differences.difference(&noise).map(String::as_str).collect();
        if real.is_empty() {
            return &self.shadow.inconclusive;
        }
        if Level::Warn.is_enabled()
            && self.shadow.differences_logged.fetch_add(1, Relaxed) < MAX_DIFFERENCES_LOGGED
        {
            let mut line = Line::new(Level::Warn, "shadow differs");
            line.text("plugin", &self.shadow.plugin);
            self.facts.identify(&mut line);
            line.text("difference", &real.join(", "));
            sink::write_for_plugin(&mut line);
        }
        &self.shadow.different
    }

    async fn replay(&self, filter: &PluginEntry) -> Option<Effect> {
        let unread = || Body::broken(Failure::new(Kind::Unavailable, "the body was not recorded"));
        let body = self.body.as_ref().and_then(Body::try_clone).unwrap_or_else(unread);
        let mut exchange = ExchangeCell::new(self.facts.clone());
        exchange.restore(Checkpoint { before: self.before.clone(), replaced_body: Some(body) });
        exchange.set_checkpoint();
        let result = filter.replay(&mut exchange, self.recording.clone()).await?;
        Some(Effect::of(&result, &exchange))
    }
}
