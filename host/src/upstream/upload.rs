//! Streams a request body to the upstream, and buffers it so that a retry can replay it.
//!
//! A body that is already in memory is cloned for each attempt. A streaming body is read from the
//! client only once, and copied as it is sent. A new attempt first replays the copy, then continues
//! with the client's stream. The previous attempt's reader fails from then on. If the body outgrows
//! the limit, or memory is short, the copy is freed and the upload goes on, but it cannot be retried.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::exchange::memory::{self, Account, BodyCopy};
use crate::exchange::{Body, Failure, Kind};

/// The body that every try of one request sends.
pub(crate) struct Payload(PayloadBody);

enum PayloadBody {
    Whole(Body),
    Streamed(Upload),
}

/// A streaming body, lent to one try at a time.
#[derive(Clone)]
pub(super) struct Upload(Arc<Mutex<Progress>>);

/// One try's view of an upload, from its first byte.
struct Reader {
    upload: Upload,
    number: usize,
}

struct Progress {
    /// What has not been read from the client yet.
    rest: Body,
    /// The data that has been read. Giving it up rules out a retry.
    copy: BodyCopy,
    trailers: Option<HeaderMap>,
    /// What the current attempt has yet to replay.
    data_to_resend: Bytes,
    trailers_to_resend: Option<HeaderMap>,
    account: Account,
    readers: usize,
    waiting_for_client: bool,
    last_frame: Instant,
    failure: Option<Failure>,
}

impl Payload {
    pub(crate) fn whole(bytes: Bytes) -> Self {
        Self(PayloadBody::Whole(Body::whole(bytes)))
    }

    /// A streaming body of up to `keep` bytes can be sent again. One in memory always can.
    pub(crate) fn new(body: Body, keep: usize, account: &Account) -> Self {
        if body.as_whole().is_some() {
            return Self(PayloadBody::Whole(body));
        }
        let fits = body.size_hint().lower() <= keep as u64;
        Self(PayloadBody::Streamed(Upload(Arc::new(Mutex::new(Progress {
            rest: body,
            copy: BodyCopy::new(if fits { keep } else { 0 }, account),
            trailers: None,
            data_to_resend: Bytes::new(),
            trailers_to_resend: None,
            account: account.clone(),
            readers: 0,
            waiting_for_client: false,
            last_frame: Instant::now(),
            failure: None,
        })))))
    }

    pub(super) fn for_try(&self) -> Body {
        let upload = match &self.0 {
            PayloadBody::Whole(body) => return body.try_clone().unwrap_or_default(),
            PayloadBody::Streamed(upload) => upload,
        };
        let progress = &mut *upload.0.lock();
        progress.rewind();
        progress.readers += 1;
        progress.waiting_for_client = false;
        Body::stream(Reader { upload: upload.clone(), number: progress.readers })
    }

    pub(super) fn upload(&self) -> Option<&Upload> {
        match &self.0 {
            PayloadBody::Whole(_) => None,
            PayloadBody::Streamed(upload) => Some(upload),
        }
    }

    pub(crate) fn can_resend(&self) -> bool {
        self.upload()
            .map(|it| it.0.lock())
            .is_none_or(|it| it.copy.is_kept() && it.failure.is_none())
    }

    pub(super) fn failure(&self) -> Option<Failure> {
        self.upload()?.failure()
    }
}

/// Frees the replay buffer, since no retry can follow. The last attempt may still be sending.
impl Drop for Payload {
    fn drop(&mut self) {
        self.upload().iter().for_each(|upload| upload.0.lock().copy.give_up());
    }
}

impl Upload {
    pub(super) fn last_frame(&self) -> Instant {
        self.0.lock().last_frame
    }

    pub(super) fn is_waiting_for_client(&self) -> bool {
        self.0.lock().waiting_for_client
    }

    /// The error from reading the client's body. It is reported in place of the upstream
    /// connection's error, which is only its consequence.
    pub(super) fn failure(&self) -> Option<Failure> {
        self.0.lock().failure.clone()
    }
}

impl Progress {
    fn rewind(&mut self) {
        match self.copy.to_vec() {
            Some(data) if data.is_empty() => {}
            Some(data) => self.data_to_resend = self.account.hold(data),
            // The copy was freed after the retry had been decided on.
            None => {
                self.data_to_resend = Bytes::new();
                self.rest = Body::broken(memory::refusal());
                self.trailers = None;
            }
        }
        self.trailers_to_resend = self.trailers.clone();
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if !self.data_to_resend.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.data_to_resend)))));
        }
        if let Some(trailers) = self.trailers_to_resend.take() {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        let next = Pin::new(&mut self.rest).poll_frame(cx);
        match &next {
            Poll::Ready(Some(Ok(frame))) => match frame.data_ref() {
                Some(data) => self.copy.append(data),
                None => self.trailers = frame.trailers_ref().cloned(),
            },
            Poll::Ready(Some(Err(failure))) => self.failure = Some(failure.clone()),
            Poll::Ready(None) | Poll::Pending => {}
        }
        next
    }
}

impl http_body::Body for Reader {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let mut progress = self.upload.0.lock();
        if progress.readers != self.number {
            return Poll::Ready(Some(Err(Failure::new(Kind::BadResponse, "the try was given up"))));
        }
        let next = progress.poll_frame(cx);
        progress.waiting_for_client = next.is_pending();
        if next.is_ready() {
            progress.last_frame = Instant::now();
        }
        next
    }

    fn is_end_stream(&self) -> bool {
        let progress = self.upload.0.lock();
        progress.readers == self.number
            && progress.data_to_resend.is_empty()
            && progress.trailers_to_resend.is_none()
            && progress.rest.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let progress = self.upload.0.lock();
        let rest = progress.rest.length().filter(|_| progress.trailers_to_resend.is_none());
        let length = rest.map(|it| it.saturating_add(progress.data_to_resend.len() as u64));
        length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
