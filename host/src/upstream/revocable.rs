//! Takes an upstream connection away from a client that holds too many.
//!
//! A response's body is not polled while its client does not read, and a pinned connection is not
//! polled between requests, so neither would notice that its permit is revoked. `Revocable` shares
//! the value with a small task, which drops it then. The next use of it fails. Most bodies end soon,
//! and get no task: each worker lists its young ones, and charges those that are left after a while.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::AbortHandle;

use crate::exchange::{Duplex, Failure, Kind};
use crate::runtime::descriptors::{self, Descriptor};
use crate::runtime::fair_share::Owner;
use crate::runtime::per_worker;

/// How long a request may wait for its head, and then stream its body, on a pooled connection that
/// is not charged to it.
pub(super) const CHARGE_AFTER: Duration = Duration::from_millis(250);

type Young = (Weak<dyn Watch>, Owner);

thread_local! {
    /// While this is not empty, a task is waiting to charge what is in it.
    static YOUNG: RefCell<Vec<Young>> = const { RefCell::new(Vec::new()) };
}

/// A value with the permit that it needs.
pub(super) trait Holder: Send + 'static {
    type Value;

    fn value(&mut self) -> &mut Self::Value;
    /// Only for a holder whose permit is not charged from the start.
    fn charge(&mut self, _: Owner) {}
    fn poll_revoked(&mut self, cx: &mut Context<'_>) -> Poll<Failure>;
}

pub(super) struct Revocable<H>(Arc<Mutex<Shared<H>>>);

struct Shared<H> {
    holder: Result<H, Failure>,
    /// The task that waits for the value. Dropping a socket would not wake it.
    user: Option<Waker>,
    watcher: Option<AbortHandle>,
}

trait Watch: Send + Sync {
    fn charge_and_watch(self: Arc<Self>, owner: Owner);
}

/// For a request that gets no descriptor, or loses its own.
pub(super) fn out_of_descriptors() -> Failure {
    let cause = "file descriptors are short, and this client holds the most";
    Failure::new(Kind::Overloaded, format!("{cause}; {}", descriptors::ADVICE))
}

impl<H: Holder> Revocable<H> {
    fn unwatched(holder: H) -> Self {
        Self(Arc::new(Mutex::new(Shared { holder: Ok(holder), user: None, watcher: None })))
    }

    /// For a holder whose permit is charged.
    pub(super) fn new(holder: H) -> Self {
        let revocable = Self::unwatched(holder);
        watch(&revocable.0);
        revocable
    }

    /// Charges `owner` if the holder lasts, or at once if descriptors are scarce.
    pub(super) fn charged_later(holder: H, owner: Owner) -> Self {
        let revocable = Self::unwatched(holder);
        // The runtimes of other threads may end, and the waiting task with them.
        if descriptors::are_scarce() || !per_worker::is_worker() {
            revocable.0.clone().charge_and_watch(owner);
            return revocable;
        }
        let weak = Arc::downgrade(&revocable.0);
        YOUNG.with_borrow_mut(|young| {
            if young.is_empty() {
                tokio::spawn(charge_the_young());
            } else if young.len() == young.capacity() {
                young.retain(|(shared, _)| shared.strong_count() > 0);
                young.reserve(young.len());
            }
            young.push((weak, owner));
        });
        revocable
    }

    /// None if it was revoked.
    pub(super) fn into_inner(self) -> Option<H> {
        let taken = Err(Failure::new(Kind::Unavailable, "it is in use again"));
        std::mem::replace(&mut self.0.lock().holder, taken).ok()
    }

    fn poll_with<T>(
        &self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut H::Value, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<Result<T, Failure>> {
        let Shared { holder, user, .. } = &mut *self.0.lock();
        let polled = poll(holder.as_mut().map_err(|failure| failure.clone())?.value(), cx);
        if polled.is_pending() && !user.as_ref().is_some_and(|it| it.will_wake(cx.waker())) {
            *user = Some(cx.waker().clone());
        }
        polled.map(Ok)
    }
}

async fn charge_the_young() {
    tokio::time::sleep(CHARGE_AFTER).await;
    for (shared, owner) in YOUNG.take() {
        if let Some(shared) = shared.upgrade() {
            shared.charge_and_watch(owner);
        }
    }
}

impl<H: Holder> Watch for Mutex<Shared<H>> {
    fn charge_and_watch(self: Arc<Self>, owner: Owner) {
        if let Ok(holder) = &mut self.lock().holder {
            holder.charge(owner);
        }
        watch(&self);
    }
}

fn watch<H: Holder>(shared: &Arc<Mutex<Shared<H>>>) {
    let weak = Arc::downgrade(shared);
    let watcher = tokio::spawn(poll_fn(move |cx| {
        let Some(shared) = weak.upgrade() else { return Poll::Ready(()) };
        let Shared { holder, user, .. } = &mut *shared.lock();
        if let Ok(held) = holder {
            *holder = Err(ready!(held.poll_revoked(cx)));
            user.take().into_iter().for_each(Waker::wake);
        }
        Poll::Ready(())
    }));
    shared.lock().watcher = Some(watcher.abort_handle());
}

impl<H> Drop for Shared<H> {
    fn drop(&mut self) {
        self.watcher.iter().for_each(AbortHandle::abort);
    }
}

impl<T: Send + 'static> Holder for (T, Descriptor) {
    type Value = T;

    fn value(&mut self) -> &mut T {
        &mut self.0
    }

    fn poll_revoked(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        self.1.poll_revoked(cx).map(|()| out_of_descriptors())
    }
}

impl<H: Holder<Value: Body<Data = Bytes, Error = Failure> + Unpin>> Body for Revocable<H> {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let next = self.poll_with(cx, |body, cx| Pin::new(body).poll_frame(cx));
        next.map(|next| next.unwrap_or_else(|failure| Some(Err(failure))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.lock().holder.as_mut().is_ok_and(|holder| holder.value().is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.lock().holder.as_mut().map(|holder| holder.value().size_hint()).unwrap_or_default()
    }
}

impl<H: Holder<Value: Duplex>> Revocable<H> {
    fn poll_io<T>(
        &self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(Pin<&mut H::Value>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let polled = self.poll_with(cx, |stream, cx| poll(Pin::new(stream), cx));
        polled.map(|result| result.map_err(io::Error::other)?)
    }
}

impl<H: Holder<Value: Duplex>> AsyncRead for Revocable<H> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_io(cx, |stream, cx| stream.poll_read(cx, buffer))
    }
}

impl<H: Holder<Value: Duplex>> AsyncWrite for Revocable<H> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_io(cx, |stream, cx| stream.poll_write(cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_io(cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_io(cx, AsyncWrite::poll_shutdown)
    }
}
