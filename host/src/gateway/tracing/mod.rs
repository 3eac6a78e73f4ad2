//! Implements `[tracing]`: starts and ends each request's span, and owns the exporters.

mod export;
mod sender;
mod zipkin;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::{StatusCode, Version};

use self::export::{Exporter, Protocol};
use crate::config::{self, ConfigError};
use crate::exchange::{Exchange, Facts, Outcome, known_method};
use crate::runtime::carryover::Carryover;
use crate::telemetry::log;
use crate::telemetry::metrics::Report;
use crate::telemetry::trace::{Span, Tracer};

const FLUSH_PATIENCE: Duration = Duration::from_secs(3);
const MAX_PATH_BYTES: usize = 512;

pub(super) struct Tracing {
    tracer: Arc<Tracer>,
    exporters: Vec<Arc<Exporter>>,
}

impl Tracing {
    /// Builds the exporters without network access. An unchanged one is reused, with its queued
    /// spans.
    pub(super) fn load(
        settings: &config::tracing::Tracing,
        carryover: &Carryover,
    ) -> Result<Self, ConfigError> {
        let mut exporters = Vec::new();
        for (protocol, collector) in
            [(Protocol::Otlp, &settings.otlp), (Protocol::Zipkin, &settings.zipkin)]
        {
            if let Some(collector) = collector {
                exporters.push(Exporter::load(protocol, collector, settings, carryover)?);
            }
        }
        let inlets = exporters.iter().map(|exporter| exporter.inlet.clone()).collect();
        let tracer =
            Tracer::new(settings.sample, settings.follow_sampling, &settings.propagate, inlets);
        Ok(Self { tracer: Arc::new(tracer), exporters })
    }

    /// Puts a routed request in a trace. Gives its span if the trace is recorded.
    pub(super) fn begin(&self, Exchange { request, facts, .. }: &mut Exchange) -> Option<Span> {
        let name = || {
            let method = known_method(&facts.method).unwrap_or("HTTP");
            facts.route.as_ref().map_or(method.into(), |it| format!("{method} {}", it.shown_id))
        };
        let began = (facts.started, facts.arrived);
        let (context, span) = self.tracer.begin(&mut request.head.headers, began, name);
        facts.try_log.trace = Some(context);
        span
    }

    pub(super) async fn flush(&self) {
        let flushes = join_all(self.exporters.iter().map(|exporter| exporter.inlet.flush()));
        if tokio::time::timeout(FLUSH_PATIENCE, flushes).await.is_err() {
            log!(Warn, "the last spans are lost", cause = "the collector did not answer in time");
        }
    }

    pub(super) fn report(&self, report: &mut Report) {
        self.exporters.iter().for_each(|exporter| exporter.report(report));
    }
}

/// Ends a request's span. The query is left out, as it is from the log: it may hold a key.
/// `counted` is what the status counts as, which differs for a gRPC call.
pub(super) fn end(
    mut span: Span,
    status: Option<StatusCode>,
    counted: Option<StatusCode>,
    facts: &Facts,
) {
    let path = facts.target.path();
    span.set("http.request.method", known_method(&facts.method).unwrap_or("_OTHER"));
    span.set("url.scheme", facts.scheme());
    span.set("url.path", path[..path.floor_char_boundary(MAX_PATH_BYTES)].to_owned());
    span.set("client.address", facts.client_ip_text().into_owned());
    let version = match facts.version {
        Version::HTTP_10 => "1.0",
        Version::HTTP_2 => "2",
        _ => "1.1",
    };
    span.set("network.protocol.version", version);
    span.set("gatewright.request_id", facts.id.as_str().to_owned());
    if let Some(route) = &facts.route {
        span.set("gatewright.route", route.shown_id.clone());
    }
    if let Some(outcome) = facts.outcome {
        span.set("gatewright.outcome", outcome.name());
    }
    let Some(status) = status else { return };
    span.set("http.response.status_code", i64::from(status.as_u16()));
    let status = counted.unwrap_or(status);
    if status.is_server_error() || facts.outcome == Some(Outcome::Aborted) {
        span.fail(facts.failure.map_or(status.as_str(), |kind| kind.name()));
    }
}
