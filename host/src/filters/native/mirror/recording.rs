//! Copies a body as it streams to the upstream. Without memory for the copy, it just streams.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use crate::exchange::memory::{Account, BodyCopy};
use crate::exchange::{Body, Failure};

struct Recording<F> {
    body: Body,
    /// None once it is handed over or given up.
    copy: Option<Partial<F>>,
}

struct Partial<F> {
    bytes: BodyCopy,
    keep: F,
}

/// Calls `keep` if the body comes to a clean end within `max` bytes, and has no trailers. Otherwise
/// `keep` is dropped.
pub(super) fn start<F>(body: &mut Body, max: u64, account: &Account, keep: F)
where
    F: FnOnce(Bytes) + Send + Sync + Unpin + 'static,
{
    let needed = Some(body.length().unwrap_or(max)).filter(|length| *length <= max);
    if let Some(whole) = body.as_whole() {
        if needed.is_some() && body.trailers().is_none() {
            keep(Bytes::copy_from_slice(whole));
        }
        return;
    }
    if let Some(limit) = needed.and_then(|bytes| usize::try_from(bytes).ok()) {
        let copy = Some(Partial { bytes: BodyCopy::new(limit, account), keep });
        *body = Body::stream(Recording { body: std::mem::take(body), copy });
    }
}

impl<F: FnOnce(Bytes) + Unpin> http_body::Body for Recording<F> {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let next = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let data = match &next {
            Some(frame) => frame.as_ref().ok().and_then(Frame::data_ref).map(|data| &data[..]),
            None => Some(&[][..]),
        };
        if let (Some(mut copy), Some(data)) = (self.copy.take(), data) {
            copy.bytes.append(data);
            if next.is_some() && !self.body.is_end_stream() {
                self.copy = Some(copy);
            } else if let Some(bytes) = copy.bytes.to_vec() {
                (copy.keep)(bytes.into());
            }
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
