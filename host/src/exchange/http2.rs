//! Sends bodies on HTTP/2 streams, to both clients and upstreams.
//!
//! The gateway uses h2 directly, because hyper can neither forward 1xx responses nor end a stream
//! that is waiting for its peer's window.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::{Reason, SendStream};
use http_body::Frame;
use tokio::sync::oneshot;

pub(crate) use super::receiving::Receiving;
use super::{Failure, memory};

/// How much of one stream's body may wait in memory to be read.
pub(crate) const STREAM_WINDOW: u32 = 256 << 10;
/// How much of one stream's body may wait to be written.
pub(crate) const SEND_BUFFER_BYTES: usize = 128 << 10;

/// Why a body was not sent to its end.
pub(crate) enum Unsent {
    BodyFailed,
    PeerStalled,
    PeerLeft,
}

impl From<h2::Error> for Unsent {
    fn from(_: h2::Error) -> Self {
        Self::PeerLeft
    }
}

/// Sends a body under flow control, and resets the stream if it cannot finish. `patience` is how
/// long the peer's window may stay closed.
pub(crate) async fn send(
    mut stream: SendStream<Bytes>,
    mut body: impl http_body::Body<Data = Bytes, Error = Failure> + Unpin,
    patience: Option<Duration>,
    on_failure: Reason,
) -> Result<(), Unsent> {
    let sent = send_frames(&mut stream, &mut body, patience).await;
    match sent {
        Err(Unsent::BodyFailed) => stream.send_reset(on_failure),
        Err(Unsent::PeerStalled) => stream.send_reset(Reason::CANCEL),
        Ok(()) | Err(Unsent::PeerLeft) => {}
    }
    sent
}

async fn send_frames(
    stream: &mut SendStream<Bytes>,
    body: &mut (impl http_body::Body<Data = Bytes, Error = Failure> + Unpin),
    patience: Option<Duration>,
) -> Result<(), Unsent> {
    loop {
        let next = poll_fn(|cx| match Pin::new(&mut *body).poll_frame(cx) {
            Poll::Ready(next) => Poll::Ready(next.transpose().map_err(|_| Unsent::BodyFailed)),
            Poll::Pending => stream.poll_reset(cx).map(|_| Err(Unsent::PeerLeft)),
        });
        let (mut data, is_last) = match next.await?.map(Frame::into_data) {
            None => (Bytes::new(), true),
            Some(Ok(data)) => (data, body.is_end_stream()),
            Some(Err(frame)) => {
                return Ok(stream.send_trailers(frame.into_trailers().unwrap_or_default())?);
            }
        };
        if is_last && data.is_empty() {
            stream.send_data(Bytes::new(), true)?;
        }
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            if stream.capacity() == 0 {
                Box::pin(wait_for_window(stream, patience)).await?;
            }
            let part = data.split_to(stream.capacity().min(data.len()));
            let ends = is_last && data.is_empty();
            if !ends && memory::is_short() {
                Box::pin(send_unbuffered(stream, part, patience)).await?;
            } else {
                stream.send_data(part, ends)?;
            }
        }
        if is_last {
            return Ok(());
        }
    }
}

/// Returns once h2 has written `part` and dropped it, so that no more than that waits in memory.
async fn send_unbuffered(
    stream: &mut SendStream<Bytes>,
    part: Bytes,
    patience: Option<Duration>,
) -> Result<(), Unsent> {
    let (guard, mut dropped) = oneshot::channel::<()>();
    stream.send_data(memory::with_guard(part, guard), false)?;
    let written = poll_fn(|cx| match Pin::new(&mut dropped).poll(cx) {
        Poll::Ready(_) => Poll::Ready(Ok(())),
        Poll::Pending => stream.poll_reset(cx).map(|_| Err(Unsent::PeerLeft)),
    });
    within(patience, written).await
}

async fn wait_for_window(
    stream: &mut SendStream<Bytes>,
    patience: Option<Duration>,
) -> Result<(), Unsent> {
    let opened = poll_fn(|cx| {
        while stream.capacity() == 0 {
            ready!(stream.poll_capacity(cx)).ok_or(Unsent::PeerLeft)??;
        }
        Poll::Ready(Ok(()))
    });
    within(patience, opened).await
}

async fn within(
    patience: Option<Duration>,
    wait: impl Future<Output = Result<(), Unsent>>,
) -> Result<(), Unsent> {
    match patience {
        Some(limit) => tokio::time::timeout(limit, wait).await.or(Err(Unsent::PeerStalled))?,
        None => wait.await,
    }
}
