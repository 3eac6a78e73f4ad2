//! `gatewright import spring`.
