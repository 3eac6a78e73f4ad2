//! Helpers for threads, tasks and workers. They know nothing of the gateway.

pub(crate) mod background;
pub(crate) mod batching;
pub(crate) mod carryover;
pub(crate) mod cipher;
pub(crate) mod deadline;
pub(crate) mod descriptors;
pub(crate) mod fair_share;
pub(crate) mod hash;
pub(crate) mod idle_stack;
pub(crate) mod interner;
pub(crate) mod per_worker;
pub(crate) mod random;
pub(crate) mod sized_cache;
pub(crate) mod slot;
