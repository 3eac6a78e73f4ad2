//! A WebSocket after its handshake: bytes, both ways, unread.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use super::flight::InFlight;
use crate::exchange::{Duplex, Failure, Kind, Outcome, Uploaded};

const BUFFER_BYTES: usize = 8 << 10;
/// How long one side may be silent once the other has closed.
const LAST_WORDS: Duration = Duration::from_secs(5);

pub(crate) struct Tunnel {
    pub(super) upstream: Box<dyn Duplex>,
    pub(super) flight: InFlight,
    pub(super) idle: Duration,
}

impl Tunnel {
    /// `early` is what the client sent behind its handshake.
    pub(crate) async fn run(mut self: Box<Self>, client: impl Duplex, early: bytes::Bytes) {
        let (from_client, to_client) = tokio::io::split(client);
        let from_client = io::Cursor::new(early).chain(from_client);
        let (from_upstream, to_upstream) = tokio::io::split(&mut self.upstream);
        let facts = &mut self.flight.exchange.facts;
        let uploaded: Arc<Uploaded> = facts.uploaded.insert(Arc::default()).clone();
        let (downloaded, last_moved) = (AtomicU64::new(0), Mutex::new(Instant::now()));
        let mut up = pin!(copy(from_client, to_upstream, &uploaded.bytes, &last_moved));
        let mut down = pin!(copy(from_upstream, to_client, &downloaded, &last_moved));
        let last_words = || {
            *last_moved.lock() = Instant::now();
            silence(&last_moved, self.idle.min(LAST_WORDS))
        };
        // The side that ends first decides the outcome: the other only follows.
        let failure = tokio::select! {
            copied = &mut up => {
                tokio::select! { _ = down => {}, () = last_words() => {} }
                copied.err().map(|error| Failure::caused_by(Kind::ClientLeft, &error))
            }
            copied = &mut down => {
                tokio::select! { _ = up => {}, () = last_words() => {} }
                copied.err().map(|error| Failure::caused_by(Kind::BadResponse, &error))
            }
            () = silence(&last_moved, self.idle) => {
                let cause = format!("the WebSocket was idle for {:?} (timeouts.idle)", self.idle);
                Some(Failure::new(Kind::TimedOut, cause))
            }
        };
        facts.response_bytes = downloaded.load(Relaxed);
        facts.outcome = Some(failure.map_or(Outcome::Completed, |failure| {
            facts.note_failure(&failure);
            if failure.kind == Kind::ClientLeft { Outcome::ClientLeft } else { Outcome::Aborted }
        }));
    }
}

async fn silence(last_moved: &Mutex<Instant>, length: Duration) {
    while let Some(left) = { length.checked_sub(last_moved.lock().elapsed()) } {
        tokio::time::sleep(left).await;
    }
}

/// Ends when `from` does. If `to` takes no more, the rest is discarded: its closing frame may
/// still be on its way in the other direction.
async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    total: &AtomicU64,
    last_moved: &Mutex<Instant>,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    let end = loop {
        let count = match from.read(&mut buffer).await {
            Ok(0) => break Ok(()),
            Ok(count) => count,
            // WebSocket has its own closing frame, so many peers skip TLS's.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break Ok(()),
            Err(error) => break Err(error),
        };
        if to.write_all(&buffer[..count]).await.is_ok() && to.flush().await.is_ok() {
            total.fetch_add(count as u64, Relaxed);
            *last_moved.lock() = Instant::now();
        }
    };
    let _ = to.shutdown().await;
    end
}
