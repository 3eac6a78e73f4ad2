//! The tries of a call to an upstream: how many, where, how long, and in which trace.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use http::{Method, StatusCode};

use super::Failure;
use crate::telemetry::trace::{Context, Span, SpanKind};

/// Further tries are counted, and only the last of them is described.
const MAX_EARLIER_TRIES: usize = 31;

#[derive(Clone)]
pub(crate) struct Try {
    pub(crate) upstream: Option<Arc<str>>,
    pub(crate) address: Option<Arc<str>>,
    pub(crate) began: Instant,
    /// Both are none while it goes on.
    pub(crate) ended: Option<Instant>,
    pub(crate) outcome: Option<Result<StatusCode, Failure>>,
}

#[derive(Clone, Default)]
pub(crate) struct TryLog {
    /// The endpoint of the last try.
    pub(crate) address: Option<Arc<str>>,
    pub(crate) tries: u32,
    /// The parent of the tries' spans. The request's trace headers already name it.
    pub(crate) trace: Option<Context>,
    /// Present if the last try got a gRPC answer. It is set when that answer's trailers arrive.
    pub(crate) late_status: Option<Arc<OnceLock<StatusCode>>>,
    first_began: Option<Instant>,
    /// None while a try goes on.
    last_ended: Option<Instant>,
    last_began: Option<Instant>,
    last_outcome: Option<Result<StatusCode, Failure>>,
    /// Empty for most requests, which then allocate nothing here.
    earlier: Vec<Try>,
}

impl TryLog {
    pub(crate) fn under(trace: Option<Context>) -> Self {
        Self { trace, ..Self::default() }
    }

    /// Gives the try's span, if the trace is recorded.
    pub(crate) fn begin_try(
        &mut self,
        (method, upstream): (&Method, &Arc<str>),
        address: Option<&Arc<str>>,
        now: Instant,
    ) -> Option<Span> {
        if self.last_began.is_some() {
            self.set_aside();
        }
        self.last_began = Some(now);
        self.address = address.cloned();
        self.late_status = None;
        self.tries += 1;
        self.first_began.get_or_insert(now);
        self.last_ended = None;
        let trace = self.trace.as_ref()?;
        let method = super::known_method(method);
        let mut span =
            trace.child(SpanKind::Client, || format!("{} {upstream}", method.unwrap_or("HTTP")))?;
        span.set("http.request.method", method.unwrap_or("_OTHER"));
        span.set("gatewright.upstream", upstream.clone());
        if let Some((host, port)) = address.and_then(|it| it.rsplit_once(':'))
            && let Ok(port) = port.parse::<i64>()
        {
            span.set("server.address", host.trim_matches(['[', ']']).to_owned());
            span.set("server.port", port);
        }
        if self.tries > 1 {
            span.set("http.request.resend_count", i64::from(self.tries - 1));
        }
        Some(span)
    }

    /// Ends a try. Returns the current time, to save the caller a clock read.
    pub(crate) fn end_try(
        &mut self,
        span: Option<Span>,
        outcome: Result<StatusCode, &Failure>,
    ) -> Instant {
        match (span, outcome) {
            (None, _) => {}
            (Some(mut span), Err(failure)) => span.fail(failure.kind.name()),
            (Some(mut span), Ok(status)) => {
                span.set("http.response.status_code", i64::from(status.as_u16()));
                if status.as_u16() >= 400 {
                    span.fail(status.as_str());
                }
            }
        }
        self.last_outcome = Some(outcome.map_err(Failure::clone));
        *self.last_ended.insert(Instant::now())
    }

    pub(crate) fn last_try_took(&self) -> Duration {
        let times = self.last_ended.zip(self.last_began);
        times.map_or(Duration::ZERO, |(ended, began)| ended.saturating_duration_since(began))
    }

    /// Called before the request goes to another upstream than this one.
    pub(crate) fn leave(&mut self, upstream: Option<&Arc<str>>) {
        self.set_aside();
        self.address = None;
        let unnamed = self.earlier.iter_mut().filter(|it| it.upstream.is_none());
        unnamed.for_each(|it| it.upstream = upstream.cloned());
    }

    /// `upstream` is that of the last try.
    pub(crate) fn tries_so_far(&self, upstream: Option<&Arc<str>>) -> Vec<Try> {
        let mut copy = self.clone();
        copy.leave(upstream);
        copy.earlier
    }

    #[cold]
    fn set_aside(&mut self) {
        let Some(began) = self.last_began.take() else { return };
        let (address, ended, outcome) =
            (self.address.clone(), self.last_ended, self.last_outcome.take());
        self.earlier.truncate(MAX_EARLIER_TRIES);
        self.earlier.push(Try { upstream: None, address, began, ended, outcome });
    }

    /// From the first try to the last, with the pauses between. None if there was no try.
    pub(crate) fn time_waited(&self, now: impl FnOnce() -> Instant) -> Option<Duration> {
        let began = self.first_began?;
        Some(self.last_ended.unwrap_or_else(now).saturating_duration_since(began))
    }
}
