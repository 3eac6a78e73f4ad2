//! Which messages have a body, and the headers that describe it (RFC 9112 §6).

use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, TRAILER, UPGRADE};
use http::{HeaderMap, Method, StatusCode};

use crate::headers::has_token;

/// Whether a response with this status has no body, whatever the request's method.
#[inline]
pub fn is_bodiless(status: StatusCode) -> bool {
    status.is_informational() || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// Whether an HTTP/1.1 request opens a WebSocket. Only WebSocket may upgrade: any other protocol,
/// above all h2c, would bypass routes and filters.
#[inline]
pub fn is_websocket_handshake(method: &Method, headers: &HeaderMap, has_body: bool) -> bool {
    has_token(headers, &UPGRADE, "websocket")
        && has_token(headers, &CONNECTION, "upgrade")
        && method == Method::GET
        && !has_body
}

/// Whether a request with a body of this length is sent with a `Content-Length`.
#[inline]
pub fn states_length(method: &Method, headers: &HeaderMap, length: u64) -> bool {
    length > 0
        || matches!(*method, Method::POST | Method::PUT | Method::PATCH)
        || headers.contains_key(CONTENT_LENGTH)
}

/// Whether a request's body of unknown length is awaited before the upstream is tried, to see if it
/// is empty.
#[inline]
pub fn seldom_has_body(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS)
}

/// Updates a message's headers for a new, unencoded body. `length` is `None` for a stream.
pub fn describe_new_body(headers: &mut HeaderMap, length: Option<u64>) {
    headers.remove(CONTENT_ENCODING);
    headers.remove("content-md5");
    headers.remove("content-digest");
    if let Some(length) = length {
        headers.insert(CONTENT_LENGTH, length.into());
        headers.remove(TRAILER);
    } else {
        headers.remove(CONTENT_LENGTH);
    }
}

/// Updates a message's headers for new trailers. HTTP/1.1 sends only those that are announced.
pub fn describe_trailers(headers: &mut HeaderMap, trailers: &HeaderMap) {
    headers.remove(TRAILER);
    for name in trailers.keys() {
        headers.remove(CONTENT_LENGTH);
        headers.append(TRAILER, name.clone().into());
    }
}

/// The status of a gRPC call, from its response's trailers, or its headers if it has no messages.
pub fn grpc_status(fields: &HeaderMap) -> Option<u8> {
    fields.get("grpc-status")?.to_str().ok()?.parse().ok()
}

/// Prepares a response for `on-body`, and tells whether it has a body for that hook to run over.
pub fn prepare_stream(method: &Method, status: StatusCode, headers: &mut HeaderMap) -> bool {
    if method == Method::HEAD {
        // `on-body` could change a GET's length, so the length in a HEAD response may be wrong.
        headers.remove(CONTENT_LENGTH);
        return false;
    }
    !is_bodiless(status)
}

/// Corrects a response's `Content-Length`, since filters may have changed the method, status or
/// body, and tells whether the body is sent. `method` is the client's.
#[inline]
#[must_use]
pub fn frame_response(
    method: &Method,
    status: StatusCode,
    headers: &mut HeaderMap,
    length: Option<u64>,
) -> bool {
    if is_bodiless(status) {
        headers.remove(CONTENT_LENGTH);
        return false;
    }
    if method == Method::HEAD {
        if let Some(length) = length.filter(|length| *length > 0) {
            headers.insert(CONTENT_LENGTH, length.into());
        }
        return false;
    }
    if headers.get_all(CONTENT_LENGTH).iter().enumerate().any(|(line, stated)| {
        line > 0 || length.is_none_or(|length| stated != itoa::Buffer::new().format(length))
    }) {
        // The HTTP server adds the right length, if the body's length is known.
        headers.remove(CONTENT_LENGTH);
    }
    true
}
