//! One direction of a WebSocket that no filter looks into.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::Activity;
use super::frames::FrameTracker;

const BUFFER_BYTES: usize = 8 << 10;

/// Copies bytes one way. The state is kept here so that `close` can resume where `run` was
/// cancelled.
pub(super) struct Relay<'a, R, W> {
    from: R,
    to: W,
    buffer: Box<[u8]>,
    /// The part of `buffer` that has been read and not yet written.
    unsent: Range<usize>,
    frames: FrameTracker,
    total: &'a AtomicU64,
    activity: &'a Activity,
}

impl<'a, R: AsyncRead + Unpin, W: AsyncWrite + Unpin> Relay<'a, R, W> {
    pub(super) fn new(from: R, to: W, total: &'a AtomicU64, activity: &'a Activity) -> Self {
        let (buffer, frames) = (vec![0; BUFFER_BYTES].into(), FrameTracker::default());
        Self { from, to, buffer, unsent: 0..0, frames, total, activity }
    }

    /// Copies until `from` ends. If writing fails, reading goes on and discards the data, because
    /// the peer's close frame may still be travelling in the other direction.
    pub(super) async fn run(&mut self) -> io::Result<()> {
        let end = loop {
            let _ = self.write().await;
            match self.read(BUFFER_BYTES).await {
                Ok(()) => {}
                // WebSocket has its own close frame, so many peers skip TLS's `close_notify`.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break Ok(()),
                Err(error) => break Err(error),
            }
        };
        let _ = self.to.shutdown().await;
        end
    }

    /// Passes on the rest of the current frame, and then sends `close_frame`.
    pub(super) async fn close(&mut self, close_frame: &[u8]) -> io::Result<()> {
        self.write().await?;
        while self.frames.bytes_left() > 0 {
            self.read(self.frames.bytes_left().min(BUFFER_BYTES as u64) as usize).await?;
            self.write().await?;
        }
        self.to.write_all(close_frame).await?;
        self.to.shutdown().await?;
        // Dropping a socket with unread bytes resets it, and its peer could lose the close frame.
        tokio::io::copy(&mut self.from, &mut tokio::io::sink()).await.map(drop)
    }

    async fn read(&mut self, most: usize) -> io::Result<()> {
        self.unsent = 0..0;
        self.unsent.end = self.from.read(&mut self.buffer[..most]).await?;
        self.frames.advance(&self.buffer[self.unsent.clone()]);
        if self.unsent.is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    async fn write(&mut self) -> io::Result<()> {
        while !self.unsent.is_empty() {
            let count = self.to.write(&self.buffer[self.unsent.clone()]).await?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.unsent.start += count;
            self.total.fetch_add(count as u64, Relaxed);
            self.activity.note();
        }
        self.to.flush().await
    }
}
