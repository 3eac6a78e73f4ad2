//! Reports a filter's calls: a span for each, and a log line and counts for each failure.

use super::PluginEntry;
use super::fault::Fault;
use super::host::Phase;
use crate::chain::Placement;
use crate::exchange::{Facts, Failure, Kind};
use crate::telemetry::trace::Span;
use crate::telemetry::{Level, Line, repeats, sink};

impl PluginEntry {
    pub(super) fn span(&self, phase: Phase, at: &Placement, facts: &mut Facts) -> Option<Span> {
        let mut span = at.span(phase.name(), facts)?;
        if self.plugin.profile.is_candidate {
            span.set("gatewright.candidate", true);
        }
        Some(span)
    }

    pub(super) fn report(
        &self,
        (phase, at): (Phase, &Placement),
        fault: &Fault,
        facts: &Facts,
        span: &mut Option<Span>,
    ) -> Failure {
        let (profile, failure) = (&self.plugin.profile, fault.failure().clone());
        if fault.counts() {
            profile.stats.count_failure(fault.cause());
            at.stats.count_failure(fault.cause());
            profile.version.count_failure(fault.cause(), facts);
            self.plugin.runtime.failures.add(profile, phase, fault, facts);
            self.keep_capture(phase, fault, facts);
            span.iter_mut().for_each(|span| span.fail(fault.cause().name()));
        }
        let level = match failure.kind {
            Kind::ClientLeft => Level::Debug,
            kind if kind.status().is_client_error() => Level::Info,
            _ => Level::Error,
        };
        const MESSAGE: &str = "filter failed";
        let cause = fault.cause().name();
        let source = [("plugin", &*profile.name), ("route", facts.route_id()), ("error", cause)];
        let detail = (facts.client_ip, &failure.cause);
        if !failure.logged && repeats::admit(level, MESSAGE, &source, detail) {
            let mut line = Line::new(level, MESSAGE);
            profile.identify(&mut line);
            if phase.has_request() {
                facts.identify(&mut line);
            }
            line.text("hook", phase.name());
            fault.describe(&mut line);
            sink::write(&mut line);
        }
        if failure.logged || failure.kind == Kind::ClientLeft {
            return failure.logged();
        }
        // The plugin's own words may quote the request, so they go no further than that line.
        let cause = format!(
            "plugin `{}` failed in `{}`: {}",
            profile.name,
            phase.name(),
            fault.redacted_summary()
        );
        Failure::new(failure.kind, cause).logged()
    }
}
