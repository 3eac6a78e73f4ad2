//! Counts of calls, CPU time, refusals and failures, for a plugin or for one filter on a route.

use super::{ShardCounter, Sharded};

/// Why a filter failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The filter returned an error.
    Error,
    Trap,
    Cpu,
    Time,
    Memory,
    /// No instance was free.
    Busy,
    /// A body that the filter asked for could not be read.
    Body,
}

impl Cause {
    pub(crate) const ALL: [Self; 7] =
        [Self::Error, Self::Trap, Self::Cpu, Self::Time, Self::Memory, Self::Busy, Self::Body];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Error => "error",
            Self::Trap => "trap",
            Self::Cpu => "cpu",
            Self::Time => "time",
            Self::Memory => "memory",
            Self::Busy => "busy",
            Self::Body => "body",
        }
    }
}

#[derive(Default)]
pub(crate) struct FilterStats(Sharded<WorkerStats>);

/// One worker's counts.
#[derive(Default)]
pub(crate) struct WorkerStats {
    pub(crate) calls: ShardCounter,
    pub(crate) cpu_nanos: ShardCounter,
    pub(crate) refusals: ShardCounter,
    failures: [ShardCounter; Cause::ALL.len()],
}

impl FilterStats {
    pub(crate) fn local(&self) -> &WorkerStats {
        self.0.local()
    }

    pub(crate) fn count_failure(&self, cause: Cause) {
        self.local().failures[cause as usize].add(1);
    }

    pub(crate) fn calls(&self) -> u64 {
        self.sum(|worker| &worker.calls)
    }

    pub(crate) fn cpu_nanos(&self) -> u64 {
        self.sum(|worker| &worker.cpu_nanos)
    }

    pub(crate) fn cpu_seconds(&self) -> f64 {
        self.cpu_nanos() as f64 / 1e9
    }

    pub(crate) fn refusals(&self) -> u64 {
        self.sum(|worker| &worker.refusals)
    }

    /// The number of failures for each cause.
    pub(crate) fn failures(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Cause::ALL
            .into_iter()
            .map(|it| (it.name(), self.sum(|worker| &worker.failures[it as usize])))
    }

    fn sum(&self, counter: impl Fn(&WorkerStats) -> &ShardCounter) -> u64 {
        self.0.iter().map(|worker| counter(worker).get()).sum()
    }
}
