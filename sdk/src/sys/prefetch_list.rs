//! The guest's copy of a prefetch list, in which it finds the index of a header, attribute or claim.
//!
//! A hook mostly makes the same lookups in the same order as on its last run. So the list remembers
//! the result of each, and tries that entry before it searches.

use std::cell::Cell;

use gatewright_rules::briefing::{Topic, decode_list};

const FINGERPRINTED_BYTES: usize = 32;
const REMEMBERED_LOOKUPS: usize = 32;

pub(super) struct PrefetchList {
    entries: Vec<Entry>,
    /// The index that each lookup found on the last run.
    history: [Cell<u8>; REMEMBERED_LOOKUPS],
    lookups: Cell<usize>,
}

struct Entry {
    /// `None` for a topic that this SDK does not know.
    topic: Option<Topic>,
    name: Box<str>,
    fingerprint: Fingerprint,
}

/// Four words that hold every byte of a name of up to `FINGERPRINTED_BYTES`. Comparing them needs no
/// loop, which matters because Wasmtime checks the epoch in each iteration of one.
type Fingerprint = [u64; 4];

impl PrefetchList {
    pub(super) const fn new() -> Self {
        let history = [const { Cell::new(0) }; REMEMBERED_LOOKUPS];
        Self { entries: Vec::new(), history, lookups: Cell::new(0) }
    }

    #[cold]
    pub(super) fn replace(&mut self, encoded: &str) {
        let entries = decode_list(encoded).map(|entry| {
            let (topic, name) = entry.unzip();
            let name = name.unwrap_or_default();
            Entry { topic, name: name.into(), fingerprint: fingerprint(name.as_bytes()) }
        });
        self.entries = entries.collect();
    }

    /// Begins a new run.
    pub(super) fn rewind(&self) {
        self.lookups.set(0);
    }

    #[inline(always)]
    pub(super) fn index(&self, topic: Topic, name: &str) -> Option<u8> {
        let lookup = self.lookups.replace(self.lookups.get().wrapping_add(1));
        let guess = &self.history[lookup % REMEMBERED_LOOKUPS];
        let is_right = self.entries.get(usize::from(guess.get())).is_some_and(|entry| {
            let ([a, b, c, d], [e, f, g, h]) = (entry.fingerprint, fingerprint(name.as_bytes()));
            (entry.topic, entry.name.len()) == (Some(topic), name.len())
                && name.len() <= FINGERPRINTED_BYTES
                && (a ^ e) | (b ^ f) | (c ^ g) | (d ^ h) == 0
        });
        if !is_right {
            guess.set(self.search(topic, name)?);
        }
        Some(guess.get())
    }

    #[inline(never)]
    fn search(&self, topic: Topic, name: &str) -> Option<u8> {
        let is_same = |it: &Entry| it.topic == Some(topic) && topic.is_same_name(&it.name, name);
        self.entries.iter().position(is_same).map(|index| index as u8)
    }
}

#[inline(always)]
fn fingerprint(name: &[u8]) -> Fingerprint {
    let word = |at: usize| {
        let bytes = name.get(at..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |bytes| u64::from_ne_bytes(*bytes))
    };
    let half = |bytes: Option<&[u8; 4]>| bytes.map_or(0, |it| u32::from_ne_bytes(*it)).into();
    let byte = |at: usize| name.get(at).map_or(0, |byte| u64::from(*byte));
    match name.len() {
        length @ 16.. => [word(0), word(8), word(length - 16), word(length - 8)],
        length @ 8.. => [word(0), word(length - 8), 0, 0],
        4.. => [half(name.first_chunk()), half(name.last_chunk()), 0, 0],
        _ => [byte(0), byte(1), byte(2), 0],
    }
}
