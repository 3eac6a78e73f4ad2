//! Drives the real `gatewright` binary over loopback, with real components and real services.

#![cfg(test)]

mod admin;
mod auth;
mod cli;
mod config;
mod diagnosis;
mod edge;
mod fairness;
mod filters;
mod fixtures;
mod outbox;
mod plugins;
mod policies;
mod project;
mod proxy;
mod shared_state;
mod soak;
mod support;
mod telemetry;
mod upstreams;
