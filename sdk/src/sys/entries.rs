//! The text in which briefings come and log lines go. The WIT's `briefing` has the format.

use std::ops::Range;

const HEAD_BYTES: usize = 6;
/// What the log takes of one text.
const MAX_TEXT_BYTES: usize = 4096;

/// It holds places and not slices, so that passing over an entry checks no boundaries.
pub(super) struct Entry {
    pub(super) topic: u8,
    pub(super) flags: u8,
    pub(super) name: Range<usize>,
    /// The next entry starts at its end.
    pub(super) value: Range<usize>,
}

impl Entry {
    pub(super) fn at(text: &str, offset: usize) -> Option<Self> {
        let &[topic, flags, name_low, name_high, low, high] =
            text.as_bytes().get(offset..)?.first_chunk()?;
        let start = offset + HEAD_BYTES;
        let middle = start + length([name_low, name_high]);
        let end = middle + length([low, high]);
        Some(Self { topic, flags, name: start..middle, value: middle..end })
    }
}

pub(super) fn push(line: &mut Vec<u8>, topic: u8, name: &str, value: &str) {
    let [name, value] =
        [name, value].map(|it| &it.as_bytes()[..it.floor_char_boundary(MAX_TEXT_BYTES)]);
    let lengths = [name.len(), name.len() >> 7, value.len(), value.len() >> 7];
    let [name_low, name_high, low, high] = lengths.map(|bits| bits as u8 & 0x7f);
    line.extend([topic, 0, name_low, name_high, low, high]);
    line.extend_from_slice(name);
    line.extend_from_slice(value);
}

/// The items of a claim's `texts`.
pub(super) fn items(mut list: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let item;
        (item, list) = list.get(2..)?.split_at_checked(length(*list.as_bytes().first_chunk()?))?;
        Some(item)
    })
}

fn length([low, high]: [u8; 2]) -> usize {
    usize::from(low) | usize::from(high) << 7
}
