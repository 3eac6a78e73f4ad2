//! Runs an HTTP/1.1 connection's current request outside hyper.
//!
//! A request yields many times, and inside hyper each poll would also run hyper's state machine. So
//! the service only stores the request's future in a `Handover`. The connection's task polls that
//! future itself, and stores the response for hyper to pick up.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::runtime::slot::Slot;

/// Passes a request's future out of hyper, and its response back in.
pub(super) struct Handover<F: Future> {
    request: Slot<Pin<Box<F>>>,
    answer: Slot<F::Output>,
}

pub(super) struct Current<'a, F: Future> {
    handover: &'a Handover<F>,
    running: Option<Pin<Box<F>>>,
}

impl<F: Future> Handover<F> {
    pub(super) fn new() -> Self {
        Self { request: Slot::default(), answer: Slot::default() }
    }

    /// Stores the request and returns the future for hyper. That future registers no waker, so
    /// hyper must be polled after each `advance`.
    pub(super) fn begin(&self, request: F) -> impl Future<Output = F::Output> + Unpin {
        self.request.put(Box::pin(request));
        poll_fn(|_| self.answer.take().map_or(Poll::Pending, Poll::Ready))
    }
}

impl<'a, F: Future> Current<'a, F> {
    pub(super) fn new(handover: &'a Handover<F>) -> Self {
        Self { handover, running: None }
    }

    /// Takes a new request from the handover, and returns whether there was one.
    pub(super) fn take_next(&mut self) -> bool {
        self.handover.request.take().map(|request| self.running = Some(request)).is_some()
    }

    pub(super) fn advance(&mut self, cx: &mut Context<'_>) {
        if let Some(Poll::Ready(answer)) = self.running.as_mut().map(|it| it.as_mut().poll(cx)) {
            self.running = None;
            self.handover.answer.put(answer);
        }
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub(super) fn cancel(self) {
        drop((self.running, self.handover.request.take(), self.handover.answer.take()));
    }
}
