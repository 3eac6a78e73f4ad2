//! The two forms of a request's path: resolved, which is forwarded, and normalized, which routes
//! see.

use std::borrow::Cow;
use std::fmt;

use http::uri::PathAndQuery;

use crate::escapes;

/// Why a path is refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BadPath {
    NotAbsolute,
    MalformedEscape,
    Nul,
    Unescaped,
    AmbiguousDots,
}

impl fmt::Display for BadPath {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NotAbsolute => "the path does not start with a slash",
            Self::MalformedEscape => {
                "the path has a percent sign that two hex digits do not follow"
            }
            Self::Nul => "the path has an escaped NUL",
            Self::Unescaped => {
                "the path has a space, a control character, `?` or `#` that is not escaped"
            }
            Self::AmbiguousDots => {
                "the path has a dot segment that backends resolve in different ways"
            }
        })
    }
}

impl std::error::Error for BadPath {}

/// The target for a path and a query that a filter gives. They must already be escaped.
pub fn target(path: &str, query: Option<&str>) -> Result<PathAndQuery, String> {
    if path.contains(['?', '#']) || query.is_some_and(|query| query.contains('#')) {
        return Err("`?` in a path and `#` anywhere must be percent-escaped".into());
    }
    // Refuse dot segments: one from client input could escape the prefix that a filter put it
    // under.
    let mut target = match resolve(path).map_err(|bad| bad.to_string())? {
        Cow::Borrowed(unchanged) => unchanged.to_owned(),
        Cow::Owned(_) => return Err("the path has a `.` or `..` segment".into()),
    };
    if let Some(query) = query {
        target.push('?');
        target.push_str(query);
    }
    PathAndQuery::try_from(target)
        .map_err(|cause| format!("the path or query cannot be sent: {cause}"))
}

/// Splits a target into its path and its query.
pub fn split_query(target: &str) -> (&str, Option<&str>) {
    target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)))
}

/// The path as it is forwarded: dot segments are resolved, and all else stays byte for byte.
///
/// The result is borrowed exactly when there was no dot segment.
pub fn resolve(raw: &str) -> Result<Cow<'_, str>, BadPath> {
    let relative = raw.strip_prefix('/').ok_or(BadPath::NotAbsolute)?;
    let mut may_have_dots = false;
    let mut previous = 0;
    for (offset, byte) in raw.bytes().enumerate() {
        match byte {
            b'%' => match escapes::byte_at(raw, offset) {
                None => return Err(BadPath::MalformedEscape),
                Some(0) => return Err(BadPath::Nul),
                Some(_) => may_have_dots = true,
            },
            b'.' => may_have_dots |= matches!(previous, b'/' | b'.'),
            ..=b' ' | 0x7f | b'?' | b'#' => return Err(BadPath::Unescaped),
            _ => {}
        }
        previous = byte;
    }
    if !may_have_dots {
        return Ok(raw.into());
    }
    if relative.split('/').any(hides_dots) {
        return Err(BadPath::AmbiguousDots);
    }
    if relative.split('/').any(|segment| dots(segment).is_some()) {
        remove_dot_segments(relative).map(Cow::Owned)
    } else {
        Ok(raw.into())
    }
}

/// The path as routes see it: unreserved escapes are decoded and the others are in upper case,
/// `//` is merged and `;params` are dropped.
pub fn normalize(resolved: &str) -> Cow<'_, str> {
    if is_normal(resolved) {
        return resolved.into();
    }
    let mut normal = String::with_capacity(resolved.len());
    for segment in resolved.split('/').skip(1) {
        if !normal.ends_with('/') {
            normal.push('/');
        }
        push_with_normal_escapes(&mut normal, without_params(segment));
    }
    normal.into()
}

/// Drops the first `count` segments, counted as routes count them. What is left is at least `/`.
pub fn strip_segments(resolved: &str, mut count: usize) -> &str {
    let mut rest = resolved;
    while count > 0 {
        let relative = rest.strip_prefix('/').unwrap_or(rest);
        let Some(end) = relative.find('/') else { return "/" };
        if !without_params(&relative[..end]).is_empty() {
            count -= 1;
        }
        rest = &relative[end..];
    }
    rest
}

/// A segment up to its `;params`.
pub fn without_params(segment: &str) -> &str {
    segment.split_once(';').map_or(segment, |(name, _)| name)
}

#[derive(PartialEq)]
enum Dots {
    Current,
    Parent,
}

fn dots(segment: &str) -> Option<Dots> {
    let mut characters = escapes::characters(segment).map(|(_, character)| character);
    match (characters.next()?, characters.next(), characters.next()) {
        ('.', None, _) => Some(Dots::Current),
        ('.', Some('.'), None) => Some(Dots::Parent),
        _ => None,
    }
}

/// Whether some backends find a dot segment in what to others is an ordinary name.
fn hides_dots(segment: &str) -> bool {
    if dots(segment).is_some() {
        return false;
    }
    if dots(without_params(segment)).is_some() {
        return true;
    }
    let mut previous = '/';
    let has_two_dots = escapes::characters(segment).any(|(_, character)| {
        std::mem::replace(&mut previous, character) == '.' && character == '.'
    });
    // A proxy that decodes before it forwards lets `%3B`, `%3F` and `%23` end a name, and Windows
    // ignores trailing blanks.
    has_two_dots
        && escapes::decode(segment).split(['/', '\\']).any(|piece| {
            let name = piece.split([';', '?', '#']).next().unwrap_or(piece);
            name.trim_end_matches(|character| character <= ' ') == ".."
        })
}

/// RFC 3986, section 5.2.4.
fn remove_dot_segments(relative: &str) -> Result<String, BadPath> {
    let mut kept = Vec::new();
    let mut ends_in_dots = false;
    for segment in relative.split('/') {
        let dots = dots(segment);
        ends_in_dots = dots.is_some();
        match dots {
            None => kept.push(segment),
            Some(Dots::Current) => {}
            // Refuse `..` after an empty segment: a backend that merges slashes first would go one
            // level higher.
            Some(Dots::Parent) => {
                if kept.pop().is_some_and(|left| without_params(left).is_empty()) {
                    return Err(BadPath::AmbiguousDots);
                }
            }
        }
    }
    if ends_in_dots {
        kept.push("");
    }
    Ok(kept.into_iter().flat_map(|segment| ["/", segment]).collect())
}

fn is_normal(path: &str) -> bool {
    let bytes = path.as_bytes();
    bytes.iter().enumerate().all(|(offset, byte)| match byte {
        b';' => false,
        b'/' => bytes.get(offset + 1) != Some(&b'/'),
        b'%' => escapes::byte_at(path, offset).is_none_or(|escaped| {
            !is_unreserved(escaped) && !bytes[offset..offset + 3].iter().any(u8::is_ascii_lowercase)
        }),
        _ => true,
    })
}

fn push_with_normal_escapes(normal: &mut String, name: &str) {
    let mut copied = 0;
    for (offset, _) in name.match_indices('%') {
        let Some(byte) = escapes::byte_at(name, offset) else { continue };
        normal.push_str(&name[copied..offset]);
        if is_unreserved(byte) {
            normal.push(char::from(byte));
        } else {
            normal.extend(name[offset..offset + 3].chars().map(|digit| digit.to_ascii_uppercase()));
        }
        copied = offset + 3;
    }
    normal.push_str(&name[copied..]);
}

/// RFC 3986, section 2.3.
fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}
