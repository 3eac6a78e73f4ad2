//! Counts a gRPC call for its endpoint and its breaker once its trailers have brought its status.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use gatewright_rules::framing::grpc_status;
use http::StatusCode;
use http_body::{Frame, SizeHint};
use tokio::time::Sleep;

use super::circuit::BreakerPermit;
use super::{Lease, Reply, Upstream};
use crate::exchange::{Body, Failure, Kind, TryLog, grpc};

/// A stream that has lasted this long counts as a success. It may go on for hours, and would keep a
/// half-open breaker from closing.
const SETTLED_AFTER: Duration = Duration::from_secs(5);

type Count = Box<dyn FnOnce(StatusCode) + Send + Sync>;

struct Watched {
    body: Body,
    status: Arc<OnceLock<StatusCode>>,
    /// None once the call is counted. A call that its client cancels is not counted.
    count: Option<Count>,
    settled: Pin<Box<Sleep>>,
}

impl Upstream {
    pub(super) fn count_at_trailers(
        self: &Arc<Self>,
        reply: &mut Reply,
        mut permit: Option<BreakerPermit>,
        try_log: &mut TryLog,
    ) {
        let (upstream, took) = (self.clone(), try_log.last_try_took());
        let endpoint = reply.lease.as_ref().and_then(Lease::endpoint).cloned();
        permit.iter_mut().for_each(BreakerPermit::stop_clock);
        let count = move |status| {
            let now = std::time::Instant::now();
            endpoint.iter().for_each(|endpoint| upstream.observe(endpoint, Ok(status), took, now));
            permit.into_iter().for_each(|permit| permit.end(Ok(status)));
        };
        reply.response.body = Body::stream(Watched {
            body: std::mem::take(&mut reply.response.body),
            status: try_log.late_status.insert(Arc::default()).clone(),
            count: Some(Box::new(count)),
            settled: Box::pin(tokio::time::sleep(SETTLED_AFTER)),
        });
    }
}

impl Watched {
    fn count(&mut self, status: StatusCode) {
        self.count.take().into_iter().for_each(|count| count(status));
    }
}

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if self.count.is_some() && self.settled.as_mut().poll(cx).is_ready() {
            self.count(StatusCode::OK);
        }
        let next = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let status = match &next {
            Some(Ok(frame)) => frame.trailers_ref().and_then(grpc_status).map(grpc::http_status),
            Some(Err(failure)) if matches!(failure.kind, Kind::BadResponse | Kind::TimedOut) => {
                Some(failure.kind.status())
            }
            _ => None,
        };
        if let Some(status) = status {
            let _ = self.status.set(status);
            self.count(status);
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
