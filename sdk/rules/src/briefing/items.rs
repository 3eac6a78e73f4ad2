//! Several texts in one. Before each stands its length, in two characters of 7 bits, the low one
//! first. The whole is therefore UTF-8, and crosses into the sandbox as one string.

/// Appends an item. `tag` and `text` together must be under 16 KiB, since the length has 14 bits.
#[inline(always)]
pub fn push(list: &mut String, tag: Option<u8>, text: &str) {
    let length = usize::from(tag.is_some()) + text.len();
    list.reserve(2 + length);
    list.push(char::from(length as u8 & 0x7f));
    list.push(char::from((length >> 7) as u8 & 0x7f));
    if let Some(tag) = tag {
        list.push(char::from(tag & 0x7f));
    }
    list.push_str(text);
}

/// Iterates over the items, and stops at the first malformed one.
#[inline]
pub fn read(mut list: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let item;
        (item, list) = list.get(2..)?.split_at_checked(length_at(list, 0)?)?;
        Some(item)
    })
}

/// Quicker than `read`, as passing over an item checks no character boundaries.
#[inline(always)]
pub(super) fn nth(list: &str, index: u32) -> Option<&str> {
    let start = (0..index).try_fold(0, |start, _| Some(start + 2 + length_at(list, start)?))?;
    list.get(start + 2..start + 2 + length_at(list, start)?)
}

#[inline]
pub(super) fn split_tag(item: &str) -> Option<(u8, &str)> {
    Some((*item.as_bytes().first()?, item.get(1..)?))
}

#[inline(always)]
fn length_at(list: &str, offset: usize) -> Option<usize> {
    let &[low, high] = list.as_bytes().get(offset..)?.first_chunk()?;
    Some(usize::from(low) | usize::from(high) << 7)
}
