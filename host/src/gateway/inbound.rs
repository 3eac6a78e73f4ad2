//! A request's body as it comes from the client.

use std::error::Error;
use std::io::ErrorKind;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use gatewright_rules::forwarding;
use http::{HeaderMap, StatusCode};
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use scopeguard::ScopeGuard;
use tokio::time::Sleep;

use crate::exchange::http2::Receiving;
use crate::exchange::memory::{Account, FREE_BYTES};
use crate::exchange::{Failure, Kind, Reserved, Uploaded, headers};
use crate::upstream::Interim;

/// How long an HTTP/2 client may go on with an upload that nobody reads.
const UNREAD_GRACE: Duration = Duration::from_secs(2);

pub(crate) enum Arriving {
    Http1(Incoming),
    Http2 {
        frames: ScopeGuard<Receiving, fn(Receiving)>,
        /// Sends `100 Continue` when the body is first read. For HTTP/1.1, hyper does this.
        awaits_continue: Option<Arc<dyn Interim>>,
    },
}

impl Arriving {
    pub(crate) fn http2(frames: Receiving, awaits_continue: Option<Arc<dyn Interim>>) -> Self {
        Self::Http2 { frames: scopeguard::guard(frames, discard), awaits_continue }
    }

    pub(super) fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(frames) => frames.is_end_stream(),
            Self::Http2 { frames, .. } => frames.is_end_stream(),
        }
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match self {
            Self::Http1(frames) => {
                let next = Pin::new(frames).poll_frame(cx);
                next.map_err(|error| Failure::caused_by(fault_of(&error), &error))
            }
            Self::Http2 { frames, awaits_continue } => {
                if let Some(client) = awaits_continue.take() {
                    client.forward(StatusCode::CONTINUE, HeaderMap::new());
                }
                let next = Pin::new(&mut **frames).poll_frame(cx);
                next.map_err(|error| Failure::caused_by(Kind::ClientLeft, &error))
            }
        }
    }
}

/// Drains an unread upload for a while before the stream is reset. Some clients, such as curl 7,
/// treat a reset right after the response as a failure.
fn discard(mut frames: Receiving) {
    if !frames.is_end_stream()
        && let Ok(runtime) = tokio::runtime::Handle::try_current()
    {
        let reading = async move { while let Some(Ok(_)) = frames.frame().await {} };
        runtime.spawn(tokio::time::timeout(UNREAD_GRACE, reading));
    }
}

pub(super) struct Inbound {
    incoming: Arriving,
    uploaded: Arc<Uploaded>,
    reserved: Arc<Reserved>,
    /// How long the upload may stall before the response has started.
    patience: Option<Duration>,
    stall: Option<Pin<Box<Sleep>>>,
    account: Account,
}

impl Inbound {
    pub(super) fn new(
        incoming: Arriving,
        uploaded: Arc<Uploaded>,
        reserved: Arc<Reserved>,
        patience: Option<Duration>,
        account: Account,
    ) -> Self {
        Self { incoming, uploaded, reserved, patience, stall: None, account }
    }

    fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        let Some(patience) = self.patience.filter(|_| !self.uploaded.answered.load(Relaxed)) else {
            return Poll::Pending;
        };
        ready!(
            self.stall
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(patience)))
                .as_mut()
                .poll(cx)
        );
        let cause = format!("the body stalled for {patience:?} (server.timeouts.body)");
        Poll::Ready(Failure::new(Kind::ClientStalled, cause))
    }
}

impl http_body::Body for Inbound {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Poll::Ready(mut next) = self.incoming.poll_frame(cx) else {
            return self.poll_stall(cx).map(|failure| Some(Err(failure)));
        };
        self.stall = None;
        if let Some(Ok(frame)) = &mut next {
            self.uploaded.bytes.fetch_add(frame.data_ref().map_or(0, Bytes::len) as u64, Relaxed);
            // A frame that waits for the upstream keeps its read buffer, while hyper takes another.
            if let (Arriving::Http1(_), Some(data)) = (&self.incoming, frame.data_mut())
                && data.len() > FREE_BYTES
            {
                *data = self.account.hold_slice(std::mem::take(data));
            }
            if let Some(trailers) = frame.trailers_mut() {
                // Trailers are sanitized like headers, because some backends merge the two.
                headers::remove_hop_by_hop(trailers, |name| {
                    self.reserved.contains(name) || forwarding::is_forged(name, false)
                });
            }
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match &self.incoming {
            Arriving::Http1(frames) => frames.size_hint(),
            Arriving::Http2 { frames, .. } => frames.size_hint(),
        }
    }
}

fn fault_of(error: &hyper::Error) -> Kind {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<std::io::Error>());
    match cause.map(std::io::Error::kind) {
        Some(ErrorKind::InvalidData | ErrorKind::InvalidInput) => Kind::BadFraming,
        _ => Kind::ClientLeft,
    }
}
