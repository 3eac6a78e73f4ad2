//! Keeps slow hashes rare.
//!
//! The outcome of a hash is shared through the store, so each pair of name and password is hashed
//! once, however many requests bring it. An address may have only a few others wrong or in progress.
//! If the store fails, passwords are still checked, without these savings.

use std::net::IpAddr;
use std::time::Duration;

use gatewright_sdk::prelude::*;
use sha2::{Digest, Sha256};

pub(crate) const WINDOW: Duration = Duration::from_secs(10);
/// In one window, for one name and for all names. A guesser of one name thus leaves room for the
/// other users behind its address.
const MOST_WRONG: [i64; 2] = [10, 30];
const RIGHT_IS_KEPT: Duration = Duration::from_secs(3600);
const PAUSE: Duration = Duration::from_millis(10);
/// After this long, the request that began a hash is taken to have ended without it.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
const STORE: Store = Store::own();

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Right,
    Wrong,
    TooManyGuesses,
}

/// `digest` stands for the credentials and the stored hash.
pub(crate) fn check(
    (address, name): (IpAddr, &[u8]),
    digest: &[u8; 32],
    is_right: impl FnOnce() -> bool,
) -> Outcome {
    let key = hex::encode(digest);
    if let Some(known) = await_outcome(&key) {
        return known;
    }
    // Of the requests that arrive together, one hashes and the others wait for it.
    if STORE.swap(&key, None, "pending", Some(LONGEST_WAIT)) == Ok(false)
        && let Some(known) = await_outcome(&key)
    {
        return known;
    }
    let mut network = String::new();
    gatewright_plugin_common::key::push_network(&mut network, address);
    let counters = [format!("{network} {}", hex::encode(&Sha256::digest(name)[..8])), network];
    let add = |counter: &String, by| STORE.increment(counter, by, Some(WINDOW)).unwrap_or(0);
    // The wider count comes first when it is full, so that new names make no new entries.
    let is_full = STORE.get_json::<i64>(&counters[1]).ok().flatten() >= Some(MOST_WRONG[1]);
    if is_full || counters.iter().zip(MOST_WRONG).any(|(counter, most)| add(counter, 1) > most) {
        let _ = STORE.delete(&key);
        return Outcome::TooManyGuesses;
    }
    if !is_right() {
        let _ = STORE.set(&key, "wrong", Some(WINDOW));
        return Outcome::Wrong;
    }
    let _ = STORE.set(&key, "right", Some(RIGHT_IS_KEPT));
    counters.iter().for_each(|counter| _ = add(counter, -1));
    Outcome::Right
}

fn await_outcome(key: &str) -> Option<Outcome> {
    loop {
        match STORE.get(key).ok()??.as_slice() {
            b"right" => return Some(Outcome::Right),
            b"wrong" => return Some(Outcome::Wrong),
            _ => std::thread::sleep(PAUSE),
        }
    }
}
