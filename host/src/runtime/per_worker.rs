//! State that each worker has its own copy of, so that workers do not contend for it.

use std::cell::Cell;
use std::sync::OnceLock;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

static WORKERS: OnceLock<usize> = OnceLock::new();

thread_local! {
    /// Zero is the slot shared by every thread that is not a worker.
    static SLOT: Cell<usize> = const { Cell::new(0) };
}

/// Sets the number of workers for the life of the process. A `PerWorker` made before this has one
/// slot.
pub(crate) fn set_worker_count(count: usize) {
    WORKERS.get_or_init(|| count);
}

/// One if there are none.
pub(crate) fn count() -> usize {
    WORKERS.get().map_or(1, |count| (*count).max(1))
}

/// Marks the calling thread as the worker with this index.
pub(crate) fn enter_worker(index: usize) {
    SLOT.set(index + 1);
}

pub(crate) fn is_worker() -> bool {
    SLOT.get() != 0
}

/// The calling thread's CPU time. This costs a system call.
pub(crate) fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// Keeps neighbouring slots on separate cache lines.
#[repr(align(128))]
struct Padded<T>(T);

/// One `T` per worker, and one for all other threads.
pub(crate) struct PerWorker<T>(Box<[Padded<T>]>);

impl<T> PerWorker<T> {
    pub(crate) fn new(mut make: impl FnMut() -> T) -> Self {
        let workers = WORKERS.get().copied().unwrap_or(0);
        Self((0..=workers).map(|_| Padded(make())).collect())
    }

    pub(crate) fn local(&self) -> &T {
        &self.0.get(SLOT.get()).unwrap_or(&self.0[0]).0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|slot| &slot.0)
    }

    /// Leaves out the one that other threads share.
    pub(crate) fn of_workers(&self) -> impl Iterator<Item = &T> {
        self.iter().skip(1)
    }
}

impl<T: Default> Default for PerWorker<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}
