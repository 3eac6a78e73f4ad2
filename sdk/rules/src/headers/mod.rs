//! Rules about headers that hold on both sides of the gateway.

mod edit;
mod host;

use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName, HeaderValue};

pub use self::edit::{HeaderEdit, TooManyHeaders, has_room, size};
pub use self::host::{is_valid_host, split_port};

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
pub const X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Whether `HeaderName` would take this name (RFC 9110 §5.6.2). A filter that only has to ask need
/// not link that type's tables.
pub fn is_valid_name(name: &str) -> bool {
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    !name.is_empty() && name.bytes().all(is_token)
}

/// Headers that describe one connection and stop at the gateway (RFC 9110 §7.6.1), in any spelling.
#[inline]
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    const NAMES: [&str; 9] = [
        "connection",
        "http2-settings",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "transfer-encoding",
        "upgrade",
    ];
    let name: &[u8] = name.as_ref();
    NAMES.iter().any(|known| is_spelling_of(name, known.as_bytes()))
}

/// Headers that decide where a message ends or what its connection does. No filter may edit them.
#[inline]
pub fn is_framing(name: &HeaderName) -> bool {
    [CONTENT_LENGTH, TRANSFER_ENCODING, CONNECTION, TE, TRAILER, UPGRADE, EXPECT].contains(name)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// Removes the hop-by-hop headers, those that `Connection` names, and any that `also` picks.
pub fn remove_hop_by_hop(headers: &mut HeaderMap, also: impl Fn(&HeaderName) -> bool) {
    let listed = headers.keys().filter(|name| is_hop_by_hop(name) || also(name));
    let mut doomed: Vec<HeaderName> = listed.cloned().collect();
    if doomed.contains(&CONNECTION) {
        doomed.extend(tokens(headers, &CONNECTION).filter_map(named_by_connection));
    }
    for name in doomed {
        headers.remove(name);
    }
}

/// The header that a `Connection` token makes hop-by-hop. `Host` and `Content-Length` are exempt.
pub fn named_by_connection(token: &[u8]) -> Option<HeaderName> {
    let token = Some(token).filter(|token| !token.eq_ignore_ascii_case(b"keep-alive"))?;
    HeaderName::from_bytes(token).ok().filter(|name| name != HOST && name != CONTENT_LENGTH)
}

/// The members of a comma-separated header, over all its lines.
#[inline]
pub fn tokens<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(|line| tokens_in(line.as_bytes()))
}

#[inline]
pub fn tokens_in(line: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    line.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|token| !token.is_empty())
}

#[inline]
pub fn has_token(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    tokens(headers, name).any(|token| token.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// gRPC proper, which needs HTTP/2. gRPC-Web is ordinary HTTP.
#[inline]
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes).unwrap_or_default();
    matches!(content_type.strip_prefix(b"application/grpc"), Some([] | [b'+' | b';', ..]))
}

/// Whether some backend would read `name` as `dashed`: CGI-style servers turn `-`, `_` and other
/// punctuation into one character.
#[inline]
pub fn is_spelling_of(name: &[u8], dashed: &[u8]) -> bool {
    let is_same =
        |(a, b): (&u8, &u8)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric());
    // From the end, since many names begin alike.
    name.len() == dashed.len() && name.iter().zip(dashed).rev().all(is_same)
}

/// The trace id in a valid W3C `traceparent`.
pub fn trace_id(headers: &HeaderMap) -> Option<&str> {
    let mut fields = headers.get("traceparent")?.to_str().ok()?.split('-');
    let mut hex = |digits| {
        let is_hex = |field: &str| field.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
        fields.next().filter(|field| field.len() == digits && is_hex(field))
    };
    let (version, trace, parent, _flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
    let is_zero = |id: &str| id.bytes().all(|digit| digit == b'0');
    (version != "ff" && !is_zero(trace) && !is_zero(parent)).then_some(trace)
}
