//! A thread and a runtime per core. A connection stays on the worker that it was given to.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

use super::counts::CONNECTIONS;
use super::intake;
use crate::gateway::shedding;
use crate::runtime::{batching, per_worker};
use crate::telemetry::metrics::OpenGuard;

const IDLE_CHECK: Duration = Duration::from_millis(10);

pub(super) struct Workers {
    all: Vec<Worker>,
    /// Breaks ties, so that short connections do not all go to the first worker.
    turn: AtomicUsize,
}

struct Worker {
    runtime: Handle,
    connections: Arc<AtomicUsize>,
}

/// Counts a connection against its worker.
pub(super) struct ConnectionPermit {
    of_worker: Arc<AtomicUsize>,
    _counted: OpenGuard,
}

impl Workers {
    /// The threads last as long as the process.
    pub(super) fn start(count: usize) -> io::Result<Self> {
        let start = |index| {
            let runtime = Builder::new_current_thread()
                .enable_all()
                // Move new connections to the local queue promptly, where load shedding can measure
                // them.
                .global_queue_interval(2)
                // Poll for I/O rarely, so that new requests do not join in the middle of a batch.
                // See `batching`.
                .event_interval(512)
                .on_thread_park(|| {
                    batching::reset();
                    intake::reset();
                    shedding::reset();
                })
                .build()?;
            let handle = runtime.handle().clone();
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                per_worker::enter_worker(index);
                // fastrand's default seed is too weak to keep request ids unique across gateways.
                fastrand::seed(RandomState::new().hash_one(index));
                runtime.block_on(std::future::pending::<()>());
            })?;
            Ok(Worker { runtime: handle, connections: Arc::default() })
        };
        Ok(Self { all: (0..count.max(1)).map(start).collect::<io::Result<_>>()?, turn: 0.into() })
    }

    /// Runs a connection on the worker that has the fewest.
    pub(super) fn assign<F: Future<Output = ()> + Send + 'static>(
        &self,
        serve: impl FnOnce(ConnectionPermit) -> F,
    ) {
        let (before, from_turn) =
            self.all.split_at(self.turn.fetch_add(1, Relaxed) % self.all.len());
        if let Some(worker) =
            from_turn.iter().chain(before).min_by_key(|it| it.connections.load(Relaxed))
        {
            worker.connections.fetch_add(1, Relaxed);
            let permit = ConnectionPermit {
                of_worker: worker.connections.clone(),
                _counted: CONNECTIONS.join(),
            };
            worker.runtime.spawn(serve(permit));
        }
    }

    pub(super) fn connections(&self) -> usize {
        self.all.iter().map(|worker| worker.connections.load(Relaxed)).sum()
    }

    pub(super) async fn idle(&self) {
        while self.connections() > 0 {
            tokio::time::sleep(IDLE_CHECK).await;
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.of_worker.fetch_sub(1, Relaxed);
    }
}
