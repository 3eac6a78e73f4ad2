//! What is measured.

pub(super) mod compress;
pub(super) mod cost;
pub(super) mod flood;
pub(super) mod footprint;
pub(super) mod instructions;
pub(super) mod latency;
pub(super) mod policies;
pub(super) mod scale;
pub(super) mod transport;
