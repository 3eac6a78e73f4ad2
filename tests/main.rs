//! Drives the real `gatewright` binary over loopback, with real components and real services.

#![cfg(test)]

mod admin;
mod api_keys;
mod bad_input;
mod bodies;
mod central;
mod chains;
mod commands;
mod conformance;
mod cors;
mod dashboard;
mod discovery;
mod example_setups;
mod examples;
mod explain;
mod fixtures;
mod forwarding;
mod headers;
mod host_calls;
mod import;
mod issuers;
mod login;
mod metrics;
mod native_filters;
mod outbox;
mod paths;
mod plugin_commands;
mod plugins;
mod protocols;
mod reload;
mod rollout;
mod routing;
mod sandbox;
mod schema;
mod shared_state;
mod shutdown;
mod state;
mod streams;
mod support;
mod tokens;
mod traces;
mod upstreams;
