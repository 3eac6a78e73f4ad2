//! A WebSocket after its handshake. Its bytes are relayed unchanged, unless a filter wants its messages.

mod frames;
mod inspected;
mod reader;
mod relay;

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::HeaderMap;
use http::header::SEC_WEBSOCKET_EXTENSIONS;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::time::Instant;

use self::frames::Close;
use self::relay::Relay;
use super::flight::InFlight;
use super::revocation;
use crate::exchange::{Duplex, Exchange, Failure, Kind, Outcome, Side, Uploaded, headers};

/// How long one side may be silent once the other has closed.
const HALF_CLOSED_IDLE: Duration = Duration::from_secs(5);
/// How long both sides get to receive the gateway's close frame.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct Tunnel {
    upstream: Box<dyn Duplex>,
    flight: InFlight,
    idle: Duration,
    inspection: Option<Inspection>,
}

/// How messages are read for the filters.
#[derive(Clone, Copy)]
struct Inspection {
    /// The size of the largest message, once it is decompressed.
    limit: usize,
    /// Whether the peers have agreed on permessage-deflate.
    has_deflate: bool,
}

/// The four ends of a socket, and what is counted of it.
struct Peers<'a, A, B, C, D> {
    from_client: A,
    to_client: B,
    from_upstream: C,
    to_upstream: D,
    activity: &'a Activity,
    uploaded: &'a AtomicU64,
    downloaded: &'a AtomicU64,
}

struct Activity {
    last_moved: Mutex<Instant>,
    idle: Duration,
}

impl Tunnel {
    /// `handshake` has the headers of the 101.
    pub(super) fn new(
        upstream: Box<dyn Duplex>,
        flight: InFlight,
        idle: Duration,
        handshake: &HeaderMap,
    ) -> Self {
        let inspection = flight.route.chain.message_limit(&flight.progress).map(|limit| {
            let mut extensions = headers::tokens(handshake, &SEC_WEBSOCKET_EXTENSIONS);
            Inspection {
                limit,
                has_deflate: extensions.any(|it| it.starts_with(b"permessage-deflate")),
            }
        });
        Self { upstream, flight, idle, inspection }
    }

    /// Relays until the socket ends. `early` holds bytes that the client sent right after its
    /// handshake.
    pub(crate) async fn run(mut self: Box<Self>, client: impl Duplex, early: bytes::Bytes) {
        let (from_client, to_client) = tokio::io::split(client);
        let from_client = io::Cursor::new(early).chain(from_client);
        let (from_upstream, to_upstream) = tokio::io::split(&mut self.upstream);
        let uploaded: Arc<Uploaded> =
            self.flight.exchange.facts.uploaded.insert(Arc::default()).clone();
        let activity = &Activity { last_moved: Mutex::new(Instant::now()), idle: self.idle };
        let (uploaded, downloaded) = (&uploaded.bytes, &AtomicU64::new(0));
        let peers = Peers {
            from_client,
            to_client,
            from_upstream,
            to_upstream,
            activity,
            uploaded,
            downloaded,
        };
        let failure = match self.inspection {
            Some(inspection) => Box::pin(inspected::run(peers, &mut self.flight, inspection)).await,
            None => relay_unchanged(peers, &self.flight.exchange).await,
        };
        let facts = &mut self.flight.exchange.facts;
        facts.response_bytes = downloaded.load(Relaxed);
        facts.outcome = Some(failure.map_or(Outcome::Completed, |failure| {
            facts.note_failure(&failure);
            if failure.kind == Kind::ClientLeft { Outcome::ClientLeft } else { Outcome::Aborted }
        }));
    }
}

async fn relay_unchanged(
    peers: Peers<
        '_,
        impl AsyncRead + Unpin,
        impl AsyncWrite + Unpin,
        impl AsyncRead + Unpin,
        impl AsyncWrite + Unpin,
    >,
    exchange: &Exchange,
) -> Option<Failure> {
    let mut up = Relay::new(peers.from_client, peers.to_upstream, peers.uploaded, peers.activity);
    let mut down =
        Relay::new(peers.from_upstream, peers.to_client, peers.downloaded, peers.activity);
    tokio::select! {
        failure = until_closed(up.run(), down.run(), peers.activity) => failure,
        Some(failure) = futures_util::future::OptionFuture::from(revocation::watch(exchange)) => {
            let close = Close::failed(frames::POLICY_VIOLATION, failure);
            let (to_client, to_upstream) = (close.frame(Side::Response), close.frame(Side::Request));
            let both = async { tokio::join!(down.close(&to_client), up.close(&to_upstream)) };
            let _ = tokio::time::timeout(CLOSE_TIMEOUT, both).await;
            close.failure
        }
    }
}

/// Waits for both directions to end, or for an idle timeout. The first to end decides the outcome.
async fn until_closed(
    up: impl Future<Output = io::Result<()>>,
    down: impl Future<Output = io::Result<()>>,
    activity: &Activity,
) -> Option<Failure> {
    let idle = activity.idle;
    let (mut up, mut down) = (pin!(up), pin!(down));
    let half_closed = || {
        activity.note();
        activity.silence(idle.min(HALF_CLOSED_IDLE))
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
        () = activity.silence(idle) => {
            let cause = format!("the WebSocket was idle for {idle:?} (timeouts.idle)");
            Some(Failure::new(Kind::TimedOut, cause))
        }
    }
}

impl Activity {
    fn note(&self) {
        *self.last_moved.lock() = Instant::now();
    }

    async fn silence(&self, length: Duration) {
        while let Some(left) = { length.checked_sub(self.last_moved.lock().elapsed()) } {
            tokio::time::sleep(left).await;
        }
    }
}
