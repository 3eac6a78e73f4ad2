//! Shares `server.limits.plugin-memory` among the instances of all plugins.
//!
//! Each instance has an account, which draws on its plugin's budget and on the total. When one of them
//! is short, idle instances are dropped first. Then the waiting calls of whoever holds most are ended,
//! unless that is the one who asks. An account is charged to a call's owner only while memory is
//! getting scarce, since that takes locks which all workers share.
//!
//! An instance is charged its whole size, unless it starts large. It then shares most of its pages
//! with the plugin's copy-on-write image, which is charged once. A guest can write to any of those
//! pages, so such an instance is charged a page for each fault that happens while it runs.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Context;

use super::page_faults::faulted_bytes;
use super::{Plugin, Runtime};
use crate::exchange::{Failure, Kind};
use crate::runtime::fair_share::{ClientId, FairLimit, Owner, Permit};

/// An estimate for an instance's stack and store.
const INSTANCE_OVERHEAD: usize = 256 << 10;
/// Counting faults costs two system calls for each slice, which pays only from this initial size.
const LARGE_BYTES: usize = 4 << 20;
/// Memory is getting scarce once this fraction of a budget is in use.
const SCARCE_FROM: usize = 4;

/// The memory of one plugin's instances, or of all.
pub(super) struct MemoryBudget {
    shares: FairLimit,
    pub(super) used: AtomicUsize,
    pub(super) limit: AtomicUsize,
}

pub(super) struct MemoryAccount {
    runtime: Arc<Runtime>,
    plugin: Arc<MemoryBudget>,
    /// Of the plugin's budget, and of the total.
    permits: [Permit; 2],
    /// Stands for the instance itself, while it is charged to no call.
    nobody: Owner,
    has_owner: AtomicBool,
    /// The account of the image, if the instance is large.
    image: Option<Arc<Self>>,
    size: AtomicUsize,
    /// At least what the instance has made resident.
    touched: AtomicUsize,
    charged: AtomicUsize,
}

/// What `faulted_bytes` gave before a large instance ran.
pub(super) struct SliceStart(Option<usize>);

impl MemoryBudget {
    pub(super) fn new(limit: usize) -> Self {
        Self { shares: FairLimit::new(limit), used: 0.into(), limit: limit.into() }
    }

    pub(super) fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
        self.shares.set_capacity(limit);
    }

    fn is_scarce(&self) -> bool {
        self.used.load(Relaxed) > self.limit.load(Relaxed) / SCARCE_FROM
    }
}

impl MemoryAccount {
    /// For a new instance.
    pub(super) fn open(plugin: &Plugin) -> Result<Arc<Self>, Failure> {
        if plugin.code.initial_memory < LARGE_BYTES {
            return Ok(Self::new(plugin, None));
        }
        let mut shared = plugin.image.lock();
        let image = shared.upgrade().unwrap_or_else(|| Self::new(plugin, None));
        image.raise_charge(plugin.code.image_bytes)?;
        *shared = Arc::downgrade(&image);
        Ok(Self::new(plugin, Some(image)))
    }

    fn new(plugin: &Plugin, image: Option<Arc<Self>>) -> Arc<Self> {
        static NUMBERS: AtomicUsize = AtomicUsize::new(0);
        let nobody = Owner::new("", ClientId::of_caller(NUMBERS.fetch_add(1, Relaxed)));
        let budgets = [&*plugin.memory, &plugin.runtime.memory];
        let permits = budgets.map(|budget| budget.shares.empty_permit(nobody));
        permits.iter().for_each(|permit| permit.set_revocable(false));
        Arc::new(Self {
            runtime: plugin.runtime.clone(),
            plugin: plugin.memory.clone(),
            permits,
            nobody,
            has_owner: AtomicBool::new(false),
            touched: AtomicUsize::new(if image.is_some() { 0 } else { usize::MAX }),
            image,
            size: AtomicUsize::new(0),
            charged: AtomicUsize::new(0),
        })
    }

    /// Until `release`, the instance counts against `owner`, and a lighter client may end its call.
    pub(super) fn charge_to(&self, owner: Owner) {
        let is_scarce = || self.plugin.is_scarce() || self.runtime.memory.is_scarce();
        if !self.has_owner.load(Relaxed) && is_scarce() {
            self.set_owner(owner);
        }
    }

    /// Called when a call has ended. False if the instance has lost its memory, and must be dropped.
    pub(super) fn release(&self) -> bool {
        if !self.has_owner.load(Relaxed) {
            return true;
        }
        self.set_owner(self.nobody);
        !self.permits.iter().any(Permit::is_revoked)
    }

    fn set_owner(&self, owner: Owner) {
        let has_owner = owner != self.nobody;
        self.has_owner.store(has_owner, Relaxed);
        for permit in &self.permits {
            permit.set_owner(owner);
            permit.set_revocable(has_owner);
        }
    }

    /// `size` is that of the instance's memories and tables.
    pub(super) fn set_size(&self, size: usize) -> Result<(), Failure> {
        self.size.store(size, Relaxed);
        self.raise_charge(size.min(self.touched.load(Relaxed)) + INSTANCE_OVERHEAD)
    }

    /// Runs a call into the guest, and fails it if its memory is refused or revoked.
    pub(super) async fn watch<T>(
        &self,
        call: impl Future<Output = wasmtime::Result<T>>,
    ) -> wasmtime::Result<T> {
        let mut call = pin!(call);
        poll_fn(|cx| {
            let start = self.begin_slice();
            let polled = call.as_mut().poll(cx);
            self.end_slice(start, polled.is_pending(), cx)?;
            polled
        })
        .await
    }

    pub(super) fn begin_slice(&self) -> Option<SliceStart> {
        self.image.as_ref().map(|_| SliceStart(faulted_bytes()))
    }

    pub(super) fn end_slice(
        &self,
        start: Option<SliceStart>,
        is_pending: bool,
        cx: &mut Context<'_>,
    ) -> wasmtime::Result<()> {
        if let Some(start) = start {
            self.charge_faults(start)?;
        }
        if is_pending && self.permits.iter().any(|permit| permit.poll_revoked(cx).is_ready()) {
            return Err(shortage().into());
        }
        Ok(())
    }

    #[cold]
    fn charge_faults(&self, SliceStart(before): SliceStart) -> Result<(), Failure> {
        let counts = before.zip(faulted_bytes());
        let more = counts.map_or(usize::MAX, |(before, after)| after.wrapping_sub(before));
        self.touched.store(self.touched.load(Relaxed).saturating_add(more), Relaxed);
        self.set_size(self.size.load(Relaxed))
    }

    /// After an error the account must be dropped, as it may hold a part of the amount.
    fn raise_charge(&self, amount: usize) -> Result<(), Failure> {
        let more = amount.saturating_sub(self.charged.load(Relaxed));
        if more == 0 {
            return Ok(());
        }
        for (permit, only_of) in self.permits.iter().zip([Some(&self.plugin), None]) {
            let mut is_granted = permit.grow_if_free(more);
            while !is_granted && !permit.is_revoked() && self.runtime.drop_idle_instance(only_of) {
                is_granted = permit.grow_if_free(more);
            }
            if !is_granted && !permit.grow(more) {
                return Err(shortage());
            }
        }
        for sum in [&self.charged, &self.plugin.used, &self.runtime.memory.used] {
            sum.fetch_add(more, Relaxed);
        }
        Ok(())
    }
}

impl Drop for MemoryAccount {
    fn drop(&mut self) {
        let charged = *self.charged.get_mut();
        self.plugin.used.fetch_sub(charged, Relaxed);
        self.runtime.memory.used.fetch_sub(charged, Relaxed);
    }
}

fn shortage() -> Failure {
    let cause = "instances have used up server.limits.plugin-memory, or this plugin half of it";
    Failure::new(Kind::Unavailable, cause)
}
