//! Messages as they would be on the gateway's connections: to the upstream, from it, and to the
//! client. Only `date` and `transfer-encoding` are left out.

use gatewright_rules::{framing, headers, message};
use http::header::{CONNECTION, CONTENT_LENGTH, TE, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::body::{Body, Parts};
use super::flight::{self, Flight};
use crate::{Call, Reply};

/// Where every upstream of the fake host is.
pub(super) const UPSTREAM_ADDRESS: &str = "127.0.0.1:8081";

/// The request as the upstream gets it.
pub(super) fn to_upstream(flight: &Flight) -> Call {
    let Parts { headers, body, .. } = &flight.request;
    let length = body.length().filter(|it| framing::states_length(&flight.method, headers, *it));
    let mut headers = headers.clone();
    match length {
        Some(length) => headers.insert(CONTENT_LENGTH, length.into()),
        None => headers.remove(CONTENT_LENGTH),
    };
    if !flight.request.trailers.is_empty() {
        headers.remove(CONTENT_LENGTH);
    }
    if flight.asks_for_websocket {
        announce_websocket(&mut headers);
    } else if flight.accepts_trailers {
        headers.insert(CONNECTION, HeaderValue::from_static("te"));
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    let call = Call::new(flight.method.clone(), flight.target.as_str());
    Call { headers: message::fields(&headers), body: body.chunks.concat(), ..call }
}

/// An upstream's answer to a request with this method, as a filter gets it. `chunks` take the place
/// of its body.
///
/// # Panics
///
/// If the test gave a header that no upstream could send.
pub(super) fn from_upstream(method: &Method, reply: Reply, chunks: Option<Vec<Vec<u8>>>) -> Parts {
    let mut headers = flight::parse(&reply.headers)
        .unwrap_or_else(|error| panic!("no upstream could send this answer: {error}"));
    // RFC 9110 §15.5.22: a 426 has to say which protocol the client needs.
    let upgrades = headers.get_all(UPGRADE).iter().cloned();
    let needed = Vec::from_iter(upgrades.filter(|_| reply.status == StatusCode::UPGRADE_REQUIRED));
    headers::remove_hop_by_hop(&mut headers, |_| false);
    headers.extend(needed.into_iter().map(|protocol| (UPGRADE, protocol)));

    if framing::is_bodiless(reply.status) {
        return Parts::new(headers, Body::held(Vec::new()));
    }
    let has_length = chunks.is_none();
    let body = Body::arriving(chunks.unwrap_or_else(|| vec![reply.body]), has_length);
    match body.length() {
        // The test may have stated the length that a GET would have.
        Some(0) if method == Method::HEAD => None,
        Some(length) => headers.insert(CONTENT_LENGTH, length.into()),
        None => headers.remove(CONTENT_LENGTH),
    };
    Parts::new(headers, if method == Method::HEAD { Body::held(Vec::new()) } else { body })
}

/// The response's headers as the client gets them, and whether it gets the body.
pub(super) fn to_client(flight: &Flight, status: StatusCode) -> (HeaderMap, bool) {
    let Parts { headers, body, trailers, .. } = &flight.response;
    let (mut headers, length) = (headers.clone(), body.length().filter(|_| trailers.is_empty()));
    let has_body = framing::frame_response(&flight.given.method, status, &mut headers, length);
    if let Some(length) = length.filter(|_| has_body) {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    if status == StatusCode::SWITCHING_PROTOCOLS {
        announce_websocket(&mut headers);
    } else if headers.contains_key(UPGRADE) {
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    }
    (headers, has_body)
}

fn announce_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}
