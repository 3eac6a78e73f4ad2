//! Wraps a client's socket to report reads and blocked writes to its `Activity`. It also writes 1xx
//! responses between hyper's messages, since hyper cannot send them.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_util::either::Either;

use super::activity::Activity;
use super::read_buffer::ReadBuffer;

/// Up to this size, joining head and body for one `write` is cheaper than `writev`.
const MAX_JOINED_BYTES: usize = 1 << 10;

/// HTTP/2 yields after reading this much. h2 would otherwise queue all that the socket has, which in tiny
/// frames takes many times its size in memory, and holds up the worker.
const HTTP2_BYTES_PER_POLL: usize = 16 << 10;

pub(super) type Stream = Either<TcpStream, Box<tokio_rustls::server::TlsStream<TcpStream>>>;

pub(super) struct Watched {
    pub(super) stream: Stream,
    activity: Arc<Activity>,
    /// Whether hyper has flushed all it has, so that a 1xx cannot land inside a message.
    between_messages: bool,
    /// The last `write_blocked` reported to the `Activity`, cached to avoid its lock.
    is_blocked: bool,
    /// None for HTTP/2, whose read buffer does not grow.
    pub(super) read_buffer: Option<ReadBuffer>,
    read_since_yield: usize,
}

impl Watched {
    pub(super) fn new(stream: Stream, activity: Arc<Activity>) -> Self {
        Self {
            stream,
            activity,
            between_messages: true,
            is_blocked: false,
            read_buffer: None,
            read_since_yield: 0,
        }
    }

    fn poll_interim(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.activity.has_interim.load(Relaxed) {
            return Poll::Ready(Ok(()));
        }
        let state = &mut *self.activity.state.lock();
        let Some(http1) = &mut state.http1 else { return Poll::Ready(Ok(())) };
        if !self.between_messages {
            // The final response has started, so it is too late for a 1xx.
            http1.interim.clear();
        }
        while !http1.interim.is_empty() {
            let written = Pin::new(&mut self.stream).poll_write(cx, &http1.interim);
            self.is_blocked = written.is_pending();
            state.write_blocked = self.is_blocked;
            match ready!(written)? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => drop(http1.interim.drain(..count)),
            }
        }
        self.activity.has_interim.store(false, Relaxed);
        Poll::Ready(Ok(()))
    }

    fn report<T>(&mut self, written: Poll<T>) -> Poll<T> {
        if std::mem::replace(&mut self.is_blocked, written.is_pending()) != self.is_blocked {
            let mut state = self.activity.state.lock();
            (state.write_blocked, state.last_progress) = (self.is_blocked, Instant::now());
        }
        written
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let Self { stream, read_buffer, read_since_yield, .. } = &mut *self;
        match read_buffer {
            Some(read_buffer) => ready!(read_buffer.poll_read(stream, cx, buffer))?,
            None if *read_since_yield >= HTTP2_BYTES_PER_POLL => {
                *read_since_yield = 0;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            None => {
                let earlier = std::mem::take(read_since_yield);
                ready!(Pin::new(stream).poll_read(cx, buffer))?;
                *read_since_yield = earlier + buffer.filled().len() - before;
            }
        }
        let (read, head_bytes) = (&buffer.filled()[before..], &self.activity.head_bytes);
        let is_unfinished = self.activity.state.lock().http1.as_mut().is_none_or(|http1| {
            http1.note_read(read);
            http1.framing.is_in_head()
        });
        let sum = || head_bytes.load(Relaxed).saturating_add(read.len());
        head_bytes.store(if is_unfinished { sum() } else { 0 }, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_interim(cx))?;
        self.between_messages = false;
        let stream = Pin::new(&mut self.stream);
        let written = match slices {
            [only] => stream.poll_write(cx, only),
            [head, body] if head.len() + body.len() <= MAX_JOINED_BYTES => {
                let mut joined = [0; MAX_JOINED_BYTES];
                let joined = &mut joined[..head.len() + body.len()];
                joined[..head.len()].copy_from_slice(head);
                joined[head.len()..].copy_from_slice(body);
                stream.poll_write(cx, joined)
            }
            _ => stream.poll_write_vectored(cx, slices),
        };
        self.report(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_interim(cx))?;
        self.between_messages = true;
        if self.activity.awaits_flush.load(Relaxed) {
            self.activity.awaits_flush.store(false, Relaxed);
            cx.waker().wake_by_ref();
        }
        match &mut self.stream {
            Either::Left(_) => Poll::Ready(Ok(())),
            Either::Right(tls) => {
                let flushed = Pin::new(tls).poll_flush(cx);
                self.report(flushed)
            }
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
