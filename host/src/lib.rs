//! An API gateway whose filters are sandboxed WebAssembly components.
//!
//! The product's interface is its command line, its configuration file and its WIT. This library is
//! the program itself, and offers only what its `main` needs.

#![forbid(unsafe_code)]

// A module imports only those listed after it.
mod cli;
#[cfg(any(fuzzing, test))]
pub mod fuzzing;

mod app;
mod import;

mod admin;

mod server;

mod gateway;

mod filters;

mod sandbox;

mod outbox;

mod chain;

mod upstream;

mod acme;
mod discovery;
mod identity;

mod state;

mod client;

mod exchange;

mod config;

mod matching;
mod telemetry;

mod runtime;

pub use cli::main;
