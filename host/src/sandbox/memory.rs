//! Bounds the memory of one instance: `limits.memory`.

use std::sync::Arc;

use super::memory_account::MemoryAccount;
use crate::exchange::{Failure, Kind};

const TABLE_ELEMENT_BYTES: usize = size_of::<usize>();

/// What the pool needs to know of an instance when a call has ended.
#[derive(Clone, Copy, Default)]
pub(super) struct Footprint {
    pub(super) bytes: usize,
    /// Whether to replace the instance now, so that a leak does not fail a later request.
    pub(super) is_due_for_recycling: bool,
}

/// Tracks one instance's size, and tells its account.
pub(super) struct MemoryLimiter {
    used: usize,
    limit: usize,
    recycle_at: usize,
    account: Arc<MemoryAccount>,
}

impl MemoryLimiter {
    pub(super) fn new(limit: usize, account: Arc<MemoryAccount>) -> Self {
        Self { used: 0, limit, recycle_at: limit, account }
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
        self.account.set_size(self.used)?;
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
