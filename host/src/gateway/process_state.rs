//! State that lasts as long as the process, across reloads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use crate::acme::Acme;
use crate::chain::ServedRoute;
use crate::runtime::carryover::Kept;
use crate::sandbox::{Runtime, Timers};
use crate::state::{DataDir, Memory};

#[derive(Clone)]
pub(crate) struct ProcessState {
    pub(crate) runtime: Arc<Runtime>,
    pub(crate) memory: Memory,
    pub(crate) data_dir: DataDir,
    pub(crate) readiness: Readiness,
    pub(crate) timers: Arc<Timers>,
    pub(crate) acme: Arc<Acme>,
    /// What the current generation hands to the next: connections, counters, instances, caches.
    pub(super) kept: Arc<ArcSwap<Kept>>,
    /// The current generation's background tasks. They are kept here so that a reload stops them,
    /// even while a long stream keeps parts of the old generation alive.
    pub(super) background: Arc<Mutex<JoinSet<()>>>,
    /// The current generation's routes. Streams from older generations are rechecked against these.
    pub(super) served_routes: Arc<Mutex<Vec<Arc<ServedRoute>>>>,
}

/// Whether the gateway reports itself ready for traffic. Initially true.
#[derive(Clone)]
pub(crate) struct Readiness(Arc<AtomicBool>);

impl ProcessState {
    pub(crate) fn new(runtime: Arc<Runtime>, data_dir: DataDir) -> Self {
        let readiness = Readiness(Arc::new(true.into()));
        Self {
            runtime,
            memory: Memory::new().saved_in(&data_dir),
            timers: Arc::default(),
            acme: Arc::new(Acme::new(&data_dir)),
            data_dir,
            readiness,
            kept: Arc::default(),
            background: Arc::default(),
            served_routes: Arc::default(),
        }
    }
}

impl Readiness {
    pub(crate) fn set(&self, is_ready: bool) {
        self.0.store(is_ready, Relaxed);
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// The status and the JSON body of Spring's health answer.
    pub(crate) fn answer(&self) -> (StatusCode, &'static str) {
        match self.is_ready() {
            true => (StatusCode::OK, r#"{"status":"UP"}"#),
            false => (StatusCode::SERVICE_UNAVAILABLE, r#"{"status":"OUT_OF_SERVICE"}"#),
        }
    }
}
