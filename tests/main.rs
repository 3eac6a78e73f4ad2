//! Drives the real `gatewright` binary over loopback, with real components and real services.

#![cfg(test)]

mod bad_input;
mod bodies;
mod chains;
mod commands;
mod conformance;
mod examples;
mod forwarding;
mod headers;
mod host_calls;
mod issuers;
mod paths;
mod plugins;
mod reload;
mod rollout;
mod sandbox;
mod shutdown;
mod state;
mod streams;
mod support;
