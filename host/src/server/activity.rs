//! Tracks what a client connection is doing, to decide which timeout applies.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

use super::framing::Framing;
use super::permits::Permits;
use crate::config::ServerTimeouts;
use crate::exchange::{Failure, memory};
use crate::gateway::{Delivery, Tunnel};

pub(super) struct Activity {
    pub(super) state: Mutex<State>,
    /// Set while 1xx responses may be queued, so that ordinary writes need not take the lock.
    pub(super) has_interim: AtomicBool,
    /// What has been read since an unfinished head began. In HTTP/2, all that has been read.
    pub(super) head_bytes: AtomicUsize,
    permits: Arc<Permits>,
    /// Set while a response's body waits until hyper has written what it has.
    pub(super) awaits_flush: AtomicBool,
}

pub(super) struct State {
    requests: usize,
    pub(super) write_blocked: bool,
    pub(super) last_progress: Instant,
    /// Set if a response was broken off.
    pub(super) aborted: bool,
    /// None for HTTP/2, and once the connection is a tunnel.
    pub(super) http1: Option<Http1State>,
}

#[derive(Default)]
pub(super) struct Http1State {
    /// When the first byte of the incomplete request head arrived.
    head_started: Option<Instant>,
    pub(super) framing: Framing,
    /// How many requests hyper has handed over.
    received: u64,
    /// 1xx responses that are yet to be written.
    pub(super) interim: Vec<u8>,
    pub(super) tunnel: Option<Box<Tunnel>>,
}

impl Http1State {
    pub(super) fn note_read(&mut self, bytes: &[u8]) {
        let heads = self.framing.heads();
        self.framing.read(bytes);
        let earlier = self.head_started.filter(|_| self.framing.heads() == heads);
        self.head_started = self.framing.is_in_head().then(|| earlier.unwrap_or_else(Instant::now));
    }
}

/// Which timeout a connection has passed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lapse {
    Headers,
    Idle,
    NotReading,
}

impl Activity {
    pub(super) fn new(http1: Option<Http1State>, permits: Arc<Permits>) -> Arc<Self> {
        let last_progress = Instant::now();
        let state =
            State { requests: 0, write_blocked: false, last_progress, aborted: false, http1 };
        Arc::new(Self {
            state: Mutex::new(state),
            has_interim: false.into(),
            head_bytes: 0.into(),
            awaits_flush: false.into(),
            permits,
        })
    }

    pub(super) fn is_busy(&self) -> bool {
        self.state.lock().requests > 0
    }

    /// Whether a response has yet to be written to its end.
    pub(super) fn is_sending(&self) -> bool {
        let state = self.state.lock();
        state.requests > 0 || state.write_blocked
    }

    fn deadline(&self, timeouts: &ServerTimeouts) -> Option<(Instant, Lapse)> {
        let state = self.state.lock();
        if state.write_blocked {
            return Some((state.last_progress + timeouts.body, Lapse::NotReading));
        }
        match state.http1.as_ref().and_then(|http1| http1.head_started) {
            _ if state.requests > 0 => None,
            // hyper does not read a pipelined head until the previous request ends, so time it from
            // then.
            Some(started) => {
                Some((started.max(state.last_progress) + timeouts.headers, Lapse::Headers))
            }
            None => Some((state.last_progress + timeouts.idle, Lapse::Idle)),
        }
    }
}

/// One timer for all of a connection's timeouts. To keep requests cheap, they never reset it. It
/// fires at least once per shortest timeout, which is often enough to catch any new deadline.
pub(super) struct Watchdog {
    timeouts: ServerTimeouts,
    alarm: Pin<Box<Sleep>>,
    /// Set whenever the timer fires, for other work that is due now and then.
    pub(super) has_fired: bool,
}

impl Watchdog {
    pub(super) fn new(timeouts: ServerTimeouts) -> Self {
        let shortest = timeouts.headers.min(timeouts.idle).min(timeouts.body);
        Self { timeouts, alarm: Box::pin(tokio::time::sleep(shortest)), has_fired: false }
    }

    pub(super) fn poll(&mut self, activity: &Activity, cx: &mut Context<'_>) -> Poll<Lapse> {
        loop {
            ready!(self.alarm.as_mut().poll(cx));
            self.has_fired = true;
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
}

impl Busy {
    pub(super) fn new(activity: &Arc<Activity>) -> Self {
        activity.state.lock().requests += 1;
        activity.permits.set_idle(false);
        Self { activity: activity.clone() }
    }

    /// Like `new`, but also returns the request's number and whether its framing is ambiguous.
    pub(super) fn over_http1(activity: &Arc<Activity>) -> (Self, u64, bool) {
        let mut state = activity.state.lock();
        state.requests += 1;
        activity.permits.set_idle(false);
        let (number, is_ambiguous) = state.http1.as_mut().map_or((0, false), |http1| {
            http1.received += 1;
            (http1.received, http1.framing.is_ambiguous(http1.received))
        });
        (Self { activity: activity.clone() }, number, is_ambiguous)
    }

    pub(super) fn deliver(self, response: http::Response<Delivery>) -> http::Response<Sending> {
        response.map(|body| Sending { body, busy: self })
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.activity.state.lock();
        state.requests -= 1;
        if state.requests == 0 {
            self.activity.permits.set_idle(true);
            self.activity.permits.pass_on(None);
        }
        state.last_progress = Instant::now();
    }
}

/// An HTTP/1.1 response's body, which keeps its connection busy.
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
        if self.busy.activity.awaits_flush.load(Relaxed) {
            return Poll::Pending;
        }
        let next = Pin::new(&mut self.body).poll_frame(cx);
        match next {
            Poll::Ready(Some(Err(_))) => self.busy.activity.state.lock().aborted = true,
            // hyper would queue 256 KiB for a slow client.
            Poll::Ready(Some(Ok(_))) if !self.body.is_end_stream() && memory::is_short() => {
                self.busy.activity.awaits_flush.store(true, Relaxed);
            }
            _ => {}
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
