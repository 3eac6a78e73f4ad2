//! Replaces a body's trailers. Also keeps a gRPC response's, which hold its status, when a filter
//! replaces its messages.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;
use parking_lot::Mutex;

use super::{Body, Failure, Kind, Response};

/// A gRPC response without messages carries these in its headers instead of its trailers.
const STATUS_FIELDS: [&str; 3] = ["grpc-status", "grpc-message", "grpc-status-details-bin"];

/// One of two readers of a body that is still arriving. The first to be polled gets it.
struct Reader {
    unclaimed: Arc<Mutex<Option<Body>>>,
    claimed: Option<Body>,
    skips_data: bool,
}

/// Returns a body of `messages` followed by the response's trailers. The original body stays
/// readable, in case the filter fails and its edits are undone.
pub(super) fn with_trailers_of(response: &mut Response, messages: Bytes) -> Body {
    let status = STATUS_FIELDS.into_iter().filter_map(|name| {
        Some((http::HeaderName::from_static(name), response.headers.remove(name)?))
    });
    let status = HeaderMap::from_iter(status);
    if !status.is_empty() {
        return Body::whole(messages).with_trailers(Some(status));
    }
    if response.body.as_whole().is_some() {
        return Body::whole(messages).with_trailers(response.body.trailers().cloned());
    }
    let unclaimed = Arc::new(Mutex::new(Some(std::mem::take(&mut response.body))));
    let reader = |skips_data| Reader { unclaimed: unclaimed.clone(), claimed: None, skips_data };
    response.body = Body::stream(reader(false));
    Body::starting_with(messages, reader(true))
}

pub(super) fn replaced(body: Body, trailers: HeaderMap) -> Body {
    let body = if body.as_whole().is_some() { body } else { Body::stream(DataOnly(body)) };
    body.with_trailers(Some(trailers).filter(|it| !it.is_empty()))
}

struct DataOnly(Body);

impl http_body::Body for DataOnly {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        self.0.poll_data(cx).map(|data| data.map(|data| data.map(Frame::data)).transpose())
    }
}

impl http_body::Body for Reader {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Self { unclaimed, claimed, skips_data } = self.get_mut();
        let gone = || Body::broken(Failure::new(Kind::FilterFailed, "the body has been replaced"));
        let body = claimed.get_or_insert_with(|| unclaimed.lock().take().unwrap_or_else(gone));
        match ready!(Pin::new(body).poll_frame(cx)) {
            Some(Ok(frame)) if *skips_data && frame.is_data() => {
                // Gives other requests a turn while a long body is dropped.
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            next => Poll::Ready(next),
        }
    }
}
