//! Bounds the memory of one instance, of one plugin's instances, and of all together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Plugin;
use crate::exchange::{Failure, Kind};

const TABLE_ELEMENT_BYTES: usize = size_of::<usize>();
/// An estimate for an instance's stack and store, added to the plugin's and the process's totals.
const INSTANCE_OVERHEAD: usize = 256 << 10;

/// The memory of all instances.
pub(super) struct Total {
    pub(super) used: AtomicUsize,
    pub(super) limit: AtomicUsize,
}

/// What the pool needs to know of an instance when a call has ended.
#[derive(Clone, Copy, Default)]
pub(super) struct Footprint {
    pub(super) bytes: usize,
    /// Whether to replace the instance now, so that a leak does not fail a later request.
    pub(super) is_due_for_recycling: bool,
}

/// Tracks one instance's memory, and charges it to the plugin's and the process's totals.
pub(super) struct MemoryLimiter {
    used: usize,
    limit: usize,
    recycle_at: usize,
    charged: usize,
    plugin: Arc<AtomicUsize>,
    total: Arc<Total>,
}

impl MemoryLimiter {
    pub(super) fn new(plugin: &Plugin) -> Self {
        let (limit, total) = (plugin.profile.limits.memory, plugin.runtime.memory.clone());
        Self { used: 0, limit, recycle_at: limit, charged: 0, plugin: plugin.memory.clone(), total }
    }

    /// The instance is recycled halfway between its size now and the limit.
    pub(super) fn note_initial_size(&mut self) {
        self.recycle_at = self.used.midpoint(self.limit);
    }

    pub(super) fn footprint(&self) -> Footprint {
        Footprint { bytes: self.used, is_due_for_recycling: self.used > self.recycle_at }
    }

    /// Traps if the growth exceeds a limit. A plain refusal would make the guest's allocator abort
    /// without saying why.
    fn grow(&mut self, more: usize) -> wasmtime::Result<bool> {
        if self.used.saturating_add(more) > self.limit {
            let cause = format!("it needs more than {} KiB (limits.memory)", self.limit >> 10);
            return Err(Failure::new(Kind::FilterFailed, cause).into());
        }
        self.used += more;
        let charge = self.used + INSTANCE_OVERHEAD - self.charged;
        self.charged += charge;
        let by_plugin = self.plugin.fetch_add(charge, Relaxed) + charge;
        let by_all = self.total.used.fetch_add(charge, Relaxed) + charge;
        let limit = self.total.limit.load(Relaxed);
        // One plugin may use only half of the total, so that it leaves room for the others.
        if by_all > limit || by_plugin > limit / 2 {
            let cause =
                "instances have used up server.limits.plugin-memory, or this plugin half of it";
            return Err(Failure::new(Kind::Unavailable, cause).into());
        }
        Ok(true)
    }
}

impl wasmtime::ResourceLimiter for MemoryLimiter {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        if maximum.is_some_and(|maximum| desired > maximum) {
            return Ok(false);
        }
        self.grow(desired.saturating_sub(current))
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let bytes = |elements: usize| elements.saturating_mul(TABLE_ELEMENT_BYTES);
        self.memory_growing(bytes(current), bytes(desired), maximum.map(bytes))
    }

    fn instances(&self) -> usize {
        256
    }

    fn tables(&self) -> usize {
        64
    }

    /// Kept low, because each memory reserves over 4 GiB of address space.
    fn memories(&self) -> usize {
        4
    }
}

impl Drop for MemoryLimiter {
    fn drop(&mut self) {
        self.plugin.fetch_sub(self.charged, Relaxed);
        self.total.used.fetch_sub(self.charged, Relaxed);
    }
}
