//! A response's body on its way from the upstream.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::time::{Instant, Sleep};

use super::attempt::Attempt;
use super::upload::Upload;
use crate::exchange::{Failure, Kind, headers};

/// Fails a body when nothing has moved in either direction for the idle timeout.
pub(super) struct Download<B, G> {
    pub(super) frames: B,
    /// What has to last as long as the body, such as an HTTP/2 stream.
    _guard: G,
    upload: Option<Upload>,
    idle: Duration,
    waiting_since: Option<Instant>,
    /// Reset only when it fires, since most waits are short and resetting a timer has a cost.
    alarm: Option<Pin<Box<Sleep>>>,
}

impl<B, G> Download<B, G> {
    pub(super) fn new(frames: B, guard: G, attempt: &Attempt<'_>) -> Self {
        let (upload, idle) = (attempt.payload.upload().cloned(), attempt.timeouts.idle);
        Self { frames, _guard: guard, upload, idle, waiting_since: None, alarm: None }
    }

    fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        let since = *self.waiting_since.get_or_insert_with(Instant::now);
        let alarm = self.alarm.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.idle)));
        loop {
            ready!(alarm.as_mut().poll(cx));
            let last = self.upload.as_ref().map_or(since, |upload| upload.last_frame().max(since));
            if last.elapsed() >= self.idle {
                let cause = format!("the stream was idle for {:?} (timeouts.idle)", self.idle);
                return Poll::Ready(Failure::new(Kind::TimedOut, cause));
            }
            alarm.as_mut().reset(last + self.idle);
        }
    }
}

impl<B, G: Unpin> http_body::Body for Download<B, G>
where
    B: http_body::Body<Data = Bytes, Error: std::error::Error + 'static> + Unpin,
{
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Poll::Ready(mut next) = Pin::new(&mut self.frames).poll_frame(cx) else {
            return self.poll_idle(cx).map(|failure| Some(Err(failure)));
        };
        self.waiting_since = None;
        if let Some(trailers) = next.as_mut().and_then(|it| it.as_mut().ok()?.trailers_mut()) {
            headers::remove_hop_by_hop(trailers, headers::is_framing);
        }
        Poll::Ready(next).map_err(|error| {
            let from_client = self.upload.as_ref().and_then(Upload::failure);
            from_client.unwrap_or_else(|| Failure::caused_by(Kind::BadResponse, &error))
        })
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.frames.size_hint()
    }
}
