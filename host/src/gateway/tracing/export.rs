//! An exporter: a queue of spans, and a thread that empties it into one collector.

use std::sync::Arc;
use std::time::{Duration, Instant};

use opentelemetry::KeyValue;
use opentelemetry_otlp::{WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkError;
use opentelemetry_sdk::trace::SpanExporter;

use super::sender::SpanSender;
use super::zipkin::Zipkin;
use crate::client;
use crate::config::ConfigError;
use crate::config::tracing::{Collector, Tracing};
use crate::runtime::background;
use crate::runtime::carryover::Carryover;
use crate::telemetry::log;
use crate::telemetry::metrics::Report;
use crate::telemetry::trace::{BATCH_SPANS, Counts, Inlet, Queue};

/// How long a span waits for its batch to fill.
const INTERVAL: Duration = Duration::from_secs(1);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Protocol {
    Otlp,
    Zipkin,
}

/// A span exporter. Its thread ends once every clone of `inlet` is dropped.
pub(super) struct Exporter {
    pub(super) inlet: Inlet,
    protocol: Protocol,
    resource: Resource,
    sender: Arc<SpanSender>,
}

impl Protocol {
    fn name(self) -> &'static str {
        match self {
            Self::Otlp => "otlp",
            Self::Zipkin => "zipkin",
        }
    }

    fn counts(self) -> &'static Counts {
        static COUNTS: [Counts; 2] = [Counts::new(), Counts::new()];
        &COUNTS[self as usize]
    }
}

impl Exporter {
    pub(super) fn load(
        protocol: Protocol,
        collector: &Collector,
        settings: &Tracing,
        carryover: &Carryover,
    ) -> Result<Arc<Self>, ConfigError> {
        let (sender, resource) = (Arc::new(SpanSender::new(collector)?), resource(settings));
        if let Some(served) = carryover.served::<Self>(protocol.name())
            && served.resource == resource
            && served.sender.is_same_as(&sender)
        {
            return Ok(carryover.keep(protocol.name(), served));
        }
        let (inlet, queue) = Queue::new(protocol.counts());
        let exporter = Self { inlet, protocol, resource, sender: sender.clone() };
        let refuse = |cause| collector.url.location.error(format!("cannot export: {cause}"));
        let started = match protocol {
            Protocol::Zipkin => exporter.start(Zipkin::new(sender), queue),
            Protocol::Otlp => {
                let otlp = opentelemetry_otlp::SpanExporter::builder()
                    .with_http()
                    .with_shared_http_client(sender)
                    .with_protocol(opentelemetry_otlp::Protocol::HttpBinary)
                    .with_endpoint(client::without_secrets(&collector.url))
                    .with_timeout(collector.timeout);
                exporter.start(otlp.build().map_err(|it| refuse(it.to_string()))?, queue)
            }
        };
        started.map_err(|error| refuse(error.to_string()))?;
        Ok(carryover.keep(protocol.name(), Arc::new(exporter)))
    }

    fn start(
        &self,
        mut encoder: impl SpanExporter + 'static,
        mut queue: Queue,
    ) -> std::io::Result<()> {
        encoder.set_resource(&self.resource);
        let (protocol, name, sender) = (self.protocol, self.protocol.name(), self.sender.clone());
        let work = async move || {
            let (mut is_failing, mut last_complaint) = (false, None::<Instant>);
            let mut count_rejected = || {
                let rejection = (protocol == Protocol::Otlp).then(|| sender.take_rejection());
                let Some((count, cause)) = rejection.flatten() else { return 0 };
                if last_complaint.is_none_or(|last| last.elapsed() >= COMPLAINT_INTERVAL) {
                    last_complaint = Some(Instant::now());
                    log!(Warn, "the collector rejects spans", exporter = name, cause = cause);
                }
                count
            };
            loop {
                let nudge = tokio::time::timeout(INTERVAL, queue.nudges.recv()).await;
                match export(&encoder, &queue, &mut count_rejected).await {
                    Ok(count) if count > 0 && is_failing => {
                        is_failing = false;
                        log!(Info, "spans are exported again", exporter = name);
                    }
                    Err(cause) if !is_failing => {
                        is_failing = true;
                        let cause = sender.take_failure().unwrap_or(cause);
                        log!(Warn, "spans cannot be exported", exporter = name, cause = cause);
                    }
                    _ => {}
                }
                if matches!(nudge, Ok(None)) {
                    return;
                }
            }
        };
        background::spawn(name, work).map(drop)
    }

    pub(super) fn report(&self, report: &mut Report) {
        let (counts, exporter) = (self.protocol.counts(), ("exporter", self.protocol.name()));
        let help = "Spans that the collector took.";
        report.counter("gatewright_spans_exported_total", help, &[exporter], counts.exported.get());
        for (cause, count) in [
            ("queue-full", &counts.overflowed),
            ("export-failed", &counts.failed),
            ("rejected", &counts.rejected),
        ] {
            let (help, labels) = ("Spans that were lost, by cause.", [exporter, ("cause", cause)]);
            report.counter("gatewright_spans_dropped_total", help, &labels, count.get());
        }
    }
}

/// Exports all queued spans and returns their number. After one batch fails the rest are dropped,
/// since each would wait for its own timeout. `count_rejected` is called after each accepted batch.
async fn export(
    encoder: &impl SpanExporter,
    queue: &Queue,
    count_rejected: &mut impl FnMut() -> u64,
) -> Result<usize, String> {
    let mut spans = queue.take().into_iter();
    let count = spans.len();
    while spans.len() > 0 {
        let (left, batch) = (spans.len(), Vec::from_iter(spans.by_ref().take(BATCH_SPANS)));
        if let Err(error) = encoder.export(batch).await {
            queue.counts.failed.add(left as u64);
            return Err(match error {
                OTelSdkError::InternalFailure(cause) => cause,
                other => other.to_string(),
            });
        }
        let sent = (left - spans.len()) as u64;
        let rejected = count_rejected().min(sent);
        queue.counts.rejected.add(rejected);
        queue.counts.exported.add(sent - rejected);
    }
    Ok(count)
}

fn resource(settings: &Tracing) -> Resource {
    let own =
        settings.resource.iter().map(|(key, value)| KeyValue::new(key.clone(), value.clone()));
    Resource::builder_empty()
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .with_attributes(own)
        .with_service_name(settings.service_name.clone())
        .build()
}
