//! The SDK as a filter's author uses it. The rules that the fake host shares with the gateway are
//! checked by the conformance filter.

#![cfg(test)]

mod errors;
mod fake_host;
mod hooks;
mod settings;
