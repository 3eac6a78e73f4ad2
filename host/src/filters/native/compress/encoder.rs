//! Compresses a body as it streams. Whenever its source pauses, all that has come is sent on.

use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll};

use brotli::CompressorWriter;
use bytes::Bytes;
use flate2::write::GzEncoder;
use http_body::{Body as _, Frame};
use parking_lot::Mutex;

use crate::exchange::memory::{Account, Charge};
use crate::exchange::negotiation::Encoding;
use crate::exchange::{Body, Failure, Kind};

/// After this much input, the worker's other requests get their turn.
const TURN_BYTES: usize = 64 << 10;
/// A window of 128 KiB for Brotli and zstd. Their defaults take several megabytes for each response.
const WINDOW_LOG: u32 = 17;
const BROTLI_BUFFER_BYTES: usize = 16 << 10;

enum Encoder {
    Gzip(GzEncoder<Vec<u8>>),
    Br(Box<CompressorWriter<Vec<u8>>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
}

struct Compressing {
    source: Body,
    /// Read from the source, and not yet compressed.
    input: Bytes,
    /// None once the data has ended. Never locked: the mutex only makes the body `Sync`.
    encoder: Option<(Mutex<Encoder>, Charge)>,
    has_unflushed: bool,
    /// The input since the task last yielded.
    bytes_in_turn: usize,
    account: Account,
}

pub(super) fn encode(source: Body, encoding: Encoding, level: u8, account: &Account) -> Body {
    let charge = account.charge(memory_of(encoding, level));
    match Encoder::new(encoding, level, source.length()) {
        Ok(encoder) => Body::stream(Compressing {
            source,
            input: Bytes::new(),
            encoder: Some((Mutex::new(encoder), charge)),
            has_unflushed: false,
            bytes_in_turn: 0,
            account: account.clone(),
        }),
        Err(error) => Body::broken(failure(error)),
    }
}

/// About the most that an encoder allocates.
fn memory_of(encoding: Encoding, level: u8) -> usize {
    match (encoding, level) {
        (Encoding::Gzip, _) => 512 << 10,
        (Encoding::Zstd, _) => 1 << 20,
        (Encoding::Br, ..=4) => 2 << 20,
        (Encoding::Br, _) => 4 << 20,
    }
}

fn failure(error: io::Error) -> Failure {
    Failure::new(Kind::FilterFailed, format!("the body cannot be compressed: {error}"))
}

impl Encoder {
    fn new(encoding: Encoding, level: u8, length: Option<u64>) -> io::Result<Self> {
        Ok(match encoding {
            Encoding::Gzip => {
                Self::Gzip(GzEncoder::new(Vec::new(), flate2::Compression::new(level.into())))
            }
            Encoding::Br => Self::Br(
                CompressorWriter::new(Vec::new(), BROTLI_BUFFER_BYTES, level.into(), WINDOW_LOG)
                    .into(),
            ),
            Encoding::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), level.into())?;
                encoder.window_log(WINDOW_LOG)?;
                // It sizes its tables by this.
                encoder.set_pledged_src_size(length)?;
                Self::Zstd(encoder)
            }
        })
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Gzip(encoder) => encoder,
            Self::Br(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        }
    }

    fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(match self {
            Self::Gzip(encoder) => encoder.get_mut(),
            Self::Br(encoder) => encoder.get_mut(),
            Self::Zstd(encoder) => encoder.get_mut(),
        })
    }

    fn finish(self) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip(encoder) => encoder.finish(),
            Self::Br(encoder) => Ok(encoder.into_inner()),
            Self::Zstd(encoder) => encoder.finish(),
        }
    }
}

impl Compressing {
    /// The next compressed bytes, which may be none. Ready with `None` once they have ended.
    fn poll_output(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Vec<u8>>, Failure>> {
        let Some((encoder, _)) = &mut self.encoder else { return Poll::Ready(Ok(None)) };
        let encoder = encoder.get_mut();
        if self.bytes_in_turn >= TURN_BYTES {
            self.bytes_in_turn = 0;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if self.input.is_empty() {
            match self.source.poll_data(cx)? {
                Poll::Ready(Some(data)) => self.input = data,
                Poll::Ready(None) => {
                    let last =
                        self.encoder.take().map(|(encoder, _)| encoder.into_inner().finish());
                    return Poll::Ready(last.transpose().map_err(failure));
                }
                Poll::Pending if std::mem::take(&mut self.has_unflushed) => {
                    encoder.writer().flush().map_err(failure)?;
                    return Poll::Ready(Ok(Some(encoder.take_output())));
                }
                Poll::Pending => return Poll::Pending,
            }
        }
        let slice = self.input.split_to(self.input.len().min(TURN_BYTES));
        encoder.writer().write_all(&slice).map_err(failure)?;
        (self.has_unflushed, self.bytes_in_turn) = (true, self.bytes_in_turn + slice.len());
        // The last bytes go out together with the end of the stream.
        let is_last = self.input.is_empty() && self.source.is_end_stream();
        Poll::Ready(Ok(Some(if is_last { Vec::new() } else { encoder.take_output() })))
    }
}

impl http_body::Body for Compressing {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        while let Some(output) = std::task::ready!(self.poll_output(cx))? {
            if !output.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(self.account.hold(output)))));
            }
        }
        Pin::new(&mut self.source).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.encoder.is_none() && self.source.is_end_stream()
    }
}
