//! What a briefing is about.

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

/// Topics and names.
pub(super) struct Agenda(Vec<(u8, Box<[u8]>)>);

impl Agenda {
    pub(super) const fn new() -> Self {
        Self(Vec::new())
    }

    #[cold]
    pub(super) fn read(list: &str) -> Self {
        let item = |text: &str| {
            let (&topic, name) = text.as_bytes().split_first().unwrap_or((&u8::MAX, &[]));
            (topic, name.into())
        };
        Self(items::read(list).take(u32::BITS as usize).map(item).collect())
    }

    #[inline(always)]
    pub(super) fn place(&self, topic: Topic, name: &str) -> Option<u32> {
        let exact = self.find(topic, name, is_same);
        exact.or_else(|| self.place_in_any_case(topic, name))
    }

    #[inline(never)]
    fn place_in_any_case(&self, topic: Topic, name: &str) -> Option<u32> {
        let is_header = matches!(topic, Topic::RequestHeader | Topic::ResponseHeader);
        is_header.then(|| self.find(topic, name, <[u8]>::eq_ignore_ascii_case))?
    }

    #[inline(always)]
    fn find(&self, topic: Topic, name: &str, same: impl Fn(&[u8], &[u8]) -> bool) -> Option<u32> {
        let place = self.0.iter().position(|(its_topic, known)| {
            known.len() == name.len() && *its_topic == topic as u8 && same(known, name.as_bytes())
        });
        place.map(|place| place as u32)
    }
}

/// For slices of one length. In Wasm, `==` goes a byte at a time.
#[inline(always)]
fn is_same(one: &[u8], other: &[u8]) -> bool {
    let word = |bytes: &[u8; 8]| u64::from_ne_bytes(*bytes);
    let (Some(end), Some(other_end)) = (one.last_chunk(), other.last_chunk()) else {
        return match (one.last_chunk::<4>(), other.last_chunk()) {
            (Some(end), Some(other_end)) => {
                end == other_end && one.first_chunk::<4>() == other.first_chunk()
            }
            _ => one.iter().zip(other).all(|(one, other)| one == other),
        };
    };
    let mut pairs = one.as_chunks().0.iter().zip(other.as_chunks().0);
    word(end) == word(other_end) && pairs.all(|(one, other)| word(one) == word(other))
}
