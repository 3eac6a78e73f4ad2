//! The in-memory cache for API key lookups.
//!
//! A lookup is answered from memory, or fetched from storage and then cached. Unknown keys are
//! cached too. Every write to storage adds a journal entry (`storage/journal.rs`) that lists the
//! affected hashes. When the last journal read is older than `READ_AFTER`, one request reads the
//! new entries and evicts those hashes, while the others keep using the cache. Past `TRUSTED_FOR`,
//! every request waits for a read, and fails if the read does. A gap in the journal clears the
//! whole cache. There is no background task, so a gateway that checks no keys does no work.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::sync;

use super::entry::Entry;
use super::record::Moment;
use super::storage::{Counts, Storage, journal};
use crate::runtime::fair_share::{FairQueue, Owner};
use crate::runtime::hash::Hash;
use crate::runtime::sized_cache::{self, SizedCache};
use crate::state::StateError;
use crate::telemetry::log;

/// Once the last journal read is this old, one request reads it again while the others go on.
const READ_AFTER: Duration = Duration::from_millis(200);
/// Once the last journal read is this old, every request waits for a new one. This bounds how long
/// a revoked key is accepted.
const TRUSTED_FOR: Duration = Duration::from_millis(750);

const KNOWN_BYTES: u64 = 256 << 20;
const UNKNOWN_KEYS: usize = 10_000;

/// Anyone can send made-up keys, so this bounds what is ahead of a good key or of a journal read.
const FETCHES_AT_ONCE: usize = 64;
const MOST_WAITING: usize = 16_384;
/// Shorter than a hook's default time limit, so that the filter can still answer.
const LONGEST_WAIT: Duration = Duration::from_secs(6);

pub(super) struct Cache {
    storage: Storage,
    fetches: FairQueue,
    known: LazyLock<SizedCache<Hash, Arc<Entry>>>,
    /// A separate cache, so that a flood of wrong keys cannot evict valid ones.
    unknown: LazyLock<sync::Cache<Hash, ()>>,
    /// Locked while the journal is being read.
    seen: tokio::sync::Mutex<Seen>,
    /// Counts invalidations. A record fetched while this changed may be stale, and is not cached.
    epoch: Mutex<u64>,
    origin: Instant,
    /// In milliseconds after `origin`.
    trusted_until: AtomicU64,
}

/// What the last journal read found.
#[derive(Default)]
struct Seen {
    /// The newest journal entry that has been applied.
    entry: Option<String>,
    counts: Option<Counts>,
    has_checked_policy: bool,
}

impl Cache {
    pub(super) fn new(storage: Storage) -> Self {
        Self {
            storage,
            fetches: FairQueue::new(FETCHES_AT_ONCE, MOST_WAITING, LONGEST_WAIT),
            known: LazyLock::new(|| sized_cache::new(100_000, KNOWN_BYTES, |_, it| it.bytes())),
            unknown: LazyLock::new(|| sync::Cache::new(UNKNOWN_KEYS)),
            seen: tokio::sync::Mutex::default(),
            epoch: Mutex::default(),
            origin: Instant::now(),
            trusted_until: AtomicU64::new(0),
        }
    }

    pub(super) async fn get(
        &self,
        hash: Hash,
        owner: impl FnOnce() -> Owner,
    ) -> Result<Option<Arc<Entry>>, StateError> {
        let arrived = self.origin.elapsed();
        if !self.is_trusted(arrived + (TRUSTED_FOR - READ_AFTER)) {
            Box::pin(self.refresh(arrived)).await?;
        }
        match self.known.get(&hash) {
            Some(entry) if entry.until.is_none_or(|end| Moment::now() < end) => Ok(Some(entry)),
            None if self.unknown.get(&hash).is_some() => Ok(None),
            _ => Box::pin(self.fetch(hash, owner())).await,
        }
    }

    /// Makes the next request read the journal.
    pub(super) async fn expire_trust(&self) {
        // Wait for a read in progress, which may have missed the change and would renew the trust.
        let _no_reading = self.seen.lock().await;
        self.trusted_until.store(0, Release);
    }

    fn is_trusted(&self, at: Duration) -> bool {
        at < Duration::from_millis(self.trusted_until.load(Acquire))
    }

    async fn refresh(&self, arrived: Duration) -> Result<(), StateError> {
        let mut seen = match self.seen.try_lock() {
            Ok(seen) => seen,
            Err(_) if self.is_trusted(arrived) => return Ok(()),
            Err(_) => match self.seen.lock().await {
                _ if self.is_trusted(arrived) => return Ok(()),
                seen => seen,
            },
        };
        let read = self.read_journal(&mut seen).await;
        if self.is_trusted(self.origin.elapsed()) { Ok(()) } else { read }
    }

    async fn read_journal(&self, seen: &mut Seen) -> Result<(), StateError> {
        if !seen.has_checked_policy {
            if let Some(cause) = self.storage.eviction_risk().await? {
                log!(Error, "the API keys can be lost", cause = cause);
            }
            if let Some(cause) = self.storage.restart_risk().await {
                log!(Warn, "changes to API keys can be lost", cause = cause);
            }
            seen.has_checked_policy = true;
        }
        let began = self.origin.elapsed();
        let mut entries = Vec::new();
        let has_seen =
            |entries: &[String]| seen.entry.as_ref().is_none_or(|it| entries.contains(it));
        for count in [1, 32, journal::LENGTH] {
            entries = self.storage.journal(count).await?;
            if has_seen(&entries) {
                break;
            }
        }
        let counts = self.storage.counts(entries.first().map(String::as_str)).await?;
        if !has_seen(&entries) && entries.len() < journal::LENGTH as usize {
            let cause = "their storage was emptied, evicted from, or put back to an earlier state";
            log!(Error, "API keys or changes to them were lost", cause = cause);
        }
        let has_changed = entries.first() != seen.entry.as_ref();
        if has_changed {
            self.evict(journal::changed_since(&entries, seen.entry.as_deref()));
            seen.entry = entries.into_iter().next();
        }
        if let Some(counts) = counts.filter(|counts| seen.counts != Some(*counts)) {
            self.check_for_loss(counts, seen.counts.is_some() && !has_changed);
        }
        seen.counts = counts;
        self.trusted_until.store((began + TRUSTED_FOR).as_millis() as u64, Release);
        Ok(())
    }

    /// Clears the cache if Redis has lost data. A cached key without a record could never be
    /// revoked.
    fn check_for_loss(&self, counts: Counts, is_unexplained: bool) {
        let loss = counts.check().err().map(|cause| cause.to_string());
        let loss = loss.or_else(|| is_unexplained.then(|| "Redis changed them by itself".into()));
        if let Some(cause) = &loss {
            log!(Error, "API keys or changes to them were lost", cause = cause);
        }
        if loss.is_some() || counts.records == 0 {
            self.evict(None);
        }
    }

    /// Evicts these hashes, or every key if `None`.
    fn evict(&self, hashes: Option<Vec<Hash>>) {
        let mut epoch = self.epoch.lock();
        *epoch += 1;
        self.unknown.clear();
        match hashes {
            Some(hashes) => hashes.iter().for_each(|hash| drop(self.known.remove(hash))),
            None => self.known.clear(),
        }
    }

    async fn fetch(&self, hash: Hash, owner: Owner) -> Result<Option<Arc<Entry>>, StateError> {
        let busy = || StateError::Unavailable("too many API keys are being looked up".into());
        let turn = self.fetches.acquire(owner).await.ok_or_else(busy)?;
        turn.set_revocable(false);
        let before = *self.epoch.lock();
        let record = self.storage.by_hash(vec![hash]).await?.pop().flatten();
        let entry = record.map(|record| Arc::new(record.into_entry(hash, Moment::now())));
        let epoch = self.epoch.lock();
        match &entry {
            _ if *epoch != before => {}
            Some(entry) => self.known.insert(hash, entry.clone()),
            None => self.unknown.insert(hash, ()),
        }
        Ok(entry)
    }
}
