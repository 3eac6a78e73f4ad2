use std::borrow::Cow;

use http::{HeaderMap, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::message::{self, Fields};
use crate::{Exchange, Result};

/// A whole response in memory: a filter's answer to the client, or an upstream's to a filter.
///
/// ```
/// # use gatewright_sdk::prelude::*;
/// let moved = Reply::new(StatusCode::FOUND).with_header("location", "/v2/orders");
/// let verdict: Verdict = moved.into();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) headers: Fields,
    pub(crate) body: Vec<u8>,
    pub(crate) reason: Option<String>,
    /// The state for `on_body`, if that is to write the body.
    pub(crate) stream: Option<Vec<u8>>,
}

impl Reply {
    /// A response with no headers and no body.
    pub fn new(status: StatusCode) -> Self {
        Self { status, headers: Vec::new(), body: Vec::new(), reason: None, stream: None }
    }

    /// A refusal in the form of the gateway's own errors: `application/problem+json` with the
    /// request's id. The client sees `detail`.
    pub fn problem(exchange: &Exchange, status: StatusCode, detail: Option<&str>) -> Self {
        #[derive(Serialize)]
        struct Problem<'a> {
            r#type: &'a str,
            title: &'a str,
            status: u16,
            #[serde(skip_serializing_if = "Option::is_none")]
            request_id: Option<&'a str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            detail: Option<&'a str>,
        }

        let id = exchange.property("request.id");
        let problem = Problem {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or("Error"),
            status: status.as_u16(),
            request_id: id.as_deref(),
            detail,
        };
        Self::new(status)
            .with_header("content-type", "application/problem+json")
            .with_body(serde_json::to_vec(&problem).unwrap_or_default())
    }

    /// Adds a header line. The gateway drops framing headers such as `content-length`, and fails
    /// the request for a malformed name or value.
    #[must_use]
    pub fn with_header(mut self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Self {
        self.headers.push(message::field(name.as_ref(), value.as_ref()));
        self
    }

    /// Sets the body.
    #[must_use]
    pub fn with_body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self
    }

    /// Sets the body, and `content-type: text/plain` unless there is a type already.
    #[must_use]
    pub fn with_text(self, text: impl Into<String>) -> Self {
        self.with_default_type("text/plain; charset=utf-8").with_body(text.into())
    }

    /// Sets the body, and `content-type: application/json` unless there is a type already.
    pub fn with_json(self, value: &(impl Serialize + ?Sized)) -> Result<Self> {
        Ok(self.with_default_type("application/json").with_body(serde_json::to_vec(value)?))
    }

    /// Says why the filter answers. The gateway logs it, and `on_complete` hooks can read it as the
    /// property `request.reason`. The client never sees it.
    #[must_use]
    pub fn with_reason(self, reason: impl Into<String>) -> Self {
        Self { reason: Some(reason.into()), ..self }
    }

    /// Has [`on_body`](crate::Filter::on_body) write the body, which can then be of any length. It is
    /// given `state`, and reads whatever body the reply has.
    #[must_use]
    pub fn streamed(self, state: impl Into<Vec<u8>>) -> Self {
        Self { stream: Some(state.into()), ..self }
    }

    fn with_default_type(self, media_type: &str) -> Self {
        match self.header("content-type") {
            Some(_) => self,
            None => self.with_header("content-type", media_type),
        }
    }

    /// The status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The first value of a header, if it is UTF-8.
    pub fn header(&self, name: impl AsRef<str>) -> Option<&str> {
        message::first_text(&self.headers, name.as_ref())
    }

    /// A copy of all headers.
    pub fn headers(&self) -> HeaderMap {
        message::header_map(&self.headers)
    }

    /// The body.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The body as text. Bytes that are not UTF-8 read as U+FFFD.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    /// The body, parsed as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        message::parse_json(&self.body)
    }
}

impl<B: Into<Vec<u8>>> From<http::Response<B>> for Reply {
    fn from(response: http::Response<B>) -> Self {
        let (head, body) = response.into_parts();
        Self {
            headers: message::fields(&head.headers),
            body: body.into(),
            ..Self::new(head.status)
        }
    }
}
