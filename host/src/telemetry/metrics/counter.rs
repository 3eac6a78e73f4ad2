//! Counter types for metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crate::runtime::per_worker::{self, PerWorker};

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A counter in a [`Sharded`]. Each worker is its shard's only writer, so it needs no atomic add.
#[derive(Default)]
pub(crate) struct ShardCounter(Counter);

impl ShardCounter {
    pub(crate) fn add(&self, amount: u64) {
        match per_worker::is_worker() {
            true => self.0.0.store(self.get().wrapping_add(amount), Relaxed),
            false => self.0.add(amount),
        }
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.get()
    }
}

/// A `T` for each worker, made on first use: most routes of a large file see no traffic.
#[derive(Default)]
pub(crate) struct Sharded<T>(OnceLock<PerWorker<T>>);

impl<T: Default> Sharded<T> {
    pub(crate) fn local(&self) -> &T {
        self.0.get_or_init(PerWorker::default).local()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.get().into_iter().flat_map(PerWorker::iter)
    }
}

/// Counts things that come and go, such as connections.
#[derive(Default)]
pub(crate) struct OpenCount {
    ever: Counter,
    present: AtomicU64,
}

/// A guard that counts as present in an `OpenCount` until it is dropped.
pub(crate) struct OpenGuard(Arc<OpenCount>);

impl OpenCount {
    pub(crate) fn join(self: &Arc<Self>) -> OpenGuard {
        self.ever.add(1);
        self.present.fetch_add(1, Relaxed);
        OpenGuard(self.clone())
    }

    pub(crate) fn ever(&self) -> u64 {
        self.ever.get()
    }

    pub(crate) fn present(&self) -> u64 {
        self.present.load(Relaxed)
    }
}

impl Drop for OpenGuard {
    fn drop(&mut self) {
        self.0.present.fetch_sub(1, Relaxed);
    }
}
