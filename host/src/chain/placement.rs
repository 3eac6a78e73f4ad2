//! A filter's place in one route's chain.

use crate::exchange::{Facts, Failure, Verdict};
use crate::telemetry::metrics::{Cause, FilterStats};
use crate::telemetry::trace::{Span, SpanKind};

/// It outlives a reload that leaves the filter on the route.
#[derive(Default)]
pub(crate) struct Placement {
    /// `id` and `name` are redacted, so they may be shown.
    pub(crate) id: String,
    /// Its `use`.
    pub(crate) name: String,
    /// `calls` counts requests, not hooks.
    pub(crate) stats: FilterStats,
}

impl Placement {
    /// The span for a call of `hook`, if the request's trace is recorded.
    pub(crate) fn span(&self, hook: &'static str, facts: &mut Facts) -> Option<Span> {
        let request = facts.try_log.trace.as_ref()?;
        let mut span = request.child(SpanKind::Internal, || format!("{} {hook}", self.id))?;
        span.set("gatewright.filter", self.name.clone());
        span.set("gatewright.hook", hook);
        facts.hook_span = Some(span.context().clone());
        Some(span)
    }

    /// Counts a hook's refusal or failure, and notes it in the hook's span.
    pub(crate) fn count(
        &self,
        result: Result<Verdict, Failure>,
        mut span: Option<Span>,
    ) -> Result<Verdict, Failure> {
        match &result {
            Ok(Verdict::Proceed) => {}
            Err(failure) if failure.kind.status().is_server_error() => {
                self.stats.count_failure(Cause::Error);
                span.iter_mut().for_each(|span| span.fail(failure.kind.name()));
            }
            Ok(Verdict::Reply(_)) | Err(_) => {
                self.stats.local().refusals.add(1);
                span.iter_mut().for_each(|span| span.set("gatewright.refused", true));
            }
        }
        result
    }
}
