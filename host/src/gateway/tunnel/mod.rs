//! Relays a WebSocket's bytes in both directions, unchanged, after the handshake.

mod frames;
mod relay;

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::time::Instant;

use self::frames::{CLOSE_TO_CLIENT, CLOSE_TO_UPSTREAM};
use self::relay::Relay;
use super::flight::InFlight;
use super::revocation;
use crate::exchange::{Duplex, Failure, Kind, Outcome, Uploaded};

/// How long one side may be silent once the other has closed.
const HALF_CLOSED_IDLE: Duration = Duration::from_secs(5);
/// How long both sides get to receive the close frame after the caller is revoked.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct Tunnel {
    pub(super) upstream: Box<dyn Duplex>,
    pub(super) flight: InFlight,
    pub(super) idle: Duration,
}

impl Tunnel {
    /// Relays until the socket ends. `early` holds bytes that the client sent right after its
    /// handshake.
    pub(crate) async fn run(mut self: Box<Self>, client: impl Duplex, early: bytes::Bytes) {
        let (from_client, to_client) = tokio::io::split(client);
        let from_client = io::Cursor::new(early).chain(from_client);
        let (from_upstream, to_upstream) = tokio::io::split(&mut self.upstream);
        let revoked = revocation::watch(&self.flight.exchange);
        let facts = &mut self.flight.exchange.facts;
        let uploaded: Arc<Uploaded> = facts.uploaded.insert(Arc::default()).clone();
        let (downloaded, last_moved) = (AtomicU64::new(0), Mutex::new(Instant::now()));
        let mut up = Relay::new(from_client, to_upstream, &uploaded.bytes, &last_moved);
        let mut down = Relay::new(from_upstream, to_client, &downloaded, &last_moved);
        let failure = tokio::select! {
            failure = until_closed(up.run(), down.run(), &last_moved, self.idle) => failure,
            Some(failure) = futures_util::future::OptionFuture::from(revoked) => {
                let both = async {
                    tokio::join!(down.close(CLOSE_TO_CLIENT), up.close(CLOSE_TO_UPSTREAM))
                };
                let _ = tokio::time::timeout(CLOSE_TIMEOUT, both).await;
                Some(failure)
            }
        };
        facts.response_bytes = downloaded.load(Relaxed);
        facts.outcome = Some(failure.map_or(Outcome::Completed, |failure| {
            facts.note_failure(&failure);
            if failure.kind == Kind::ClientLeft { Outcome::ClientLeft } else { Outcome::Aborted }
        }));
    }
}

/// Waits for both directions to end, or for an idle timeout. The first to end decides the outcome.
async fn until_closed(
    up: impl Future<Output = io::Result<()>>,
    down: impl Future<Output = io::Result<()>>,
    last_moved: &Mutex<Instant>,
    idle: Duration,
) -> Option<Failure> {
    let (mut up, mut down) = (pin!(up), pin!(down));
    let half_closed = || {
        *last_moved.lock() = Instant::now();
        silence(last_moved, idle.min(HALF_CLOSED_IDLE))
    };
    tokio::select! {
        copied = &mut up => {
            tokio::select! { _ = down => {}, () = half_closed() => {} }
            copied.err().map(|error| Failure::caused_by(Kind::ClientLeft, &error))
        }
        copied = &mut down => {
            tokio::select! { _ = up => {}, () = half_closed() => {} }
            let broken = |error: io::Error| Failure::caused_by(Kind::BadResponse, &error);
            copied.err().map(|error| error.downcast().unwrap_or_else(broken))
        }
        () = silence(last_moved, idle) => {
            let cause = format!("the WebSocket was idle for {idle:?} (timeouts.idle)");
            Some(Failure::new(Kind::TimedOut, cause))
        }
    }
}

async fn silence(last_moved: &Mutex<Instant>, length: Duration) {
    while let Some(left) = { length.checked_sub(last_moved.lock().elapsed()) } {
        tokio::time::sleep(left).await;
    }
}
