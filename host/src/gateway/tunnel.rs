//! A WebSocket after its handshake: bytes, both ways, unread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use super::flight::InFlight;
use crate::exchange::{Duplex, Failure, Kind, Outcome, Uploaded};

const BUFFER_BYTES: usize = 8 << 10;

pub(crate) struct Tunnel {
    pub(super) upstream: Box<dyn Duplex>,
    pub(super) flight: InFlight,
    pub(super) idle: Duration,
}

impl Tunnel {
    /// `early` is what the client sent behind its handshake.
    pub(crate) async fn run(mut self: Box<Self>, client: impl Duplex, early: bytes::Bytes) {
        let (from_client, to_client) = tokio::io::split(client);
        let (from_upstream, to_upstream) = tokio::io::split(&mut self.upstream);
        let facts = &mut self.flight.exchange.facts;
        let uploaded: Arc<Uploaded> = facts.uploaded.insert(Arc::default()).clone();
        let (downloaded, last_moved) = (AtomicU64::new(0), Mutex::new(Instant::now()));
        let up = copy(
            io::Cursor::new(early).chain(from_client),
            to_upstream,
            &uploaded.bytes,
            &last_moved,
        );
        let down = copy(from_upstream, to_client, &downloaded, &last_moved);
        let idle = async {
            while let Some(left) = { self.idle.checked_sub(last_moved.lock().elapsed()) } {
                tokio::time::sleep(left).await;
            }
        };
        let failure = tokio::select! {
            copied = async { tokio::try_join!(up, down) } => {
                copied.err().map(|error| Failure::caused_by(Kind::ClientLeft, &error))
            }
            () = idle => {
                let cause = format!("the WebSocket was idle for {:?} (timeouts.idle)", self.idle);
                Some(Failure::new(Kind::TimedOut, cause))
            }
        };
        facts.response_bytes = downloaded.into_inner();
        facts.outcome = Some(match failure {
            None => Outcome::Completed,
            Some(failure) => {
                facts.note_failure(&failure);
                Outcome::Aborted
            }
        });
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    total: &AtomicU64,
    last_moved: &Mutex<Instant>,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    loop {
        let count = match from.read(&mut buffer).await {
            // WebSocket has its own closing frame, so many peers skip TLS's.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            read => read?,
        };
        if count == 0 {
            // The other side may have closed already, which is as good.
            let _ = to.shutdown().await;
            return Ok(());
        }
        to.write_all(&buffer[..count]).await?;
        to.flush().await?;
        total.fetch_add(count as u64, Relaxed);
        *last_moved.lock() = Instant::now();
    }
}
