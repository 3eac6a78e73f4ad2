//! A request's body as it comes from the client.

use std::error::Error;
use std::io::ErrorKind;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::Sleep;

use super::forwarding;
use crate::exchange::{Failure, Kind, Reserved, Uploaded, headers};

pub(super) struct Inbound {
    incoming: Incoming,
    uploaded: Arc<Uploaded>,
    reserved: Arc<Reserved>,
    /// How long the client may be silent before it has an answer.
    patience: Option<Duration>,
    stall: Option<Pin<Box<Sleep>>>,
}

impl Inbound {
    pub(super) fn new(
        incoming: Incoming,
        uploaded: Arc<Uploaded>,
        reserved: Arc<Reserved>,
        patience: Option<Duration>,
    ) -> Self {
        Self { incoming, uploaded, reserved, patience, stall: None }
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
        let Poll::Ready(mut next) = Pin::new(&mut self.incoming).poll_frame(cx) else {
            return self.poll_stall(cx).map(|failure| Some(Err(failure)));
        };
        self.stall = None;
        if let Some(Ok(frame)) = &mut next {
            self.uploaded.bytes.fetch_add(frame.data_ref().map_or(0, Bytes::len) as u64, Relaxed);
            if let Some(trailers) = frame.trailers_mut() {
                // Some backends merge trailers into the headers.
                headers::remove_hop_by_hop(trailers, |name| {
                    self.reserved.contains(name) || forwarding::is_forged(name, false)
                });
            }
        }
        Poll::Ready(next).map_err(|error| Failure::caused_by(fault_of(&error), &error))
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}

fn fault_of(error: &hyper::Error) -> Kind {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<std::io::Error>());
    match cause.map(std::io::Error::kind) {
        Some(ErrorKind::InvalidData | ErrorKind::InvalidInput) => Kind::BadFraming,
        _ => Kind::ClientLeft,
    }
}
