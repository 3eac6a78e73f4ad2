//! The task that delivers one upstream's outbox entries.
//!
//! It first sends a single entry as a probe. If the upstream is reachable, it keeps up to
//! `outbox.concurrency` entries in flight. A delivered entry is deleted, a refused one becomes
//! dead, and a failed one is retried after a backoff. If the upstream is unreachable, the whole
//! task pauses and then probes again. Each upstream has its own task, so one that hangs delays no
//! other. A failing entry blocks only the later entries of its own sequence.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{self, JoinError, JoinSet};
use tokio::time::Instant;

use super::Plan;
use super::attempt::{self, Outcome};
use super::entry::Due;
use super::sender::{LOOK_EVERY, OutboxSender};
use super::store::{Settlement, Wanted};
use crate::config::outbox::Outbox;
use crate::state::StateError;
use crate::telemetry::log;
use crate::upstream::Upstream;

/// While an upstream is unreachable, one entry is tried, at least this often.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// How long the other entries wait for the probe before they are sent anyway.
const PROBE_PATIENCE: Duration = Duration::from_secs(1);

struct Delivery {
    sender: Arc<OutboxSender>,
    name: String,
    /// Cached per plan, so that an upstream that `Plan::upstream` creates keeps its connections.
    upstream: Option<(Arc<Plan>, Option<Arc<Upstream>>)>,
    tasks: JoinSet<Outcome>,
    in_flight: HashMap<task::Id, (Arc<Due>, Instant)>,
    is_reachable: bool,
    /// The number of pauses in a row, which sets the length of the next.
    pauses: u32,
    paused_until: Instant,
    /// Failed entries are not retried before this time. It limits their rate while all attempts
    /// fail.
    retries_from: Instant,
}

/// Ends when nothing is due.
pub(super) async fn run(sender: Arc<OutboxSender>, name: String) {
    let mut delivery = Delivery {
        sender,
        name,
        upstream: None,
        tasks: JoinSet::new(),
        in_flight: HashMap::new(),
        is_reachable: false,
        pauses: 0,
        paused_until: Instant::now(),
        retries_from: Instant::now(),
    };
    while let Some(plan) = delivery.sender.plan.load_full() {
        let is_paused = Instant::now() < delivery.paused_until;
        if !is_paused && let Err(cause) = delivery.start_due(&plan).await {
            pause_for(cause).await;
        }
        match tokio::time::timeout(LOOK_EVERY, delivery.tasks.join_next_with_id()).await {
            Ok(Some(first)) => delivery.settle(first, &plan.settings).await,
            Ok(None) if is_paused => tokio::time::sleep_until(delivery.paused_until).await,
            Ok(None) => return,
            Err(_still_in_flight) => {}
        }
    }
}

impl Delivery {
    async fn start_due(&mut self, plan: &Arc<Plan>) -> Result<(), StateError> {
        let (now, concurrency) = (Instant::now(), plan.settings.concurrency);
        let in_flight = || self.in_flight.values();
        let is_probing =
            !self.is_reachable && in_flight().all(|(_, began)| now < *began + PROBE_PATIENCE);
        let most = if is_probing { 1 } else { concurrency };
        // Reserve one slot for entries that have not failed, so that hanging retries cannot block
        // them.
        let most_retries = if now < self.retries_from { 0 } else { (concurrency - 1).max(1) };
        let retrying = in_flight().filter(|(due, _)| due.failures > 0).count();
        let wanted = Wanted {
            upstream: self.name.clone(),
            count: most.saturating_sub(self.in_flight.len()),
            retries: most_retries.saturating_sub(retrying),
            except: in_flight().map(|(due, _)| due.position).collect(),
        };
        if wanted.count == 0 {
            return Ok(());
        }
        for due in self.sender.store.due(wanted, plan.keys.clone()).await? {
            if due.failures > 0 && !is_probing {
                self.retries_from = now + LOOK_EVERY;
            }
            let (due, upstream) = (Arc::new(due), self.upstream_in(plan));
            let (plan, sent) = (plan.clone(), due.clone());
            let sending = async move { attempt::send(&plan, upstream.as_ref(), &sent).await };
            self.in_flight.insert(self.tasks.spawn(sending).id(), (due, now));
        }
        Ok(())
    }

    fn upstream_in(&mut self, plan: &Arc<Plan>) -> Option<Arc<Upstream>> {
        self.upstream.take_if(|(known, _)| !Arc::ptr_eq(known, plan));
        self.upstream.get_or_insert_with(|| (plan.clone(), plan.upstream(&self.name))).1.clone()
    }

    /// Records the outcome of this try, and of all others that have ended, in one commit.
    async fn settle(&mut self, first: Result<(task::Id, Outcome), JoinError>, settings: &Outbox) {
        let others = std::iter::from_fn(|| self.tasks.try_join_next_with_id());
        let mut settlements = Vec::new();
        for ended in [first].into_iter().chain(others) {
            let (task, outcome) =
                ended.unwrap_or_else(|panic| (panic.id(), Outcome::Failed(panic.to_string())));
            let Some((due, _)) = self.in_flight.remove(&task) else { continue };
            report(&self.name, &due, &outcome);
            let backoff = backoff(settings, due.failures);
            settlements.push(Settlement { id: due.id.clone(), outcome, backoff });
        }
        let settlements: Arc<[_]> = settlements.into();
        // Retry until the outcomes are saved. Otherwise the same entries would be sent repeatedly.
        while let Err(cause) = self.sender.store.settle(settlements.clone()).await {
            pause_for(cause).await;
        }
        let (now, outcomes) = (Instant::now(), || settlements.iter().map(|it| &it.outcome));
        self.is_reachable = outcomes().any(|it| !matches!(it, Outcome::Unreachable(_)));
        if self.is_reachable {
            (self.pauses, self.paused_until) = (0, now);
        } else if self.paused_until <= now {
            self.paused_until = now + backoff(settings, self.pauses).min(LONGEST_PAUSE);
            self.pauses = self.pauses.saturating_add(1);
        }
        if outcomes().any(|it| !matches!(it, Outcome::Failed(_))) {
            self.retries_from = now;
        }
    }
}

async fn pause_for(cause: StateError) {
    log!(Error, "the outbox cannot be delivered", cause = cause);
    tokio::time::sleep(LONGEST_PAUSE).await;
}

/// Doubles with each failure. Jitter removes up to half, so that gateways do not all retry at once.
fn backoff(settings: &Outbox, failures: u32) -> Duration {
    let step = settings.backoff.saturating_mul(2_u32.saturating_pow(failures));
    step.min(settings.max_backoff.max(settings.backoff)).mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// Logs an outcome. A failure with the same cause as the last one is logged only at debug level.
fn report(upstream: &str, Due { id, cause: earlier, .. }: &Due, outcome: &Outcome) {
    match outcome {
        Outcome::Delivered => {
            log!(Info, "delivered from the outbox", request_id = id, upstream = upstream)
        }
        Outcome::Refused(cause) => {
            log!(Error, "outbox entry is dead", request_id = id, upstream = upstream, cause = cause)
        }
        Outcome::Failed(cause) | Outcome::Unreachable(cause) if earlier.as_ref() == Some(cause) => {
            log!(Debug, "still in the outbox", request_id = id, upstream = upstream, cause = cause)
        }
        Outcome::Failed(cause) | Outcome::Unreachable(cause) => {
            log!(Warn, "still in the outbox", request_id = id, upstream = upstream, cause = cause)
        }
    }
}
