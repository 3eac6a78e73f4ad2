//! Bodies on the fake host: whole, compressed and streamed.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::Read;
use std::rc::Rc;

use http::StatusCode;

use super::exchange::Exchange;
use super::{headers, invalid, too_large};
use crate::message::{Fields, first_text};
use crate::{Error, ErrorKind, Result};

/// A message's headers and body.
#[derive(Debug, Default)]
pub(super) struct Parts {
    pub(super) headers: Fields,
    pub(super) chunks: Vec<Vec<u8>>,
    /// Whether the body was read or set whole.
    pub(super) is_held: bool,
    /// Set when the body could not be decoded, which is its sender's fault and not the filter's.
    pub(super) blame: Option<StatusCode>,
    /// Set when `on_body` was asked for.
    pub(super) stream_state: Option<Vec<u8>>,
}

impl Parts {
    pub(super) fn new(headers: Fields, mut chunks: Vec<Vec<u8>>) -> Self {
        chunks.retain(|chunk| !chunk.is_empty());
        Self { headers, chunks, ..Self::default() }
    }

    /// A message whose length is known.
    pub(super) fn whole(mut headers: Fields, body: Vec<u8>) -> Self {
        headers::remove(&mut headers, "content-length");
        headers.push(("content-length".to_owned(), body.len().to_string().into_bytes()));
        Self::new(headers, vec![body])
    }

    pub(super) fn is_in_memory(&self) -> bool {
        self.is_held || self.chunks.is_empty()
    }

    pub(super) fn hold(&mut self, limit: usize) -> Result<Vec<u8>> {
        let body = self.decoded(limit)?.concat();
        if body.len() > limit || self.chunks.concat().len() > limit {
            return Err(too_large("the body is over `limits.body`"));
        }
        self.is_held = true;
        Ok(body)
    }

    pub(super) fn replace(&mut self, body: &[u8]) {
        headers::remove(&mut self.headers, "content-encoding");
        let Self { headers, chunks, .. } = Self::whole(self.headers.clone(), body.to_vec());
        (self.headers, self.chunks, self.is_held) = (headers, chunks, true);
    }

    /// The chunks that `on_body` reads. What it writes has no known length or coding.
    pub(super) fn start_stream(&mut self) -> Result<Vec<Vec<u8>>> {
        let chunks = self.decoded(usize::MAX);
        self.is_held = false;
        headers::remove(&mut self.headers, "content-encoding");
        headers::remove(&mut self.headers, "content-length");
        chunks
    }

    /// Stops decoding just past `limit`.
    fn decoded(&mut self, limit: usize) -> Result<Vec<Vec<u8>>> {
        let codings = first_text(&self.headers, "content-encoding").unwrap_or_default();
        let codings = codings.to_ascii_lowercase();
        let mut chunks = self.chunks.clone();
        for coding in codings.rsplit(',').map(str::trim) {
            if chunks.is_empty() || matches!(coding, "" | "identity") {
                continue;
            }
            match decode(coding, &chunks.concat(), limit) {
                Ok(body) => chunks = vec![body],
                Err(blame) => {
                    self.blame = Some(blame);
                    return Err(invalid("the body cannot be decoded as `content-encoding` says"));
                }
            }
        }
        Ok(chunks)
    }
}

/// The error is the status for a client that sent such a body.
fn decode(coding: &str, encoded: &[u8], limit: usize) -> Result<Vec<u8>, StatusCode> {
    let damaged = StatusCode::BAD_REQUEST;
    let decoder: Box<dyn Read> = match coding {
        "gzip" | "x-gzip" => Box::new(flate2::read::MultiGzDecoder::new(encoded)),
        "deflate" => Box::new(flate2::read::ZlibDecoder::new(encoded)),
        "br" => Box::new(brotli_decompressor::Decompressor::new(encoded, 4096)),
        "zstd" => Box::new(ruzstd::decoding::StreamingDecoder::new(encoded).map_err(|_| damaged)?),
        _ => return Err(StatusCode::UNSUPPORTED_MEDIA_TYPE),
    };
    let mut body = Vec::new();
    decoder.take((limit as u64).saturating_add(1)).read_to_end(&mut body).map_err(|_| damaged)?;
    Ok(body)
}

/// The `body-stream` resource of the filter interface.
#[derive(Debug)]
pub(crate) struct BodyStream {
    exchange: Rc<Exchange>,
    input: RefCell<VecDeque<Vec<u8>>>,
    output: RefCell<Vec<Vec<u8>>>,
    /// The chunks that the receiver takes before it leaves.
    wanted: usize,
}

impl BodyStream {
    pub(super) fn new(exchange: Rc<Exchange>, input: Vec<Vec<u8>>, wanted: usize) -> Self {
        Self { exchange, input: RefCell::new(input.into()), output: RefCell::default(), wanted }
    }

    pub(super) fn into_output(self) -> Vec<Vec<u8>> {
        self.output.into_inner()
    }

    fn check_receiver(&self) -> Result<()> {
        if self.output.borrow().len() >= self.wanted {
            return Err(Error::new(ErrorKind::Unavailable, "the client has left"));
        }
        Ok(())
    }

    pub(crate) fn read(&self) -> Result<Option<Vec<u8>>> {
        self.check_receiver()?;
        Ok(self.input.borrow_mut().pop_front())
    }

    pub(crate) fn write(&self, chunk: &[u8]) -> Result<()> {
        self.check_receiver()?;
        if !chunk.is_empty() {
            self.output.borrow_mut().push(chunk.to_vec());
        }
        Ok(())
    }

    pub(crate) fn set_attribute(&self, name: &str, value: &str) -> Result<()> {
        self.exchange.set_attribute(name, value)
    }
}
