//! What a client's connection is doing, from which its one deadline follows.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

use super::head_scan::HeadScan;
use crate::config::ServerTimeouts;
use crate::exchange::Failure;
use crate::gateway::{Delivery, Tunnel};

pub(super) struct Activity(pub(super) Mutex<State>);

pub(super) struct State {
    pub(super) requests: usize,
    /// Responses that wait for the client to take their last frame.
    unsent: usize,
    pub(super) write_blocked: bool,
    pub(super) last_progress: Instant,
    /// Set if a response was broken off.
    pub(super) aborted: bool,
    /// None for HTTP/2, and once the connection is a tunnel.
    pub(super) http1: Option<Http1State>,
}

#[derive(Default)]
pub(super) struct Http1State {
    /// When the first byte of the head now arriving came.
    pub(super) head_started: Option<Instant>,
    pub(super) scan: HeadScan,
    /// 1xx responses that are yet to be written.
    pub(super) interim: Vec<u8>,
    pub(super) tunnel: Option<Box<Tunnel>>,
}

/// Which timeout a connection has passed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lapse {
    Headers,
    Idle,
    NotReading,
}

impl Activity {
    pub(super) fn new(http1: Option<Http1State>) -> Arc<Self> {
        let last_progress = Instant::now();
        let state = State {
            requests: 0,
            unsent: 0,
            write_blocked: false,
            last_progress,
            aborted: false,
            http1,
        };
        Arc::new(Self(Mutex::new(state)))
    }

    fn deadline(&self, timeouts: &ServerTimeouts) -> Option<(Instant, Lapse)> {
        let state = self.0.lock();
        if state.write_blocked || state.unsent > 0 {
            return Some((state.last_progress + timeouts.body, Lapse::NotReading));
        }
        match state.http1.as_ref().and_then(|http1| http1.head_started) {
            _ if state.requests > 0 => None,
            Some(started) => Some((started + timeouts.headers, Lapse::Headers)),
            None => Some((state.last_progress + timeouts.idle, Lapse::Idle)),
        }
    }
}

/// One timer for all of a connection's timeouts. Requests never move it: it goes off at least once
/// in the shortest timeout, which is soon enough to catch any deadline that has come since.
pub(super) struct Watchdog {
    timeouts: ServerTimeouts,
    alarm: Pin<Box<Sleep>>,
}

impl Watchdog {
    pub(super) fn new(timeouts: ServerTimeouts) -> Self {
        let shortest = timeouts.headers.min(timeouts.idle).min(timeouts.body);
        Self { timeouts, alarm: Box::pin(tokio::time::sleep(shortest)) }
    }

    pub(super) fn poll(&mut self, activity: &Activity, cx: &mut Context<'_>) -> Poll<Lapse> {
        loop {
            ready!(self.alarm.as_mut().poll(cx));
            let ServerTimeouts { headers, idle, body } = self.timeouts;
            let now = Instant::now();
            let next_look = now + headers.min(idle).min(body);
            match activity.deadline(&self.timeouts) {
                Some((deadline, lapse)) if deadline <= now => {
                    self.alarm.as_mut().reset(next_look);
                    return Poll::Ready(lapse);
                }
                deadline => self
                    .alarm
                    .as_mut()
                    .reset(deadline.map_or(next_look, |(at, _)| at.min(next_look))),
            }
        }
    }
}

/// Counts a request as in flight on its connection.
pub(super) struct Busy {
    pub(super) activity: Arc<Activity>,
    unsent: bool,
}

impl Busy {
    pub(super) fn new(activity: &Arc<Activity>) -> Self {
        activity.0.lock().requests += 1;
        Self { activity: activity.clone(), unsent: false }
    }

    pub(super) fn deliver(self, response: http::Response<Delivery>) -> http::Response<Sending> {
        response.map(|body| Sending { body, busy: self })
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.activity.0.lock();
        state.requests -= 1;
        state.unsent -= usize::from(self.unsent);
        state.last_progress = Instant::now();
    }
}

/// A response's body that reports its progress.
pub(super) struct Sending {
    body: Delivery,
    busy: Busy,
}

impl http_body::Body for Sending {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let next = Pin::new(&mut self.body).poll_frame(cx);
        if !self.body.is_end_stream() {
            let was_unsent = std::mem::replace(&mut self.busy.unsent, next.is_ready());
            let mut state = self.busy.activity.0.lock();
            state.unsent = state.unsent + usize::from(next.is_ready()) - usize::from(was_unsent);
            state.aborted |= matches!(next, Poll::Ready(Some(Err(_))));
            if next.is_ready() {
                state.last_progress = Instant::now();
            }
        }
        next
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
