//! The tries of a call to an upstream: how many, where, how long, and in which trace.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};

use super::Failure;
use crate::telemetry::trace::{Context, Span, SpanKind};

#[derive(Clone, Default)]
pub(crate) struct TryLog {
    /// The endpoint of the last try.
    pub(crate) address: Option<Arc<str>>,
    pub(crate) tries: u32,
    /// The parent of the tries' spans. The request's trace headers already name it.
    pub(crate) trace: Option<Context>,
    first_began: Option<Instant>,
    /// None while a try goes on.
    last_ended: Option<Instant>,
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
        self.address = address.cloned();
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
        *self.last_ended.insert(Instant::now())
    }

    /// From the first try to the last, with the pauses between. None if there was no try.
    pub(crate) fn time_waited(&self, now: Instant) -> Option<Duration> {
        Some(self.last_ended.unwrap_or(now).saturating_duration_since(self.first_began?))
    }
}
