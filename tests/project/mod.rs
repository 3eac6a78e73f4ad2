//! The repository itself: its docs, its example setups and the host's layers.

mod docs;
mod example_setups;
mod layers;
mod recipes;
