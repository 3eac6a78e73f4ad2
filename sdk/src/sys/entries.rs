//! The text in which briefings come and log lines go. The WIT's `briefing` has the format.

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) topic: u8,
    pub(super) flags: u8,
    pub(super) name: &'a str,
    pub(super) value: &'a str,
}

impl<'a> Entry<'a> {
    /// The first entry of `text`, and what follows it.
    #[inline(always)]
    pub(super) fn split_off(text: &'a str) -> Option<(Self, &'a str)> {
        let &[topic, flags, name_low, name_high, low, high] = text.as_bytes().first_chunk()?;
        let (name, rest) = text.get(6..)?.split_at_checked(length([name_low, name_high]))?;
        let (value, rest) = rest.split_at_checked(length([low, high]))?;
        Some((Self { topic, flags, name, value }, rest))
    }
}

/// The name and the value are cut to what the log takes of a text.
pub(super) fn push(text: &mut String, topic: u8, name: &str, value: &str) {
    let [name, value] = [name, value].map(|it| &it[..it.floor_char_boundary(4096)]);
    let head = [topic.into(), 0, name.len(), name.len() >> 7, value.len(), value.len() >> 7];
    head.into_iter().for_each(|bits| text.push(char::from(bits as u8 & 0x7f)));
    text.push_str(name);
    text.push_str(value);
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
