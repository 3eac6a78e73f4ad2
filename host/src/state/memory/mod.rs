//! State in the gateway's own memory, shared by all workers and kept across reloads.

mod bucket_table;
mod buckets;
mod entries;
mod mirror;
mod stores;

use std::sync::Arc;
use std::time::Instant;

use self::buckets::Buckets;
use self::stores::Stores;

#[derive(Clone)]
pub(crate) struct Memory {
    pub(super) buckets: Arc<Buckets>,
    pub(super) stores: Arc<Stores>,
}

impl Memory {
    pub(crate) fn new() -> Self {
        Self { buckets: Arc::new(Buckets::new(Instant::now())), stores: Arc::default() }
    }

    /// Sets how many buckets may exist. Lowering it drops none that is still refilling.
    pub(crate) fn set_bucket_limit(&self, limit: usize) {
        self.buckets.set_limit(limit);
    }
}
