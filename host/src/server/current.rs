//! The request that an HTTP/1.1 connection is serving. It runs beside hyper and not inside it, so
//! that a request's many short steps do not each take a turn of hyper's state machine.

use std::future::poll_fn;
use std::mem::replace;
use std::pin::Pin;
use std::task::{Context, Poll};

use parking_lot::Mutex;

/// The lock is only there because a task must be `Send`.
pub(super) struct Current<F: Future>(Mutex<State<F>>);

enum State<F: Future> {
    Idle,
    New(Pin<Box<F>>),
    Running(Pin<Box<F>>),
    Answered(F::Output),
}

impl<F: Future> Current<F> {
    /// Gives the future for hyper, which wakes nobody: poll hyper after each `advance`.
    pub(super) fn begin(&self, request: F) -> impl Future<Output = F::Output> + Unpin {
        *self.0.lock() = State::New(Box::pin(request));
        poll_fn(|_| {
            let mut state = self.0.lock();
            match matches!(*state, State::Answered(_)).then(|| replace(&mut *state, State::Idle)) {
                Some(State::Answered(answer)) => Poll::Ready(answer),
                _ => Poll::Pending,
            }
        })
    }

    pub(super) fn is_new(&self) -> bool {
        matches!(*self.0.lock(), State::New(_))
    }

    pub(super) fn advance(&self, cx: &mut Context<'_>) {
        let state = &mut *self.0.lock();
        let (State::New(request) | State::Running(request)) = state else { return };
        if let Poll::Ready(answer) = request.as_mut().poll(cx) {
            *state = State::Answered(answer);
        } else if matches!(state, State::New(_))
            && let State::New(request) = replace(state, State::Idle)
        {
            *state = State::Running(request);
        }
    }

    pub(super) fn cancel(&self) {
        *self.0.lock() = State::Idle;
    }
}

impl<F: Future> Default for Current<F> {
    fn default() -> Self {
        Self(Mutex::new(State::Idle))
    }
}
