//! Keeps an issuer's signing keys (JWKS) current.
//!
//! One task does all the fetching: at startup, at every refresh interval, and with backoff after a
//! failure. A failed fetch leaves the last keys in use. A token with an unknown key id may mean
//! that the keys were rotated, so its request asks the task for an early fetch and waits for it.
//! Such fetches are rate limited, but one client's do not keep another from asking. The key set is
//! replaced only if it has changed, since that also drops its cache of verified tokens.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::key_set::KeySet;
use super::provider::Provider;
use crate::runtime::deadline;
use crate::runtime::fair_share::ClientId;
use crate::telemetry::log;

/// The least time between fetches for unknown key ids, since anyone can send such tokens.
const DEMAND_INTERVAL: Duration = Duration::from_secs(1);
/// For this long, the client that asked for the last such fetch gets no other.
const REPEAT_INTERVAL: Duration = Duration::from_secs(5);

/// Shorter than a hook's default time limit, so that the filter can still answer.
const LONGEST_WAIT: Duration = Duration::from_secs(6);

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY_WITHOUT_KEYS: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub(super) struct Refresher {
    issuer: String,
    provider: Arc<Provider>,
    interval: Duration,
    keys: Arc<ArcSwap<KeySet>>,
    progress: watch::Sender<Progress>,
    /// When the last fetch that a request asked for was due, or is, and who asked.
    last_demand: Mutex<Option<(Instant, ClientId)>>,
}

/// Fetches are numbered from 1.
#[derive(Default)]
struct Progress {
    started: u64,
    finished: u64,
    /// The fetch that requests have asked for.
    wanted: u64,
    /// Why the latest fetch failed.
    failure: Option<String>,
}

impl Refresher {
    pub(super) fn new(
        issuer: &str,
        provider: Arc<Provider>,
        interval: Duration,
        keys: Arc<ArcSwap<KeySet>>,
    ) -> Self {
        let (progress, last_demand) = Default::default();
        Self { issuer: issuer.into(), provider, interval, keys, progress, last_demand }
    }

    pub(super) async fn run(self: Arc<Self>) {
        let mut progress = self.progress.subscribe();
        let mut retry = FIRST_RETRY;
        loop {
            let pause = if self.refresh().await {
                retry = FIRST_RETRY;
                self.interval
            } else {
                let has_keys = !self.keys.load().is_empty();
                let longest = if has_keys { LONGEST_RETRY } else { LONGEST_RETRY_WITHOUT_KEYS };
                retry = (retry * 2).min(longest);
                retry.min(self.interval)
            };
            drop(timeout(pause, progress.wait_for(|now| now.wanted > now.started)).await);
            let due = self.last_demand.lock().map(|(due, _)| due);
            if let Some(early) = due.and_then(|due| due.checked_duration_since(Instant::now())) {
                sleep(early).await;
            }
        }
    }

    pub(super) async fn first_fetch(&self) {
        self.wait_for(1).await;
    }

    /// Requests a fetch and waits for it. A fetch in progress does not count, since it may predate
    /// the new key. A client that asks again too soon waits only for the last requested fetch.
    pub(super) async fn demand(&self, client: ClientId) {
        {
            let (mut last, now) = (self.last_demand.lock(), Instant::now());
            let is_covered = last.is_some_and(|(due, asker)| {
                now < due || asker == client && now < due + REPEAT_INTERVAL
            });
            if !is_covered {
                *last = Some((last.map_or(now, |(due, _)| now.max(due + DEMAND_INTERVAL)), client));
                self.progress.send_modify(|progress| progress.wanted = progress.started + 1);
            }
        }
        let wanted = self.progress.borrow().wanted;
        self.wait_for(wanted).await;
    }

    pub(super) fn why_no_keys(&self) -> String {
        let progress = self.progress.borrow();
        let cause = progress.failure.as_deref().unwrap_or("they are still being fetched");
        format!("issuer {:?} has no keys: {cause}", self.issuer)
    }

    async fn wait_for(&self, fetch: u64) {
        let mut progress = self.progress.subscribe();
        drop(deadline::timeout(LONGEST_WAIT, progress.wait_for(|now| now.finished >= fetch)).await);
    }

    /// Tells whether the fetch brought keys.
    async fn refresh(&self) -> bool {
        self.progress.send_modify(|progress| progress.started += 1);
        let failure = self.fetch_and_install().await.err();
        match (&self.progress.borrow().failure, &failure) {
            (before, Some(cause)) if *before != failure => {
                log!(Warn, "cannot get an issuer's keys", issuer = self.issuer, cause = cause);
            }
            (Some(_), None) => log!(Info, "an issuer's keys are back", issuer = self.issuer),
            _ => {}
        }
        let succeeded = failure.is_none();
        self.progress.send_modify(|progress| {
            progress.finished = progress.started;
            progress.failure = failure;
        });
        succeeded
    }

    async fn fetch_and_install(&self) -> Result<(), String> {
        let keys = self.provider.keys().await?;
        let count = keys.len();
        // An empty set is installed too: the issuer has withdrawn its keys.
        if !self.keys.load().has_exactly(&keys) {
            self.keys.store(Arc::new(KeySet::new(keys)));
            log!(Info, "loaded an issuer's keys", issuer = self.issuer; keys = count);
        }
        if count == 0 {
            return Err(
                "its key set holds no RSA (2048 bits or more), EC or Ed25519 signing key".into()
            );
        }
        Ok(())
    }
}
