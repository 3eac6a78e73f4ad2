//! Bodies on the fake host: whole, compressed and streamed.
//!
//! As in the gateway, a body stays with its sender until it is needed. `body` then holds all of it
//! in memory, and `on_body` or the receiver takes it chunk by chunk.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, Read};
use std::rc::Rc;

use gatewright_rules::coding::{self, Coding};
use gatewright_rules::failure::Kind;
use gatewright_rules::limits::MAX_CHUNK_BYTES;
use gatewright_rules::{framing, headers, message};
use http::HeaderMap;

use super::exchange::Exchange;
use super::failure::Failure;
use super::{invalid, refused, sys, too_large};
use crate::message::Fields;
use crate::{Error, ErrorKind, Result, Side};

/// A message's headers and body.
#[derive(Debug, Default)]
pub(super) struct Parts {
    pub(super) headers: HeaderMap,
    pub(super) body: Body,
    pub(super) trailers: HeaderMap,
    /// How many bytes have been taken from the sender.
    pub(super) received: usize,
    /// Set once the body is to pass through `on_body`.
    pub(super) stream: Option<Stream>,
}

#[derive(Debug, Default)]
pub(super) struct Body {
    pub(super) chunks: Vec<Vec<u8>>,
    /// Whether its length is known before its end.
    has_length: bool,
    /// Whether it is all in memory.
    pub(super) is_held: bool,
}

/// What `on_body` is to run over.
#[derive(Debug)]
pub(super) struct Stream {
    pub(super) state: Vec<u8>,
    pub(super) reads_to_end: bool,
    input: Body,
    layers: Vec<Coding>,
}

impl Body {
    pub(super) fn held(bytes: Vec<u8>) -> Self {
        Self { is_held: true, ..Self::arriving(vec![bytes], true) }
    }

    pub(super) fn arriving(mut chunks: Vec<Vec<u8>>, has_length: bool) -> Self {
        chunks.retain(|chunk| !chunk.is_empty());
        Self { is_held: has_length && chunks.is_empty(), chunks, has_length }
    }

    pub(super) fn bytes(&self) -> usize {
        self.chunks.iter().map(Vec::len).sum()
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.has_length.then(|| self.bytes() as u64)
    }
}

impl Parts {
    pub(super) fn new(headers: HeaderMap, body: Body) -> Self {
        Self { headers, body, ..Self::default() }
    }

    /// Holds the body in memory, and gives a decoded copy. The inner error is the sender's fault.
    pub(super) fn read(&mut self, side: Side, limit: usize) -> Result<Result<Vec<u8>, Failure>> {
        if self.body.has_length {
            message::check_body_size(self.body.bytes(), limit).map_err(refused)?;
        }
        if !self.body.is_held {
            let mut taken = 0;
            for chunk in &self.body.chunks {
                taken += chunk.len();
                self.received = taken;
                message::check_body_size(taken, limit).map_err(refused)?;
            }
            self.body = Body::held(self.body.chunks.concat());
        }
        let bytes = self.body.chunks.concat();
        if bytes.is_empty() {
            return Ok(Ok(bytes));
        }
        match layers(&self.headers, side).and_then(|layers| decode(bytes, &layers, side, limit)) {
            Ok(decoded) if decoded.len() > limit => {
                Err(too_large("the decoded body is over `limits.body`"))
            }
            decoded => Ok(decoded),
        }
    }

    pub(super) fn replace(&mut self, bytes: &[u8]) {
        self.body = Body::held(bytes.to_vec());
        if !headers::is_grpc(&self.headers) {
            self.trailers.clear();
        }
        framing::describe_new_body(&mut self.headers, self.body.length());
    }

    /// Sets the body aside for `on_body`, whose output has no known length or coding.
    pub(super) fn start_stream(
        &mut self,
        side: Side,
        (state, reads_to_end): (Vec<u8>, bool),
    ) -> Result<(), Failure> {
        let layers = layers(&self.headers, side)?;
        self.stream =
            Some(Stream { state, reads_to_end, input: std::mem::take(&mut self.body), layers });
        framing::describe_new_body(&mut self.headers, None);
        Ok(())
    }
}

fn layers(headers: &HeaderMap, side: Side) -> Result<Vec<Coding>, Failure> {
    let kind = if side == Side::Request { Kind::UnknownEncoding } else { Kind::BadResponse };
    coding::layers(headers).map_err(|cause| Failure::of_sender(kind, cause))
}

/// Stops just past `limit`.
fn decode(bytes: Vec<u8>, layers: &[Coding], side: Side, limit: usize) -> Result<Vec<u8>, Failure> {
    let decoding = || -> io::Result<Vec<u8>> {
        let mut reader: Box<dyn Read> = Box::new(bytes.as_slice());
        for coding in layers.iter().rev() {
            reader = match coding {
                Coding::Gzip => Box::new(flate2::read::MultiGzDecoder::new(reader)),
                Coding::Deflate => Box::new(flate2::read::ZlibDecoder::new(reader)),
                Coding::Brotli => Box::new(brotli_decompressor::Decompressor::new(reader, 4096)),
                Coding::Zstd => {
                    let decoder = ruzstd::decoding::StreamingDecoder::new(reader);
                    Box::new(decoder.map_err(|_| io::ErrorKind::InvalidData)?)
                }
            };
        }
        let mut decoded = Vec::new();
        reader.take((limit as u64).saturating_add(1)).read_to_end(&mut decoded)?;
        Ok(decoded)
    };
    let kind = if side == Side::Request { Kind::BadRequest } else { Kind::BadResponse };
    let cause = "the body cannot be decoded as `content-encoding` says";
    decoding().map_err(|_| Failure::of_sender(kind, cause))
}

/// The `body-stream` resource of the filter interface.
#[derive(Debug)]
pub(crate) struct BodyStream {
    exchange: Rc<Exchange>,
    side: Side,
    layers: Vec<Coding>,
    /// Whether the input is in memory, and so counts as received already.
    is_held: bool,
    input: RefCell<VecDeque<Vec<u8>>>,
    /// The bytes that have been taken from `input`.
    taken: Cell<usize>,
    /// What was taken from `input` and decoded, but has not been read.
    unread: RefCell<Vec<u8>>,
    is_decoded: Cell<bool>,
    input_failure: RefCell<Option<Failure>>,
    output: RefCell<Vec<Vec<u8>>>,
    /// The chunks that the receiver takes before it leaves.
    wanted: usize,
    reads_to_end: bool,
    has_ended: Cell<bool>,
    own_trailers: RefCell<Option<HeaderMap>>,
}

impl BodyStream {
    pub(super) fn new(exchange: Rc<Exchange>, side: Side, stream: Stream, wanted: usize) -> Self {
        let Stream { input, layers, reads_to_end, .. } = stream;
        Self {
            exchange,
            side,
            is_decoded: Cell::new(layers.is_empty() || input.length() == Some(0)),
            layers,
            is_held: input.is_held,
            input: RefCell::new(input.chunks.into()),
            taken: Cell::new(0),
            unread: RefCell::default(),
            input_failure: RefCell::default(),
            output: RefCell::default(),
            wanted,
            reads_to_end,
            has_ended: Cell::new(false),
            own_trailers: RefCell::default(),
        }
    }

    /// What was written, and why the input ended early if it did.
    pub(super) fn finish(self) -> (Vec<Vec<u8>>, Option<Failure>) {
        let mut flight = self.exchange.flight.borrow_mut();
        let trailers = &mut flight.parts(self.side).trailers;
        if let Some(own) = self.own_trailers.take().or((!self.has_ended.get()).then(HeaderMap::new))
        {
            *trailers = own;
        }
        drop(flight);
        (self.output.into_inner(), self.input_failure.into_inner())
    }

    fn check_receiver(&self) -> Result<()> {
        if self.output.borrow().len() >= self.wanted && !self.reads_to_end {
            return Err(Error::new(ErrorKind::Unavailable, "the client has left"));
        }
        Ok(())
    }

    fn take_chunk(&self) -> Option<Vec<u8>> {
        let chunk = self.input.borrow_mut().pop_front()?;
        if !self.is_held {
            self.taken.update(|taken| taken + chunk.len());
            let mut flight = self.exchange.flight.borrow_mut();
            // `body` may have taken the first chunks before it met its limit.
            let received = &mut flight.parts(self.side).received;
            *received = self.taken.get().max(*received);
        }
        Some(chunk)
    }

    pub(crate) fn read(&self) -> Result<Option<Vec<u8>>> {
        self.check_receiver()?;
        let mut unread = self.unread.borrow_mut();
        if !self.is_decoded.replace(true) {
            let encoded = std::iter::from_fn(|| self.take_chunk()).flatten().collect();
            match decode(encoded, &self.layers, self.side, usize::MAX) {
                Ok(decoded) => *unread = decoded,
                Err(failure) => drop(self.input_failure.replace(Some(failure))),
            }
        }
        if let Some(failure) = &*self.input_failure.borrow() {
            return Err(failure.error.clone());
        }
        if unread.is_empty() {
            let Some(chunk) = self.take_chunk() else {
                self.has_ended.set(true);
                self.exchange.flight.borrow_mut().note_grpc_status(self.side);
                return Ok(None);
            };
            *unread = chunk;
        }
        sys::renew_time();
        self.exchange.host.world.borrow_mut().telemetry.begin_call();
        let length = unread.len().min(MAX_CHUNK_BYTES);
        Ok(Some(unread.drain(..length).collect()))
    }

    pub(crate) fn write(&self, chunk: &[u8]) -> Result<()> {
        if !chunk.is_empty() {
            self.check_receiver()?;
            self.output.borrow_mut().push(chunk.to_vec());
            sys::renew_time();
        }
        Ok(())
    }

    pub(crate) fn trailers(&self) -> Result<Fields> {
        if !self.has_ended.get() {
            return Err(invalid("the trailers come after the body; read it to its end first"));
        }
        Ok(message::fields(&self.exchange.flight.borrow_mut().parts(self.side).trailers))
    }

    pub(super) fn set_trailers(&self, trailers: &Fields) -> Result<()> {
        self.own_trailers.replace(Some(self.exchange.host.world.borrow().trailer_map(trailers)?));
        Ok(())
    }

    pub(crate) fn set_attribute(&self, name: &str, value: &str) -> Result<()> {
        self.exchange.host.world.borrow().check_attribute(name)?;
        let notes = &mut self.exchange.flight.borrow_mut().stream_attributes;
        notes.set(name.to_owned().into(), value.to_owned()).map_err(too_large)
    }
}
