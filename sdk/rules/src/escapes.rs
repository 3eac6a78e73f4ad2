//! Percent-escapes in paths.

use std::borrow::Cow;

/// The byte spelled by the escape at `offset`, if a well-formed one starts there.
#[inline]
pub fn byte_at(text: &str, offset: usize) -> Option<u8> {
    let &[b'%', high, low, ..] = text.as_bytes().get(offset..)? else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    u8::try_from(digit(high)? * 16 + digit(low)?).ok()
}

pub fn are_well_formed(text: &str) -> bool {
    text.match_indices('%').all(|(offset, _)| byte_at(text, offset).is_some())
}

/// Decodes once. A byte that is not UTF-8 becomes U+FFFD, so that wildcards still match it.
#[inline]
pub fn decode(text: &str) -> Cow<'_, str> {
    if text.contains('%') { characters(text).map(|(_, c)| c).collect() } else { text.into() }
}

/// The offset in `text` that corresponds to `decoded_offset` in `decode(text)`.
pub fn original_offset(text: &str, decoded_offset: usize) -> usize {
    let mut decoded = 0;
    for (offset, character) in characters(text) {
        if decoded >= decoded_offset {
            return offset;
        }
        decoded += character.len_utf8();
    }
    text.len()
}

/// Each decoded character, with the offset at which its spelling starts.
pub fn characters(text: &str) -> impl Iterator<Item = (usize, char)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let offset = next;
        let (character, length) = match byte_at(text, offset) {
            Some(_) => escaped_character(text, offset).unwrap_or((char::REPLACEMENT_CHARACTER, 3)),
            None => text.get(offset..)?.chars().next().map(|c| (c, c.len_utf8()))?,
        };
        next += length;
        Some((offset, character))
    })
}

/// The character that the escapes at `offset` spell, and their length.
fn escaped_character(text: &str, offset: usize) -> Option<(char, usize)> {
    let mut bytes = [0; 4];
    for index in 0..bytes.len() {
        bytes[index] = byte_at(text, offset + 3 * index)?;
        if let Ok(decoded) = str::from_utf8(&bytes[..=index]) {
            return Some((decoded.chars().next()?, 3 * decoded.len()));
        }
    }
    None
}
