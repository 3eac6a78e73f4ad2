//! Metrics, traces, and what libraries add to the log.

mod libraries;
pub(crate) mod metrics;
mod traces;
