//! What a briefing is about.

use std::cell::Cell;

use super::items;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Topic {
    RequestHeader,
    ResponseHeader,
    Attribute,
    Property,
    RouteId,
    ClientIp,
    Method,
    Path,
    NormalizedPath,
    Query,
    ClaimText,
    ClaimTexts,
}

/// A hook mostly goes through its agenda as it did the last time, so a search begins with a guess.
pub(super) struct Agenda {
    items: Vec<Item>,
    /// The places in the order in which they were last asked for.
    trail: [Cell<u8>; TRAIL],
    step: Cell<usize>,
}

struct Item {
    topic: u8,
    name: Box<[u8]>,
    /// Its name's.
    sketch: Sketch,
}

/// Four words that cover a name of up to `SKETCHED_BYTES`. Comparing them takes no loop, and in
/// the sandbox each turn of a loop looks at the clock.
type Sketch = [u64; 4];

const SKETCHED_BYTES: usize = 32;
const TRAIL: usize = 32;

impl Agenda {
    pub(super) const fn new() -> Self {
        Self { items: Vec::new(), trail: [const { Cell::new(0) }; TRAIL], step: Cell::new(0) }
    }

    #[cold]
    pub(super) fn replace(&mut self, list: &str) {
        let item = |text: &str| {
            let (&topic, name) = text.as_bytes().split_first().unwrap_or((&u8::MAX, &[]));
            Item { topic, name: name.into(), sketch: sketch(name) }
        };
        self.items = items::read(list).take(u32::BITS as usize).map(item).collect();
    }

    pub(super) fn rewind(&self) {
        self.step.set(0);
    }

    #[inline(always)]
    pub(super) fn place(&self, topic: Topic, name: &str) -> Option<u32> {
        let guess = &self.trail[self.step.replace(self.step.get().wrapping_add(1)) % TRAIL];
        let is_right = self.items.get(usize::from(guess.get())).is_some_and(|item| {
            let ([a, b, c, d], [e, f, g, h]) = (item.sketch, sketch(name.as_bytes()));
            (item.topic, item.name.len()) == (topic as u8, name.len())
                && name.len() <= SKETCHED_BYTES
                && (a ^ e) | (b ^ f) | (c ^ g) | (d ^ h) == 0
        });
        if !is_right {
            guess.set(self.search(topic, name)?);
        }
        Some(guess.get().into())
    }

    #[inline(never)]
    fn search(&self, topic: Topic, name: &str) -> Option<u8> {
        let is_header = matches!(topic, Topic::RequestHeader | Topic::ResponseHeader);
        let name = name.as_bytes();
        let place = self.items.iter().position(|item| {
            (item.topic, item.name.len()) == (topic as u8, name.len())
                && (*item.name == *name || is_header && item.name.eq_ignore_ascii_case(name))
        });
        place.map(|place| place as u8)
    }
}

#[inline(always)]
fn sketch(name: &[u8]) -> Sketch {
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
