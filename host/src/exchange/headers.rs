//! Rules about headers that hold on both sides of the gateway.

use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub(crate) const X_FORWARDED_PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
pub(crate) const X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
pub(crate) const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// How far filters may grow one side's headers.
const MAX_COUNT: usize = 256;
const MAX_BYTES: usize = 128 << 10;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum HeaderEdit {
    Set(HeaderName, HeaderValue),
    Append(HeaderName, HeaderValue),
    Remove(HeaderName),
}

impl HeaderEdit {
    pub(crate) fn name(&self) -> &HeaderName {
        match self {
            Self::Set(name, _) | Self::Append(name, _) | Self::Remove(name) => name,
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Set(name, value) | Self::Append(name, value) => name.as_str().len() + value.len(),
            Self::Remove(name) => name.as_str().len(),
        }
    }

    /// For edits whose number and size are already bounded.
    pub(crate) fn apply(&self, headers: &mut HeaderMap) {
        self.clone().apply_owned(headers);
    }

    fn apply_owned(self, headers: &mut HeaderMap) {
        // A map refuses only past 32,768 names, far beyond what the limits let in.
        match self {
            Self::Set(name, value) => drop(headers.try_insert(name, value)),
            Self::Append(name, value) => drop(headers.try_append(name, value)),
            Self::Remove(name) => drop(headers.remove(name)),
        }
    }

    pub(crate) fn apply_bounded(self, headers: &mut HeaderMap) -> Result<(), TooManyHeaders> {
        if !matches!(self, Self::Remove(_)) {
            let size =
                |(name, value): (&HeaderName, &HeaderValue)| name.as_str().len() + value.len();
            // Comparing names is slow, and matters only close to the bounds.
            check_room(headers.iter().map(size), &self).or_else(|_| {
                let replaced = matches!(self, Self::Set(..)).then(|| self.name());
                let kept = headers.iter().filter(|(name, _)| Some(*name) != replaced);
                check_room(kept.map(size), &self)
            })?;
        }
        self.apply_owned(headers);
        Ok(())
    }

    /// Adds this to a list of edits that are to be applied later.
    pub(crate) fn defer(self, edits: &mut Vec<Self>) -> Result<(), TooManyHeaders> {
        let overrides =
            |edit: &Self| !matches!(self, Self::Append(..)) && edit.name() == self.name();
        check_room(edits.iter().filter(|edit| !overrides(edit)).map(Self::bytes), &self)?;
        edits.retain(|edit| !overrides(edit));
        edits.push(self);
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a message may have 256 headers, of 128 KiB together")]
pub(crate) struct TooManyHeaders;

fn check_room(sizes: impl Iterator<Item = usize>, edit: &HeaderEdit) -> Result<(), TooManyHeaders> {
    let (count, bytes) =
        sizes.fold((1, edit.bytes()), |(count, sum), size| (count + 1, sum + size));
    if count > MAX_COUNT || bytes > MAX_BYTES { Err(TooManyHeaders) } else { Ok(()) }
}

/// Headers that describe one connection and stop at the gateway (RFC 9110 §7.6.1), in any spelling.
pub(crate) fn is_hop_by_hop(name: &HeaderName) -> bool {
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
pub(crate) fn is_framing(name: &HeaderName) -> bool {
    [CONTENT_LENGTH, TRANSFER_ENCODING, CONNECTION, TE, TRAILER, UPGRADE, EXPECT].contains(name)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// Removes the hop-by-hop headers, those that `Connection` names, and any that `also` picks.
pub(crate) fn remove_hop_by_hop(headers: &mut HeaderMap, also: impl Fn(&HeaderName) -> bool) {
    let named = tokens(headers, &CONNECTION)
        .filter(|token| !token.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|token| HeaderName::from_bytes(token).ok())
        .filter(|name| name != HOST && name != CONTENT_LENGTH);
    let listed = headers.keys().filter(|name| is_hop_by_hop(name) || also(name)).cloned();
    let doomed: Vec<HeaderName> = named.chain(listed).collect();
    for name in doomed {
        headers.remove(name);
    }
}

/// The members of a comma-separated header, over all its lines.
pub(crate) fn tokens<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter();
    let members = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    members.map(<[u8]>::trim_ascii).filter(|token| !token.is_empty())
}

pub(crate) fn has_token(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    tokens(headers, name).any(|token| token.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// gRPC proper, which needs HTTP/2. gRPC-Web is ordinary HTTP.
pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes).unwrap_or_default();
    matches!(content_type.strip_prefix(b"application/grpc"), Some([] | [b'+' | b';', ..]))
}

/// Whether some backend would read `name` as `dashed`: CGI-style servers turn `-`, `_` and other
/// punctuation into one character.
pub(crate) fn is_spelling_of(name: &[u8], dashed: &[u8]) -> bool {
    let fold = |byte: &u8| if byte.is_ascii_alphanumeric() { *byte } else { b'-' };
    name.len() == dashed.len() && name.iter().map(fold).eq(dashed.iter().map(fold))
}

/// The host, and the port or nothing.
pub(crate) fn split_port(host: &[u8]) -> (&[u8], &[u8]) {
    match host.iter().rposition(|byte| matches!(byte, b':' | b']')) {
        Some(colon) if host[colon] == b':' => (&host[..colon], &host[colon + 1..]),
        _ => (host, &[]),
    }
}

/// A host with an optional port, and nothing that could make it read as more (RFC 9110 §7.2).
pub(crate) fn is_valid_host(value: &HeaderValue) -> bool {
    let (name, port) = split_port(value.as_bytes());
    let is_name = match name {
        [b'[', address @ .., b']'] => {
            address.iter().all(|b| b.is_ascii_hexdigit() || b":.".contains(b))
        }
        _ => {
            name.iter().all(|b| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'.' | b'_' | b'~'))
        }
    };
    is_name
        && (1..=255).contains(&name.len())
        && port.len() <= 5
        && port.iter().all(u8::is_ascii_digit)
}

/// The trace id in a valid W3C `traceparent`.
pub(crate) fn trace_id(headers: &HeaderMap) -> Option<&str> {
    let mut fields = headers.get("traceparent")?.to_str().ok()?.split('-');
    let mut hex = |digits| {
        let is_hex = |field: &str| field.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
        fields.next().filter(|field| field.len() == digits && is_hex(field))
    };
    let (version, trace, parent, _flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
    let is_zero = |id: &str| id.bytes().all(|digit| digit == b'0');
    (version != "ff" && !is_zero(trace) && !is_zero(parent)).then_some(trace)
}
