//! Tells a hook's host calls whether the hook has a place, or has been refused.
//!
//! Cancelling a refused hook would discard its instance, so a flood would cost an instance for each
//! request. The hook is polled once more instead, and its host calls fail at once. Most hooks then
//! return, and their instances serve on. The hook's caller cannot reach the store, so it passes the
//! standing in a thread-local, for the length of one poll.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use super::bindings::Error;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Unplaced,
    Placed,
    Refused,
}

thread_local! {
    static STANDING: Cell<Standing> = const { Cell::new(Standing::Unplaced) };
}

impl Standing {
    pub(super) fn during<T>(self, poll: impl FnOnce() -> T) -> T {
        STANDING.set(self);
        scopeguard::defer!(STANDING.set(Self::Unplaced));
        poll()
    }

    /// Never inlined, since a fiber may resume on another thread. See `handoff`.
    #[inline(never)]
    fn current() -> Self {
        STANDING.get()
    }
}

/// Runs a host call's work, and fails once the hook is refused.
pub(super) fn unless_refused<T, E: From<Error>>(
    mut work: Pin<&mut impl Future<Output = Result<T, E>>>,
) -> impl Future<Output = Result<T, E>> {
    poll_fn(move |cx| match Standing::current() {
        Standing::Refused => {
            let text = "too many of the plugin's calls are waiting (limits.instances)";
            Poll::Ready(Err(Error::Unavailable(text.into()).into()))
        }
        Standing::Unplaced | Standing::Placed => work.as_mut().poll(cx),
    })
}

/// For work that always waits, and must not begin without a place. Being pending is what asks for
/// one, and the hook is woken when it has it.
pub(super) fn wait_for_place() -> impl Future<Output = ()> {
    let mut is_first = true;
    poll_fn(move |cx| {
        if Standing::current() == Standing::Placed {
            return Poll::Ready(());
        }
        if std::mem::take(&mut is_first) {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    })
}
