//! Long runs, which take the whole machine. `cargo xtask soak` starts them, one at a time.

mod clients;
mod faults;
mod mixed;
mod neighbour;
mod reloads;
mod service;
mod ticket;

/// A number that `cargo xtask soak` passes on.
fn setting(name: &str) -> u64 {
    let value = std::env::var(format!("GATEWRIGHT_SOAK_{name}"));
    value.expect("run this with `cargo xtask soak`").parse().unwrap()
}
