//! `gatewright schema`.
