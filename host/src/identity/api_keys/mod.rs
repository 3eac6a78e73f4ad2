//! The gateway's own API keys: their records, where those are kept, and a request's look-up.

mod cache;
mod credential;
mod dates;
mod entry;
mod fields;
mod import;
mod manager;
mod record;
mod schemas;
mod secret;
mod storage;
mod transfer;

use std::sync::{Arc, OnceLock, Weak};

use self::cache::Cache;
pub(crate) use self::entry::Entry;
pub(crate) use self::import::{Import, Imported};
pub(crate) use self::manager::{Action, Issued};
pub(crate) use self::record::{KeyOverview, Moment, Record};
pub(crate) use self::schemas::{KeyExport, KeyFile, KeyTerms, NewKey};
use self::storage::Storage;
pub(crate) use self::transfer::Relation;
use crate::runtime::carryover::Inherit;
use crate::runtime::fair_share::Owner;
use crate::runtime::hash::Hash;
use crate::state::{Durable, StateError};
use crate::telemetry::log;

pub(crate) struct ApiKeys {
    place: Durable,
    /// For management commands. The cache has its own `Storage`, so that with SQLite a lookup does
    /// not queue behind a write.
    storage: Storage,
    cache: Cache,
    predecessor: Weak<Self>,
    /// Set when a reload moves the keys. Streams that are already open recheck their key there.
    successor: OnceLock<Arc<Self>>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("{0}")]
    Invalid(String),
    #[error("there is no key named {0:?}")]
    NotFound(String),
    /// The request is well-formed, but the stored keys do not allow it.
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Storage(#[from] StateError),
}

impl Inherit for ApiKeys {
    fn inherit(self, served: &Arc<Self>) -> Arc<Self> {
        match self.place == served.place {
            true => served.clone(),
            false => Arc::new(Self { predecessor: Arc::downgrade(served), ..self }),
        }
    }
}

impl ApiKeys {
    /// Contacts and creates nothing.
    pub(crate) fn new(place: &Durable) -> Self {
        Self {
            place: place.clone(),
            storage: Storage::new(place),
            cache: Cache::new(Storage::new(place)),
            predecessor: Weak::new(),
            successor: OnceLock::new(),
        }
    }

    /// Reports a file that cannot be read before a request needs it. Called on the main runtime
    /// each time that a generation starts serving.
    pub(crate) fn start(self: &Arc<Self>) {
        if let Some(predecessor) = self.predecessor.upgrade() {
            predecessor.successor.get_or_init(|| self.clone());
        }
        if matches!(self.place, Durable::Folder(_)) {
            let keys = self.clone();
            tokio::spawn(async move {
                if let Err(cause) = keys.storage.journal(1).await {
                    log!(Error, "the API keys cannot be read", cause = cause);
                }
            });
        }
    }

    fn current(&self) -> &Self {
        self.successor.get().map_or(self, |next| next.current())
    }

    /// Looks a key up as a client sent it.
    pub(crate) async fn find(
        &self,
        key: &str,
        owner: impl FnOnce() -> Owner,
    ) -> Result<Option<Arc<Entry>>, StateError> {
        self.cache.get(Hash::of(key), owner).await
    }

    /// Looks a key up by its SHA-256 in hex, as the store `api-keys` does.
    pub(crate) async fn find_by_hash(
        &self,
        sha256: &str,
        owner: impl FnOnce() -> Owner,
    ) -> Result<Option<Arc<Entry>>, StateError> {
        let Ok(hash) = sha256.parse() else { return Ok(None) };
        self.cache.get(hash, owner).await
    }
}
