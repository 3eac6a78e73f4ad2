//! State in the gateway's own memory, shared by all workers and kept across reloads.

mod bucket_table;
mod buckets;
mod entries;
mod mirror;
mod saved;
mod stores;

use std::sync::Arc;
use std::time::Instant;

use self::buckets::Buckets;
use self::saved::{SAVE_INTERVAL, SavedStores};
use self::stores::Stores;
use super::DataDir;
use super::leases::Leases;

#[derive(Clone)]
pub(crate) struct Memory {
    pub(super) buckets: Arc<Buckets>,
    pub(super) stores: Arc<Stores>,
    pub(super) leases: Arc<Leases>,
    /// Without this, a durable store is like any other.
    pub(super) saved: Option<Arc<SavedStores>>,
}

impl Memory {
    pub(crate) fn new() -> Self {
        Self {
            buckets: Arc::new(Buckets::new(Instant::now())),
            stores: Arc::default(),
            leases: Arc::default(),
            saved: None,
        }
    }

    /// Touches nothing in `folder` until a durable store is used.
    pub(crate) fn saved_in(self, folder: &DataDir) -> Self {
        Self { saved: Some(Arc::new(SavedStores::new(folder, self.stores.clone()))), ..self }
    }

    /// Writes what has changed in the durable stores. A failure is logged, and the next call retries.
    pub(crate) async fn save(&self) {
        if let Some(saved) = &self.saved {
            saved.save().await;
        }
    }

    pub(crate) async fn keep_saving(self) {
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            self.save().await;
        }
    }

    /// Sets how many buckets may exist. Lowering it drops none that is still refilling.
    pub(crate) fn set_bucket_limit(&self, limit: usize) {
        self.buckets.set_limit(limit);
    }
}
