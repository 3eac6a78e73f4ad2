//! The revocation list: logins that a logout has ended.
//!
//! Requests check only a list in memory. A logout is added to that list at once, and then appended
//! to a journal in SQLite or Redis. Each gateway polls the journal, and so learns of the others'
//! logouts. A failed append is retried in the background. If the journal loses entries, as after a
//! restore or a failover, the gateway rereads it and appends what is missing from memory. The list
//! is bounded. When a revocation has to be dropped, tokens issued up to its time are refused, so
//! that a revoked token does not become valid again.

mod journal;
mod list;
mod local_copy;
mod status;
#[cfg(test)]
mod tests;
mod transfer;

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Once, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::join;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use self::journal::{Entry, Journal, PAGE, ReadError};
use self::list::List;
use self::local_copy::LocalCopy;
pub(super) use self::status::{Login, LoginStatus, login_of};
pub(crate) use self::transfer::copy_logouts;
use super::rules::unix_time;
use crate::runtime::carryover::Inherit;
use crate::state::Durable;
use crate::telemetry::log;

/// How many are kept, in the journal and in memory.
const MAX_REVOCATIONS: usize = 200_000;
/// The latest time that SQLite can store.
pub(super) const FOREVER: u64 = i64::MAX as u64;
/// How long a logout waits while earlier ones are being saved.
const SAVE_WAIT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// A stored format. Times are seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Revocation {
    pub(super) issuer: Box<str>,
    pub(super) claim: Claim,
    pub(super) value: Box<str>,
    /// The client that the logout was sent to. If None, it ends the tokens of every client, even
    /// those that introspection calls active.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) client: Option<Box<str>>,
    /// When the login ended, by the issuer's clock.
    pub(super) at: u64,
    /// When the last revoked token expires, or [`FOREVER`]. The entry is kept longer if there is
    /// room.
    pub(super) until: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Claim {
    /// Revokes one login's tokens issued up to `at`.
    Sid,
    /// Revokes all of a user's tokens issued up to `at`.
    Sub,
}

/// Shared by all issuers, and kept across reloads.
pub(super) struct Revocations {
    durable: Durable,
    journal: Journal,
    /// Present only when the journal is in Redis.
    local_copy: Option<LocalCopy>,
    /// The list from before a reload moved the storage. The first read merges it in.
    predecessor: Mutex<Option<Arc<Self>>>,
    /// Set when a reload moves the logouts. Streams that are already open check that list.
    successor: OnceLock<Arc<Self>>,
    list: RwLock<List>,
    /// In the list already, but not yet in the journal.
    unsaved: Mutex<VecDeque<Arc<Revocation>>>,
    saving: tokio::sync::Mutex<()>,
    cursor: tokio::sync::Mutex<Cursor>,
    was_read: AtomicBool,
    /// Why the latest reading failed.
    failure: Mutex<Option<String>>,
    started: Once,
}

/// How far the journal has been read.
#[derive(Default)]
struct Cursor {
    last: Option<Entry>,
    entries_read: usize,
    /// The time at which the journal starts. Entries are only roughly in time order, so this is the
    /// latest time in its first page.
    begins_at: u64,
    /// The list has entries from elsewhere, which the journal may lack.
    has_inherited: bool,
}

impl Inherit for Revocations {
    fn inherit(self, served: &Arc<Self>) -> Arc<Self> {
        if self.durable == served.durable {
            return served.clone();
        }
        *self.predecessor.lock() = Some(served.clone());
        Arc::new(self)
    }
}

impl Revocations {
    /// Contacts nothing.
    pub(super) fn new(durable: &Durable) -> Self {
        Self {
            durable: durable.clone(),
            journal: Journal::new(durable),
            local_copy: durable.folder_beside_redis().as_ref().map(LocalCopy::new),
            predecessor: Mutex::default(),
            successor: OnceLock::new(),
            list: RwLock::new(List::new(MAX_REVOCATIONS)),
            unsaved: Mutex::default(),
            saving: Default::default(),
            cursor: Default::default(),
            was_read: AtomicBool::new(false),
            failure: Mutex::default(),
            started: Once::new(),
        }
    }

    /// Follows the journal from now until this is dropped. Later calls do nothing.
    pub(super) fn start(self: &Arc<Self>, runtime: &Handle) {
        self.started.call_once(|| {
            if let Some(predecessor) = &*self.predecessor.lock() {
                predecessor.successor.get_or_init(|| self.clone());
            }
            runtime.spawn(join(follow(Arc::downgrade(self)), keep_saving(Arc::downgrade(self))));
        });
    }

    /// Fails while the journal has never been read. Waits only for the first try.
    pub(super) async fn ready(&self) -> Result<(), String> {
        if self.was_read.load(Acquire) {
            return Ok(());
        }
        if self.failure.lock().is_none() {
            Box::pin(self.catch_up(true)).await;
        }
        match self.failure.lock().as_ref().filter(|_| !self.was_read.load(Acquire)) {
            Some(cause) => Err(format!("cannot read which logins have ended: {cause}")),
            None => Ok(()),
        }
    }

    /// `login` is called only if there are revocations to compare it with. For an issuer that
    /// `may_log_out`, a login also counts as ended if a dropped revocation may have ended it.
    pub(super) fn status<'a>(
        &self,
        issuer: &str,
        may_log_out: bool,
        login: impl Fn() -> Login<'a>,
    ) -> LoginStatus {
        let list = self.current().list.read();
        match list.unknown_up_to(|| unix_time() as u64) {
            Some(time) if may_log_out && login().iat.is_none_or(|iat| iat <= time) => {
                LoginStatus::Ended
            }
            _ => list.status(issuer, login),
        }
    }

    /// The newest list. A successor is used only after it has merged this one's entries.
    fn current(&self) -> &Self {
        let successor = self.successor.get().filter(|next| next.was_read.load(Acquire));
        successor.map_or(self, |next| next.current())
    }

    /// Applies a revocation here at once, and saves it. A failed save is returned as an error, and
    /// retried in the background.
    pub(super) async fn record(&self, revocation: Revocation) -> Result<(), String> {
        {
            let (revocation, mut unsaved) = (Arc::new(revocation), self.unsaved.lock());
            if self.list.write().insert(&revocation) {
                self.local_copy.iter().for_each(|copy| copy.queue(revocation.clone()));
                unsaved.push_back(revocation);
            }
        }
        self.save().await?;
        // Read the entry back. A loss is detected only if the cursor has reached the lost entry.
        self.catch_up(false).await;
        if let Some(copy) = &self.local_copy
            && let Err(cause) = copy.flush().await
            && let Some(risk) = self.journal.eviction_risk().await
        {
            return Err(format!("{risk}; and there is no copy: {cause}"));
        }
        Ok(())
    }

    async fn save(&self) -> Result<(), String> {
        let saving = tokio::time::timeout(SAVE_WAIT, self.saving.lock()).await;
        let _saving = saving.map_err(|_| "earlier ones are still being saved")?;
        loop {
            let batch: Vec<_> = {
                let mut unsaved = self.unsaved.lock();
                // Skip the oldest, which the journal would trim anyway.
                let surplus = unsaved.len().saturating_sub(MAX_REVOCATIONS);
                unsaved.drain(..surplus);
                unsaved.iter().take(PAGE).cloned().collect()
            };
            if batch.is_empty() {
                return Ok(());
            }
            self.journal.append(&batch).await?;
            self.unsaved.lock().drain(..batch.len());
        }
    }

    async fn catch_up(&self, only_if_untried: bool) {
        let mut cursor = self.cursor.lock().await;
        if only_if_untried && (self.was_read.load(Acquire) || self.failure.lock().is_some()) {
            return;
        }
        let is_first = !self.was_read.load(Acquire);
        if is_first && self.failure.lock().is_none() {
            cursor.has_inherited |= self.merge_earlier().await;
        }
        // To find which inherited entries the journal lacks, reread it as if it had been replaced.
        let reading = match cursor.has_inherited {
            true => Err(ReadError::Replaced),
            false => self.read(&mut cursor, &self.list).await,
        };
        let failure = match reading {
            Err(ReadError::Replaced) => self.start_over(&mut cursor).await.err(),
            reading => reading.err(),
        };
        let failure = failure.map(|cause| cause.to_string());
        self.was_read.fetch_or(failure.is_none(), Release);
        match (std::mem::replace(&mut *self.failure.lock(), failure.clone()), failure) {
            (None, Some(cause)) => log!(Warn, "cannot read which logins have ended", cause = cause),
            (Some(_), None) => log!(Info, "ended logins can be read again"),
            _ => {}
        }
        if is_first
            && self.was_read.load(Acquire)
            && let Some(cause) = self.journal.eviction_risk().await
        {
            log!(Error, "logouts can be lost", cause = cause);
        }
    }

    /// Adds the entries after `cursor` to `list`.
    async fn read(&self, cursor: &mut Cursor, list: &RwLock<List>) -> Result<(), ReadError> {
        loop {
            let entries = self.journal.after(cursor.last.as_ref()).await?;
            let is_last = entries.len() < PAGE;
            for entry in entries {
                let revocation = Arc::new(entry.revocation()?);
                if cursor.entries_read < PAGE {
                    cursor.begins_at = cursor.begins_at.max(revocation.at);
                }
                cursor.last = Some(entry);
                cursor.entries_read += 1;
                let mut list = list.write();
                list.insert(&revocation);
                // A full journal may have dropped entries before this gateway began to read it.
                if cursor.entries_read == MAX_REVOCATIONS {
                    list.note_dropped(cursor.begins_at);
                }
            }
            if is_last {
                return Ok(());
            }
        }
    }

    /// Reads a replaced journal from its start, and queues what it has lost to be saved again.
    async fn start_over(&self, cursor: &mut Cursor) -> Result<(), ReadError> {
        let _saving = self.saving.lock().await;
        let (mut from_start, found) = (Cursor::default(), RwLock::new(List::new(MAX_REVOCATIONS)));
        self.read(&mut from_start, &found).await?;
        let (mut found, mut unsaved) = (found.into_inner(), self.unsaved.lock());
        let mut list = self.list.write();
        *unsaved = found.merge(&list).into();
        if !cursor.has_inherited {
            log!(Warn, "the store of ended logins has lost entries"; saved_again = unsaved.len());
        } else if !unsaved.is_empty() {
            log!(Info, "logouts carried over"; logouts = unsaved.len());
        }
        (*list, *cursor) = (found, from_start);
        Ok(())
    }
}

async fn follow(revocations: Weak<Revocations>) {
    while let Some(revocations) = revocations.upgrade() {
        revocations.catch_up(false).await;
        drop(revocations);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Retries unsaved revocations. It is separate from `follow`, so that waiting for a Redis replica
/// does not delay reads.
async fn keep_saving(revocations: Weak<Revocations>) {
    while let Some(revocations) = revocations.upgrade() {
        if let Some(copy) = &revocations.local_copy {
            drop(copy.flush().await);
        }
        // The request that brought a revocation has logged why it could not be saved.
        drop(revocations.save().await);
        drop(revocations);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
