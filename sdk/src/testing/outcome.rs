//! What a test looks at when a request has ended.

use std::collections::HashMap;

use http::{HeaderMap, StatusCode};

use crate::{Call, Error, Reply, Side, websocket};

/// What came of a [`Request`](super::Request).
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub(super) forwarded: Option<Call>,
    pub(super) attempts: Vec<Call>,
    /// Indexed by `Side`.
    pub(super) trailers: [HeaderMap; 2],
    pub(super) messages: Vec<(Side, websocket::Message)>,
    pub(super) close: Option<(u16, String)>,
    pub(super) reason: Option<String>,
    pub(super) upstream: Option<String>,
    pub(super) response: Option<Reply>,
    pub(super) chunks: Vec<Vec<u8>>,
    pub(super) attributes: HashMap<String, String>,
    pub(super) error: Option<Error>,
}

impl Outcome {
    /// The status that the client got.
    ///
    /// # Panics
    ///
    /// If the client left before there was a response.
    #[track_caller]
    pub fn status(&self) -> StatusCode {
        self.response().status()
    }

    /// The response as the client got it.
    ///
    /// # Panics
    ///
    /// If the client left before there was one.
    #[track_caller]
    pub fn response(&self) -> &Reply {
        self.response.as_ref().expect("the client left before there was a response")
    }

    /// The response's body, in the pieces that the client got.
    pub fn chunks(&self) -> &[Vec<u8>] {
        &self.chunks
    }

    /// Whether the request reached the upstream.
    pub fn was_forwarded(&self) -> bool {
        self.forwarded.is_some()
    }

    /// The request as the upstream got it: with the forwarding headers, and with the upstream's own
    /// address as `host` unless the filter or the route says otherwise.
    ///
    /// # Panics
    ///
    /// If the filter answered or failed it.
    #[track_caller]
    pub fn forwarded(&self) -> &Call {
        match (&self.forwarded, &self.error) {
            (Some(call), _) => call,
            (None, Some(error)) => panic!("the filter failed the request: {error}"),
            (None, None) => panic!("the filter answered the request with {}", self.status()),
        }
    }

    /// The request as it was sent in each attempt, those that failed too. The last is
    /// [`forwarded`](Self::forwarded).
    pub fn attempts(&self) -> &[Call] {
        &self.attempts
    }

    /// The trailers that the upstream got after the request, or the client after the response.
    pub fn trailers(&self, side: Side) -> &HeaderMap {
        &self.trailers[side as usize]
    }

    /// The WebSocket messages that were passed on, each with its sender.
    pub fn messages(&self) -> &[(Side, websocket::Message)] {
        &self.messages
    }

    /// The status and the reason with which the gateway closed the WebSocket, if it did.
    pub fn closed_with(&self) -> Option<(u16, &str)> {
        self.close.as_ref().map(|(status, reason)| (*status, reason.as_str()))
    }

    /// The [reason](Reply::with_reason) that the filter gave for its reply.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// The upstream that the filter chose, if it chose one.
    pub fn upstream(&self) -> Option<&str> {
        self.upstream.as_deref()
    }

    /// An attribute, as it was at the end.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.get(name).map(String::as_str)
    }

    /// The error with which the filter failed the request, if it did.
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }
}
