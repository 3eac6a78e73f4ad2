//! One worker's instances of one plugin.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, atomic::AtomicU64};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::fault::Fault;
use super::instance::Instance;
use crate::config::PluginLimits;
use crate::exchange::Kind;
use crate::idle_stack::IdleStack;

const MAX_WAITING: usize = 1024;
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Pool {
    pub(super) idle: IdleStack<Box<Instance>>,
    pub(super) calls: Gate,
    pub(super) streams: Gate,
    pub(super) cpu_nanos: AtomicU64,
    pub(super) peak_memory: AtomicUsize,
}

/// Lets a number of callers in at once, with a short queue before it.
pub(super) struct Gate {
    places: Arc<Semaphore>,
    waiting: AtomicUsize,
    key: &'static str,
}

impl Pool {
    pub(super) fn new(limits: &PluginLimits) -> Self {
        Self {
            idle: IdleStack::default(),
            calls: Gate::new(limits.instances, "limits.instances"),
            streams: Gate::new(limits.streams, "limits.streams"),
            cpu_nanos: AtomicU64::new(0),
            peak_memory: AtomicUsize::new(0),
        }
    }
}

impl Gate {
    fn new(places: usize, key: &'static str) -> Self {
        let places = Arc::new(Semaphore::new(places.min(Semaphore::MAX_PERMITS)));
        Self { places, waiting: AtomicUsize::new(0), key }
    }

    pub(super) async fn enter(&self) -> Result<OwnedSemaphorePermit, Fault> {
        match self.places.clone().try_acquire_owned() {
            Ok(place) => Ok(place),
            Err(_) => Box::pin(self.queue()).await,
        }
    }

    async fn queue(&self) -> Result<OwnedSemaphorePermit, Fault> {
        let ahead = self.waiting.fetch_add(1, Relaxed);
        scopeguard::defer! { self.waiting.fetch_sub(1, Relaxed); }
        let place = tokio::time::timeout(LONGEST_WAIT, self.places.clone().acquire_owned());
        if ahead < MAX_WAITING
            && let Ok(Ok(place)) = place.await
        {
            return Ok(place);
        }
        Err(Fault::new(Kind::Unavailable, format!("all its instances are busy ({})", self.key)))
    }
}
