//! Logins that have ended. Requests look at a list in memory, which follows a durable journal.

mod journal;
mod list;

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use self::journal::{Journal, PAGE};
use self::list::List;
pub(super) use self::list::{Login, login_of};
use super::rules::unix_time;
use crate::state::Durable;
use crate::telemetry::log;

/// How many are kept, in the journal and in memory.
const MAX_REVOCATIONS: usize = 200_000;
const MAX_UNSAVED: usize = 10_000;
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// A stored format. Times are seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Revocation {
    pub(super) issuer: Box<str>,
    pub(super) claim: Claim,
    pub(super) value: Box<str>,
    /// When the login ended, by the issuer's clock.
    pub(super) at: u64,
    /// When it may be forgotten.
    pub(super) until: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Claim {
    /// One login, whenever its tokens were issued.
    Sid,
    /// All that a user was issued up to then.
    Sub,
}

/// Shared by all issuers, and kept across reloads.
pub(super) struct Revocations {
    durable: Durable,
    journal: Journal,
    list: RwLock<List>,
    /// In the list already, but not yet in the journal.
    unsaved: Mutex<VecDeque<Revocation>>,
    saving: tokio::sync::Mutex<()>,
    /// The journal's last entry that is in the list.
    position: tokio::sync::Mutex<Option<String>>,
    was_read: AtomicBool,
    /// Why the latest reading failed.
    failure: Mutex<Option<String>>,
    started: Once,
}

impl Revocations {
    /// Contacts nothing.
    pub(super) fn load(durable: &Durable, previous: Option<&Arc<Self>>) -> Arc<Self> {
        previous.filter(|it| it.durable == *durable).cloned().unwrap_or_else(|| {
            Arc::new(Self {
                durable: durable.clone(),
                journal: Journal::new(durable),
                list: RwLock::new(List::new(MAX_REVOCATIONS)),
                unsaved: Mutex::default(),
                saving: Default::default(),
                position: Default::default(),
                was_read: AtomicBool::new(false),
                failure: Mutex::default(),
                started: Once::new(),
            })
        })
    }

    /// Follows the journal from now until this is dropped. Later calls do nothing.
    pub(super) fn start(self: &Arc<Self>, runtime: &Handle) {
        self.started.call_once(|| drop(runtime.spawn(follow(Arc::downgrade(self)))));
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

    /// `login` is called only if the issuer has revocations.
    pub(super) fn has_ended<'a>(&self, issuer: &str, login: impl FnOnce() -> Login<'a>) -> bool {
        self.list.read().has_ended(issuer, login)
    }

    /// It holds here at once. If it cannot be saved that is an error, and is tried again later.
    pub(super) async fn record(&self, revocation: Revocation) -> Result<(), String> {
        {
            let mut unsaved = self.unsaved.lock();
            if self.list.write().insert(revocation.clone()) {
                if unsaved.len() == MAX_UNSAVED {
                    return Err(format!("{MAX_UNSAVED} others are waiting to be saved"));
                }
                unsaved.push_back(revocation);
            }
        }
        self.save().await
    }

    async fn save(&self) -> Result<(), String> {
        let _turn = self.saving.lock().await;
        loop {
            let Some(next) = self.unsaved.lock().front().cloned() else { return Ok(()) };
            self.journal.append(&next, unix_time() as u64).await?;
            self.unsaved.lock().pop_front();
        }
    }

    async fn catch_up(&self, only_if_untried: bool) {
        let mut position = self.position.lock().await;
        if only_if_untried && (self.was_read.load(Acquire) || self.failure.lock().is_some()) {
            return;
        }
        let failure = self.read_from(&mut position).await.err();
        self.was_read.fetch_or(failure.is_none(), Release);
        match (std::mem::replace(&mut *self.failure.lock(), failure.clone()), failure) {
            (None, Some(cause)) => log!(Warn, "cannot read which logins have ended", cause = cause),
            (Some(_), None) => log!(Info, "ended logins can be read again"),
            _ => {}
        }
    }

    async fn read_from(&self, position: &mut Option<String>) -> Result<(), String> {
        loop {
            let page = self.journal.after(position.as_deref()).await?;
            let is_last = page.len() < PAGE;
            let mut list = self.list.write();
            for (place, revocation) in page {
                list.insert(revocation);
                *position = Some(place);
            }
            if is_last {
                list.forget_expired(unix_time() as u64);
                return Ok(());
            }
        }
    }
}

async fn follow(revocations: Weak<Revocations>) {
    while let Some(revocations) = revocations.upgrade() {
        revocations.catch_up(false).await;
        // The request that brought a revocation has logged why it could not be saved.
        drop(revocations.save().await);
        drop(revocations);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
