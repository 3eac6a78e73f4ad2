//! A request's body on its way to the upstream, and the timeouts that follow its progress.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Miss;
use crate::config::UpstreamTimeouts;
use crate::exchange::{Body, Failure, Kind};

/// The body that every try of one request sends.
pub(super) enum Payload {
    Whole(Body),
    Streamed(Upload),
}

/// A streaming body, lent to one try at a time.
#[derive(Clone)]
pub(super) struct Upload(Arc<Mutex<Progress>>);

struct Progress {
    body: Body,
    started: bool,
    waiting_for_client: bool,
    last_frame: Instant,
    failure: Option<Failure>,
}

impl Payload {
    pub(super) fn new(body: Body) -> Self {
        if body.as_whole().is_some() {
            return Self::Whole(body);
        }
        Self::Streamed(Upload(Arc::new(Mutex::new(Progress {
            body,
            started: false,
            waiting_for_client: false,
            last_frame: Instant::now(),
            failure: None,
        }))))
    }

    pub(super) fn for_try(&self) -> Body {
        match self {
            Self::Whole(body) => body.try_clone().unwrap_or_default(),
            Self::Streamed(upload) => Body::stream(upload.clone()),
        }
    }

    pub(super) fn upload(&self) -> Option<&Upload> {
        match self {
            Self::Whole(_) => None,
            Self::Streamed(upload) => Some(upload),
        }
    }

    pub(super) fn can_resend(&self) -> bool {
        self.upload().is_none_or(|upload| !upload.0.lock().started)
    }

    pub(super) fn failure(&self) -> Option<Failure> {
        self.upload()?.failure()
    }

    /// Waits for the response's head. The response timeout counts from the last byte that the
    /// upstream took, so a long upload is not cut; a wait for the client is not the upstream's.
    pub(super) async fn await_head<T>(
        &self,
        timeouts: UpstreamTimeouts,
        head: impl Future<Output = Result<T, Miss>>,
    ) -> Result<T, Miss> {
        let mut head = pin!(head);
        let mut deadline = Instant::now() + timeouts.response;
        loop {
            if let Ok(answer) = tokio::time::timeout_at(deadline, &mut head).await {
                return answer;
            }
            let now = Instant::now();
            let (last_frame, waiting_for_client) = match self.upload().map(|it| it.0.lock()) {
                Some(progress) => (progress.last_frame, progress.waiting_for_client),
                None => (deadline - timeouts.response, false),
            };
            let (kind, key, limit) = match waiting_for_client {
                true => (Kind::ClientStalled, "idle", timeouts.idle),
                false => (Kind::TimedOut, "response", timeouts.response),
            };
            if now >= last_frame + limit {
                let cause = format!("no response within {limit:?} (timeouts.{key})");
                return Err(Miss::final_failure(Failure::new(kind, cause)));
            }
            deadline = (last_frame + limit).min(now + timeouts.response);
        }
    }
}

impl Upload {
    pub(super) fn last_frame(&self) -> Instant {
        self.0.lock().last_frame
    }

    /// Why the body broke. It is the real cause of whatever the connection then reports.
    pub(super) fn failure(&self) -> Option<Failure> {
        self.0.lock().failure.clone()
    }
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let mut progress = self.0.lock();
        let next = Pin::new(&mut progress.body).poll_frame(cx);
        progress.waiting_for_client = next.is_pending();
        if let Poll::Ready(frame) = &next {
            progress.started = true;
            progress.last_frame = Instant::now();
            if let Some(Err(failure)) = frame {
                progress.failure = Some(failure.clone());
            }
        }
        next
    }

    fn is_end_stream(&self) -> bool {
        self.0.lock().body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.lock().body.size_hint()
    }
}
