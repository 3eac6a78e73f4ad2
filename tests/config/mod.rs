//! Loading, checking and reloading a configuration.

mod bad_input;
mod carryover;
mod central;
mod many_errors;
mod many_routes;
mod reload;
mod schema;
mod watched_files;
