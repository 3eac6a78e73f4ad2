pub(crate) use gatewright_rules::message::fields;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::sys::{self, lift};
use crate::{Error, ErrorKind, Result};

/// One half of an exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    /// From the client to the upstream.
    Request,
    /// From the upstream to the client.
    Response,
}

/// The headers and the body of the request or of the response.
///
/// Header names are case-insensitive. The gateway keeps framing right by itself, and refuses
/// edits to `content-length`, `transfer-encoding`, `connection` and their like, and to the
/// request's `host`. A message holds up to 256 headers and 128 KiB of them.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    raw: &'a sys::Exchange,
    side: sys::Side,
}

impl<'a> Message<'a> {
    pub(crate) fn new(raw: &'a sys::Exchange, side: Side) -> Self {
        Self { raw, side: sys::side(side) }
    }

    /// The first value of a header. Bytes that are not UTF-8 read as U+FFFD.
    pub fn header(&self, name: impl AsRef<str>) -> Option<String> {
        self.raw.header_text(self.side, name.as_ref())
    }

    /// The first value of a header, as it is on the wire.
    pub fn header_bytes(&self, name: impl AsRef<str>) -> Option<Vec<u8>> {
        self.raw.header(self.side, name.as_ref())
    }

    /// Each line of a header, in order, read as [`header`](Self::header) does. Use it for
    /// credentials: a client can send a header twice, and a backend may believe the second.
    pub fn header_values(&self, name: impl AsRef<str>) -> Vec<String> {
        self.raw.header_texts(self.side, name.as_ref())
    }

    /// A copy of all headers. Asking for a few by name is cheaper.
    pub fn headers(&self) -> HeaderMap {
        header_map(&self.raw.headers(self.side))
    }

    /// Sets a header, replacing all its values.
    pub fn set_header(&self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Result<()> {
        lift(self.raw.set_header(self.side, name.as_ref(), value.as_ref()))
    }

    /// Adds a line to a header, keeping those it has.
    pub fn append_header(&self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Result<()> {
        lift(self.raw.append_header(self.side, name.as_ref(), value.as_ref()))
    }

    /// Removes a header, if it is there.
    pub fn remove_header(&self, name: impl AsRef<str>) -> Result<()> {
        lift(self.raw.remove_header(self.side, name.as_ref()))
    }

    /// Waits for the whole body and returns it, decoded if it is compressed. The message is left
    /// as it was, and its headers can still be changed.
    ///
    /// A body over `limits.body` is [`TooLarge`](crate::ErrorKind::TooLarge). After `on_request`,
    /// the request's body can be read only if it was read or set there.
    pub fn body(&self) -> Result<Vec<u8>> {
        lift(self.raw.body(self.side))
    }

    /// The whole [body](Self::body), parsed as JSON. To answer a malformed one with 400 instead of
    /// failing, parse the bytes yourself.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        parse_json(&self.body()?)
    }

    /// Replaces the body. The gateway corrects the length and drops `content-encoding`. A gRPC
    /// response keeps its trailers. Fails on a WebSocket.
    pub fn set_body(&self, body: impl AsRef<[u8]>) -> Result<()> {
        lift(self.raw.set_body(self.side, body.as_ref()))
    }

    /// Replaces the body with `value` as JSON. `content-type` stays as it is.
    pub fn set_json(&self, value: &(impl Serialize + ?Sized)) -> Result<()> {
        self.set_body(serde_json::to_vec(value)?)
    }

    /// Asks for [`on_body`](crate::Filter::on_body) to run over this body as it streams. That hook
    /// cannot see the exchange, so pass what it needs as `state`. Fails on a WebSocket.
    pub fn stream_body(&self, state: impl AsRef<[u8]>) -> Result<()> {
        lift(self.raw.stream_body(self.side, state.as_ref()))
    }

    /// As [`stream_body`](Self::stream_body), for the response only. If the client leaves, `on_body` can
    /// still read to the end, for up to `limits.drain`. What it writes then is dropped.
    pub fn stream_body_to_end(&self, state: impl AsRef<[u8]>) -> Result<()> {
        if self.side != sys::side(Side::Response) {
            return Err(Error::new(ErrorKind::Invalid, "only a response can outlast its client"));
        }
        lift(self.raw.stream_response_to_end(state.as_ref()))
    }

    /// Waits for the whole body, as [`body`](Self::body) does, and gives the trailers after it. For a
    /// body that streams, use [`BodyStream::trailers`].
    pub fn trailers(&self) -> Result<HeaderMap> {
        Ok(header_map(&lift(self.raw.trailers(self.side))?))
    }

    /// Replaces all trailers, if the hook proceeds. The body still streams. An HTTP/1.1 client gets
    /// them only if it has sent `TE: trailers`.
    pub fn set_trailers(&self, trailers: &HeaderMap) -> Result<()> {
        lift(self.raw.set_trailers(self.side, &fields(trailers)))
    }
}

/// A body on its way through. Reading and writing both wait, so a slow receiver slows the sender.
///
/// ```
/// # use gatewright_sdk::prelude::*;
/// fn shout(body: &BodyStream) -> Result<()> {
///     while let Some(chunk) = body.read()? {
///         body.write(chunk.to_ascii_uppercase())?;
///     }
///     Ok(())
/// }
/// ```
#[derive(Debug)]
pub struct BodyStream<'a> {
    raw: &'a sys::BodyStream,
    side: Side,
    state: Vec<u8>,
}

impl<'a> BodyStream<'a> {
    pub(crate) fn new(raw: &'a sys::BodyStream, side: Side, state: Vec<u8>) -> Self {
        Self { raw, side, state }
    }

    /// Whose body this is.
    pub fn side(&self) -> Side {
        self.side
    }

    /// What was given to [`Message::stream_body`].
    pub fn state(&self) -> &[u8] {
        &self.state
    }

    /// The next chunk, decoded if the body is compressed; `None` at the end; an error if the
    /// sender or the receiver is gone. A chunk can end anywhere, even inside a character.
    pub fn read(&self) -> Result<Option<Vec<u8>>> {
        lift(self.raw.read())
    }

    /// Sends a chunk on.
    pub fn write(&self, chunk: impl AsRef<[u8]>) -> Result<()> {
        lift(self.raw.write(chunk.as_ref()))
    }

    /// The sender's trailers, once [`read`](Self::read) has given `None`. They are passed on unless
    /// others are set.
    pub fn trailers(&self) -> Result<HeaderMap> {
        Ok(header_map(&lift(self.raw.trailers())?))
    }

    /// Sends these trailers in place of the sender's. Over HTTP/1.1 only those arrive whose names the
    /// message's head has announced, as [`Message::set_trailers`] does.
    pub fn set_trailers(&self, trailers: &HeaderMap) -> Result<()> {
        lift(sys::set_stream_trailers(self.raw, &fields(trailers)))
    }

    /// Leaves an [attribute](crate::Exchange::attribute) for `on_complete`. It works even after
    /// the client has left.
    pub fn set_attribute(&self, name: &str, value: &str) -> Result<()> {
        lift(self.raw.set_attribute(name, value))
    }
}

/// Headers as they cross the interface.
pub(crate) type Fields = Vec<(String, Vec<u8>)>;

pub(crate) fn first_text<'a>(fields: &'a Fields, name: &str) -> Option<&'a str> {
    let (_, value) = fields.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))?;
    str::from_utf8(value).ok()
}

pub(crate) fn field(name: &str, value: &[u8]) -> (String, Vec<u8>) {
    (name.to_ascii_lowercase(), value.to_vec())
}

pub(crate) fn header_map(fields: &Fields) -> HeaderMap {
    let parsed = fields.iter().filter_map(|(name, value)| {
        Some((HeaderName::from_bytes(name.as_bytes()).ok()?, HeaderValue::from_bytes(value).ok()?))
    });
    parsed.collect()
}

/// serde_json's own messages quote the input, which must not reach the log.
pub(crate) fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|error| {
        let cause =
            if error.is_data() { "does not have the expected shape" } else { "is malformed" };
        format!("the JSON {cause} at line {}, column {}", error.line(), error.column()).into()
    })
}

pub(crate) fn into_text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
}
