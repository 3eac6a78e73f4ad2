//! Undoes `Content-Encoding` for filters that read a body.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use async_compression::tokio::bufread::{BrotliDecoder, GzipDecoder, ZlibDecoder, ZstdDecoder};
use async_compression::zstd::DParameter;
use bytes::{Buf, Bytes};
use gatewright_rules::coding::{self, Coding};
use http::HeaderMap;
use http_body::{Body as _, Frame};
use parking_lot::Mutex;
use tokio::io::{AsyncBufRead, AsyncRead, ReadBuf};

use super::memory::Account;
use super::window::{Window, ZSTD_WINDOW_LOG};
use super::{Body, Failure, Kind, Side};

const CHUNK_BYTES: usize = 16 << 10;

/// The codings that a message's body has been put through, in order.
pub(crate) struct Codings {
    layers: Vec<Coding>,
    side: Side,
}

impl Codings {
    pub(crate) fn of(headers: &HeaderMap, side: Side) -> Result<Self, Failure> {
        let unknown = if side == Side::Request { Kind::UnknownEncoding } else { Kind::BadResponse };
        let layers = coding::layers(headers).map_err(|cause| Failure::new(unknown, cause))?;
        Ok(Self { layers, side })
    }

    /// Decodes as the result is read, so that a small body cannot expand into much memory.
    pub(crate) fn decode(&self, body: Body, account: &Account) -> Body {
        if body.is_end_stream() {
            return body;
        }
        self.layers.iter().rev().fold(body, |body, &coding| {
            Body::stream(Decoding::new(coding, body, self.side, account))
        })
    }
}

/// Shared between the decoder, which reads the data, and `Decoding`, which passes on the trailers.
struct Source {
    body: Body,
    window: Window,
}

struct Decoding {
    /// None once the encoded data has ended.
    decoder: Option<Mutex<Pin<Box<dyn AsyncRead + Send>>>>,
    source: Arc<Mutex<Source>>,
    /// The failure to report for undecodable bytes, which blames their sender.
    corrupt: Kind,
    account: Account,
}

impl Decoding {
    fn new(coding: Coding, body: Body, side: Side, account: &Account) -> Self {
        let corrupt = if side == Side::Request { Kind::BadRequest } else { Kind::BadResponse };
        let window = Window::new(coding, side, account);
        let source = Arc::new(Mutex::new(Source { body, window }));
        let data = Data { source: source.clone(), chunk: Bytes::new() };
        let decoder: Pin<Box<dyn AsyncRead + Send>> = match coding {
            Coding::Gzip => {
                let mut decoder = GzipDecoder::new(data);
                decoder.multiple_members(true);
                Box::pin(decoder)
            }
            Coding::Deflate => Box::pin(ZlibDecoder::new(data)),
            Coding::Brotli => Box::pin(BrotliDecoder::new(data)),
            Coding::Zstd => {
                let window = DParameter::window_log_max(ZSTD_WINDOW_LOG);
                let mut decoder = ZstdDecoder::with_params(data, &[window]);
                decoder.multiple_members(true);
                Box::pin(decoder)
            }
        };
        Self { decoder: Some(Mutex::new(decoder)), source, corrupt, account: account.clone() }
    }
}

impl http_body::Body for Decoding {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let corrupt = self.corrupt;
        if let Some(decoder) = &mut self.decoder {
            // Buffered input never makes the decoder wait, so yield explicitly to avoid blocking
            // the worker.
            let turn = ready!(tokio::task::coop::poll_proceed(cx));
            let mut space = [0; CHUNK_BYTES];
            let mut decoded = ReadBuf::new(&mut space);
            ready!(decoder.get_mut().as_mut().poll_read(cx, &mut decoded)).map_err(|error| {
                error.downcast::<Failure>().unwrap_or_else(|error| {
                    Failure::new(corrupt, format!("the body cannot be decoded: {error}"))
                })
            })?;
            turn.made_progress();
            if !decoded.filled().is_empty() {
                self.source.lock().window.fill(decoded.filled().len())?;
                let data = self.account.hold(decoded.filled().to_vec());
                return Poll::Ready(Some(Ok(Frame::data(data))));
            }
            self.decoder = None;
        }
        let mut source = self.source.lock();
        loop {
            match ready!(Pin::new(&mut source.body).poll_frame(cx)) {
                Some(Ok(frame)) if frame.is_data() => {}
                end => return Poll::Ready(end),
            }
        }
    }
}

/// The data frames of a body, as a decoder wants to read them.
struct Data {
    source: Arc<Mutex<Source>>,
    chunk: Bytes,
}

impl AsyncBufRead for Data {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        while this.chunk.is_empty() {
            let mut source = this.source.lock();
            match ready!(source.body.poll_data(cx)).map_err(io::Error::other)? {
                Some(data) => {
                    source.window.note_input(&data).map_err(io::Error::other)?;
                    this.chunk = data;
                }
                None => break,
            }
        }
        Poll::Ready(Ok(&this.chunk))
    }

    fn consume(mut self: Pin<&mut Self>, count: usize) {
        self.chunk.advance(count);
    }
}

impl AsyncRead for Data {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let available = ready!(self.as_mut().poll_fill_buf(cx))?;
        let count = available.len().min(buffer.remaining());
        buffer.put_slice(&available[..count]);
        self.consume(count);
        Poll::Ready(Ok(()))
    }
}
