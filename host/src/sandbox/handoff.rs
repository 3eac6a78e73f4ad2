//! Passes a hook into a serving instance, and its result back out.
//!
//! The serving loop's future owns the instance's store, so its caller cannot reach the store. It
//! leaves a `Command` in a thread-local just before it polls that future, and looks for a `Finished`
//! just after. No other task can run in between. No waker is needed either, since whoever sends the
//! next command also polls.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;

use super::HookResult;
use super::fault::Fault;
use super::host::{HookCall, Host, Phase, Returned, Scope};
use super::instance::Configured;
use super::memory::Footprint;

pub(super) enum Command {
    Run(Configured, HookCall),
    /// Leave the serving loop, because the store is needed for `configure` or `on-body`.
    Stop,
}

/// Says that the loop waits for a command.
pub(super) struct Finished {
    pub(super) result: Result<HookResult, Fault>,
    pub(super) footprint: Footprint,
    /// `None` if the loop has only just started.
    pub(super) call: Option<HookCall>,
}

thread_local! {
    static COMMAND: Cell<Option<Command>> = const { Cell::new(None) };
    static FINISHED: Cell<Option<Finished>> = const { Cell::new(None) };
}

/// Calls `poll` with the command on offer. One that the loop does not take stays in `command`.
pub(super) fn offer<T>(
    command: &mut Option<Command>,
    poll: impl FnOnce() -> T,
) -> (T, Option<Finished>) {
    COMMAND.set(command.take());
    let polled = poll();
    *command = COMMAND.take();
    (polled, FINISHED.take())
}

// These two are never inlined: a Wasmtime fiber may resume on another thread, and inlined code could
// reuse the old thread's address for a thread-local.
#[inline(never)]
fn send(finished: Finished) {
    FINISHED.set(Some(finished));
}

#[inline(never)]
fn receive() -> Poll<Command> {
    COMMAND.take().map_or(Poll::Pending, Poll::Ready)
}

impl Host {
    /// Ends the running hook with what it returned, and waits for the next. `None` if the instance
    /// is not serving, or must stop.
    pub(super) async fn next_hook(&mut self, returned: Returned) -> Option<(Phase, Configured)> {
        if !self.is_serving {
            return None;
        }
        let result = self.conclude(returned);
        send(Finished { result, footprint: self.footprint(), call: self.end() });
        match poll_fn(|_| receive()).await {
            Command::Run(filter, call) => {
                let phase = call.phase;
                self.begin(Scope::Hook(call));
                Some((phase, filter))
            }
            Command::Stop => {
                self.begin(Scope::Idle);
                self.is_serving = false;
                None
            }
        }
    }
}
