//! A connection that goes on reading after a write has failed.
//!
//! An upstream that refuses an upload often answers and closes at once. hyper would give up at the
//! failed write, with that answer still unread (RFC 9112 §9.5).

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::endpoint::Transport;

pub(super) struct Attentive {
    pub(super) transport: Transport,
    write_failure: Option<ErrorKind>,
}

impl Attentive {
    pub(super) fn new(transport: Transport) -> Self {
        Self { transport, write_failure: None }
    }

    /// A failed write stays pending. The reading side of a closed socket is sure to end.
    fn write<T>(
        &mut self,
        write: impl FnOnce(Pin<&mut Transport>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if self.write_failure.is_some() {
            return Poll::Pending;
        }
        match ready!(write(Pin::new(&mut self.transport))) {
            Err(error)
                if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) =>
            {
                self.write_failure = Some(error.kind());
                Poll::Pending
            }
            written => Poll::Ready(written),
        }
    }
}

impl AsyncRead for Attentive {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.transport).poll_read(cx, buffer))?;
        // A socket reports a reset once. If a write took the report, this would look like a clean end.
        if self.write_failure == Some(ErrorKind::ConnectionReset) && buffer.filled().len() == before
        {
            return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Attentive {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write(|transport| transport.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write(|transport| transport.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write(|transport| transport.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(cx)
    }
}
