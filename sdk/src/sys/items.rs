//! Several texts in one, as the WIT's `briefing` describes.

/// What the log takes of one text.
const MAX_TEXT_BYTES: usize = 4096;

pub(super) fn push(list: &mut Vec<u8>, tag: Option<u8>, text: &str) {
    let text = &text.as_bytes()[..text.floor_char_boundary(MAX_TEXT_BYTES)];
    let length = usize::from(tag.is_some()) + text.len();
    list.extend([length as u8 & 0x7f, (length >> 7) as u8]);
    list.extend(tag);
    list.extend_from_slice(text);
}

pub(super) fn read(mut list: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let item;
        (item, list) = list.get(2..)?.split_at_checked(length_at(list, 0)?)?;
        Some(item)
    })
}

/// Quicker than `read`, as passing over an item checks no boundaries.
#[inline(always)]
pub(super) fn nth(list: &str, index: u32) -> Option<&str> {
    let start = (0..index).try_fold(0, |start, _| Some(start + 2 + length_at(list, start)?))?;
    list.get(start + 2..start + 2 + length_at(list, start)?)
}

#[inline(always)]
fn length_at(list: &str, offset: usize) -> Option<usize> {
    let &[low, high] = list.as_bytes().get(offset..)?.first_chunk()?;
    Some(usize::from(low) | usize::from(high) << 7)
}
