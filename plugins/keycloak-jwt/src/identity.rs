//! The request headers that tell the backend who the user is.

use std::collections::BTreeMap;

use gatewright_plugin_common::claim::Claim;
use gatewright_sdk::Claims;
use gatewright_sdk::prelude::*;
use serde_json::Value;

const DEFAULTS: [(&str, &str); 3] =
    [("X-User-Id", "sub"), ("X-User-Email", "email"), ("X-User-Roles", "roles")];

enum Source {
    Subject,
    /// The roles that the filter checks, wherever in the token they are.
    Roles,
    Claim(Claim),
}

pub(crate) struct IdentityHeaders(Vec<(HeaderName, Source)>);

impl IdentityHeaders {
    pub(crate) fn reserve(setting: Option<BTreeMap<String, String>>) -> Result<Self> {
        let mut headers = Self(Vec::new());
        match setting {
            Some(setting) => setting.iter().try_for_each(|(header, claim)| {
                headers.add(header, claim).context(format_args!("headers.{header}"))
            })?,
            None => DEFAULTS.iter().try_for_each(|(header, claim)| headers.add(header, claim))?,
        }
        Ok(headers)
    }

    fn add(&mut self, header: &str, claim: &str) -> Result<()> {
        let header: HeaderName = header.parse()?;
        if self.0.iter().any(|(known, _)| *known == header) {
            return Err("this header is listed twice; remove one".into());
        }
        let source = match claim {
            "sub" => Source::Subject,
            "roles" => Source::Roles,
            _ => Source::Claim(claim.to_owned().try_into()?),
        };
        gatewright_sdk::reserve_header(&header)?;
        self.0.push((header, source));
        Ok(())
    }

    pub(crate) fn carry_roles(&self) -> bool {
        self.0.iter().any(|(_, source)| matches!(source, Source::Roles))
    }

    /// A claim that the token lacks sets no header.
    pub(crate) fn set(
        &self,
        exchange: &Exchange,
        claims: &Claims,
        subject: Option<&str>,
        roles: &[String],
    ) -> Result<()> {
        let mut value = Vec::with_capacity(128);
        for (header, source) in &self.0 {
            value.clear();
            match source {
                Source::Subject => push_text(&mut value, subject.unwrap_or_default(), Place::Whole),
                Source::Roles => push_list(&mut value, roles),
                Source::Claim(claim) => match claims.text(claim.pointer()) {
                    Some(text) => push_text(&mut value, &text, Place::Whole),
                    None => push_structure(
                        &mut value,
                        claims.json_at(claim.pointer())?.unwrap_or_default(),
                    ),
                },
            }
            if !value.is_empty() {
                exchange.request().set_header(header, &value)?;
            }
        }
        Ok(())
    }
}

/// A list of scalars is joined with commas, and whatever is deeper goes as JSON.
fn push_structure(out: &mut Vec<u8>, claim: Value) {
    match claim {
        Value::Null => {}
        Value::Array(items) if !items.iter().any(|item| item.is_array() || item.is_object()) => {
            let texts = items.into_iter().filter_map(|item| match item {
                Value::Null => None,
                Value::String(text) => Some(text),
                scalar => Some(scalar.to_string()),
            });
            push_list(out, &texts.collect::<Vec<_>>());
        }
        deeper => push_text(out, &deeper.to_string(), Place::Whole),
    }
}

fn push_list(out: &mut Vec<u8>, items: &[String]) {
    for item in items.iter().filter(|item| !item.is_empty()) {
        if !out.is_empty() {
            out.push(b',');
        }
        push_text(out, item, Place::InList);
    }
}

#[derive(PartialEq)]
enum Place {
    Whole,
    InList,
}

/// Percent-encodes `%`, a list item's commas, whatever is not printable ASCII, and a space at either
/// end, which a backend would trim, so that `" admin"` cannot pass for `"admin"`.
fn push_text(out: &mut Vec<u8>, text: &str, place: Place) {
    const HEX: &[u8; 16] = b"0123456789ABCDEF";

    let is_plain = |byte: u8| {
        byte.is_ascii_graphic() && byte != b'%' && (byte != b',' || place == Place::Whole)
    };
    if is_usual(text.as_bytes()) {
        return out.extend_from_slice(text.as_bytes());
    }
    for (index, byte) in text.bytes().enumerate() {
        let is_inner_space = byte == b' ' && index > 0 && index + 1 < text.len();
        if is_inner_space || is_plain(byte) {
            out.push(byte);
        } else {
            out.extend([b'%', HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]);
        }
    }
}

/// Whether all bytes are from `-` to `~`, as in most texts. It looks at eight at a time.
fn is_usual(bytes: &[u8]) -> bool {
    const EACH: u64 = u64::MAX / 0xff;
    let is_good = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        (word.wrapping_sub(0x2d * EACH) | word.wrapping_add(EACH) | word) & (0x80 * EACH) == 0
    };
    match bytes.last_chunk() {
        Some(end) => is_good(end) && bytes.as_chunks().0.iter().all(is_good),
        None => bytes.iter().all(|byte| matches!(byte, b'-'..=b'~')),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unusual_byte_is_found_at_every_place() {
        for (byte, length) in (0..=u8::MAX).flat_map(|byte| (1..20).map(move |it| (byte, it))) {
            for place in 0..length {
                let mut text = vec![b'a'; length];
                text[place] = byte;
                assert_eq!(is_usual(&text), (b'-'..=b'~').contains(&byte));
            }
        }
    }
}
