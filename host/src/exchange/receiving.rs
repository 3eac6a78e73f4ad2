//! Receives a body on an HTTP/2 stream, from a client or an upstream.
//!
//! A peer may fill a stream's window whether or not anybody reads it, and h2 does not say when it
//! has. So a task moves the data out of h2 as it arrives, into chunks that are charged to the
//! request. Copying also frees h2's read buffers, of which a tiny frame would pin a whole one. The
//! window opens again only as the chunks are read.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use h2::{Reason, RecvStream};
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::memory::Account;

/// Frames that arrive together are joined up to this size.
const CHUNK_BYTES: usize = 64 << 10;

pub(crate) struct Receiving {
    /// None for a message without a body.
    queue: Option<Arc<Mutex<Queue>>>,
    /// None if the whole body had arrived with the head.
    filling: Option<AbortHandle>,
    /// The bytes left according to `Content-Length`. h2 enforces that length.
    left: Option<u64>,
}

struct Queue {
    stream: RecvStream,
    account: Account,
    chunks: VecDeque<Bytes>,
    /// What follows the chunks, once that is known: the trailers, if any, or an error.
    end: Option<Result<Option<HeaderMap>, h2::Error>>,
    reader: Option<Waker>,
}

impl Receiving {
    pub(crate) fn new(stream: RecvStream, headers: &HeaderMap, account: &Account) -> Self {
        if stream.is_end_stream() {
            return Self { queue: None, filling: None, left: Some(0) };
        }
        let left = headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        let (account, chunks) = (account.clone(), VecDeque::new());
        let mut queue = Queue { stream, account, chunks, end: None, reader: None };
        let goes_on = queue.fill(&mut Context::from_waker(Waker::noop())).is_pending();
        let queue = Arc::new(Mutex::new(queue));
        let filling = goes_on.then(|| tokio::spawn(fill(Arc::downgrade(&queue))).abort_handle());
        Self { queue: Some(queue), filling, left }
    }
}

fn fill(queue: Weak<Mutex<Queue>>) -> impl Future<Output = ()> {
    poll_fn(move |cx| queue.upgrade().map_or(Poll::Ready(()), |queue| queue.lock().fill(cx)))
}

impl Drop for Receiving {
    fn drop(&mut self) {
        self.filling.iter().for_each(AbortHandle::abort);
        let Some(queue) = &self.queue else { return };
        // The connection's window would otherwise stay shut until the response has ended too.
        let Queue { stream, chunks, .. } = &mut *queue.lock();
        let unread = chunks.iter().map(Bytes::len).sum();
        if unread > 0 {
            let _ = stream.flow_control().release_capacity(unread);
        }
    }
}

impl Queue {
    /// Takes all that has arrived. It is ready at the body's end.
    fn fill(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let (mut frames, mut length) = (Vec::new(), 0);
        while self.end.is_none() {
            match self.stream.poll_data(cx) {
                Poll::Ready(Some(Ok(data))) => {
                    length += data.len();
                    frames.push(data);
                }
                Poll::Ready(Some(Err(error))) => self.end = Some(Err(error)),
                Poll::Ready(None) => match self.stream.poll_trailers(cx) {
                    Poll::Ready(end) => self.end = Some(end),
                    Poll::Pending => break,
                },
                Poll::Pending => break,
            }
            if length >= CHUNK_BYTES {
                self.chunks.push_back(self.account.hold(frames.concat()));
                frames.clear();
                length = 0;
            }
        }
        if length > 0 {
            self.chunks.push_back(self.account.hold(frames.concat()));
        }
        if let Some(reader) = self.reader.take_if(|_| !self.chunks.is_empty() || self.end.is_some())
        {
            reader.wake();
        }
        if self.end.is_some() { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl http_body::Body for Receiving {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Self { queue: Some(queue), left, .. } = self.get_mut() else {
            return Poll::Ready(None);
        };
        let queue = &mut *queue.lock();
        if let Some(data) = queue.chunks.pop_front() {
            let _ = queue.stream.flow_control().release_capacity(data.len());
            *left = left.map(|left| left.saturating_sub(data.len() as u64));
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        match &mut queue.end {
            Some(Ok(trailers)) => Poll::Ready(trailers.take().map(Frame::trailers).map(Ok)),
            Some(Err(error)) => {
                Poll::Ready(Some(Err(std::mem::replace(error, Reason::CANCEL.into()))))
            }
            None => {
                queue.reader = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        let queue = self.queue.as_ref().map(|queue| queue.lock());
        queue.is_none_or(|it| it.chunks.is_empty() && matches!(it.end, Some(Ok(None))))
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
