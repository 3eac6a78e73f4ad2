//! Filter chains, the native filters, and what the host does for a WebAssembly filter.

mod bodies;
mod briefings;
mod chains;
mod conformance;
mod differential;
mod examples;
mod host_call_sequences;
mod host_calls;
mod native_filters;
mod rollout;
mod sandbox;
mod streams;
mod tasks;
