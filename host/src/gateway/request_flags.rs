//! What a request's head asks of the connection, noted before admission removes those headers.

use gatewright_rules::framing::is_websocket_handshake;
use http::header::TE;
use http::request::Parts;
use http::{Method, Version};

use crate::exchange::headers;

/// What the client's hop-by-hop headers asked for, before they were removed.
#[derive(Clone, Copy)]
pub(super) struct RequestFlags {
    pub(super) websocket: bool,
    pub(super) trailers: bool,
    pub(super) grpc: bool,
    /// `OPTIONS *`, which is about the gateway itself.
    pub(super) server_options: bool,
}

impl RequestFlags {
    pub(super) fn of(head: &Parts, has_body: bool) -> Self {
        Self {
            websocket: head.version == Version::HTTP_11
                && is_websocket_handshake(&head.method, &head.headers, has_body),
            trailers: headers::has_token(&head.headers, &TE, "trailers"),
            // gRPC refusals are sent with status 200, so only a real gRPC call may count as one.
            grpc: (&head.method, head.version) == (&Method::POST, Version::HTTP_2)
                && headers::is_grpc(&head.headers),
            server_options: head.method == Method::OPTIONS && head.uri.path() == "*",
        }
    }
}
