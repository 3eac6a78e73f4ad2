//! The authority in a `Host` header.

use http::HeaderValue;

/// Splits `host[:port]`. The port is empty if there is none.
pub fn split_port(host: &[u8]) -> (&[u8], &[u8]) {
    match host.iter().rposition(|byte| matches!(byte, b':' | b']')) {
        Some(colon) if host[colon] == b':' => (&host[..colon], &host[colon + 1..]),
        _ => (host, &[]),
    }
}

/// A host with an optional port, and nothing that could make it read as more (RFC 9110 §7.2).
pub fn is_valid_host(value: &HeaderValue) -> bool {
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
