//! An upstream as operators are shown it, in the admin API and in metrics.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use schemars::JsonSchema;
use serde::Serialize;

use crate::config::Location;
use crate::telemetry::metrics::{LATENCY, Report};
use crate::upstream::Upstream;
use crate::upstream::breaker::Position;
use crate::upstream::endpoint::Endpoint;

const ENDPOINT_STATES: [&str; 4] = ["healthy", "unchecked", "unhealthy", "ejected"];

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Upstream")]
pub(crate) struct UpstreamOverview {
    pub(crate) name: String,
    discovered: bool,
    has_health_check: bool,
    calls: u64,
    in_flight: u64,
    retries: u64,
    endpoints: Vec<EndpointOverview>,
    breakers: Vec<BreakerOverview>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Endpoint")]
struct EndpointOverview {
    address: String,
    weight: u32,
    #[schemars(extend("enum" = ENDPOINT_STATES))]
    state: &'static str,
    in_flight: usize,
    /// Its latest requests that got no answer or a 5xx, up to the last good one. Null if it has had none.
    failures_in_a_row: Option<usize>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Breaker")]
struct BreakerOverview {
    /// Null for the upstream's own.
    route: Option<String>,
    #[schemars(extend("enum" = Position::ALL.map(Position::name)))]
    state: &'static str,
}

impl Upstream {
    /// The name, with values from environment variables replaced by their references.
    pub(crate) fn shown_name(&self) -> String {
        self.settings.name.location.redact(&self.name)
    }

    /// `document` is the whole file.
    pub(crate) fn overview(&self, document: &Location) -> UpstreamOverview {
        let members = self.endpoint_set.members.load();
        let endpoints = members.iter().map(|member| EndpointOverview {
            address: shown_address(&member.endpoint.address, document),
            weight: member.weight,
            state: self.state_of(&member.endpoint),
            in_flight: member.endpoint.health.in_flight.load(Relaxed),
            failures_in_a_row: member.endpoint.health.bad_tries_in_a_row(),
        });
        UpstreamOverview {
            name: self.shown_name(),
            discovered: self.settings.discover.is_some(),
            has_health_check: self.settings.health_check.is_some(),
            calls: self.traffic.begun.load(Relaxed),
            in_flight: self.traffic.in_flight(),
            retries: self.traffic.retries.get(),
            endpoints: endpoints.collect(),
            breakers: self.breakers(document),
        }
    }

    pub(crate) fn report(&self, document: &Location, report: &mut Report) {
        let name = self.shown_name();
        let upstream = ("upstream", name.as_str());
        self.report_traffic(upstream, report);

        let states = Vec::from_iter(
            self.endpoint_set.members.load().iter().map(|it| self.state_of(&it.endpoint)),
        );
        for state in ENDPOINT_STATES {
            let count = states.iter().filter(|it| **it == state).count();
            let labels = [upstream, ("state", state)];
            report.gauge("gatewright_upstream_endpoints", "Endpoints, by state.", &labels, count);
        }
        for breaker in self.breakers(document) {
            for state in Position::ALL.map(Position::name) {
                let route = breaker.route.as_deref().unwrap_or_default();
                report.gauge(
                    "gatewright_upstream_breaker_state",
                    "1 for the state that a breaker is in, and 0 for the others.",
                    &[upstream, ("route", route), ("state", state)],
                    state == breaker.state,
                );
            }
        }
    }

    fn report_traffic(&self, upstream: (&str, &str), report: &mut Report) {
        let (traffic, connections, own) =
            (&self.traffic, &self.endpoint_set.connections, &[upstream]);
        let help = "Calls that the breaker and max-requests let through.";
        report.counter("gatewright_upstream_calls_total", help, own, traffic.begun.load(Relaxed));
        let (help, count) = ("Calls whose response has not ended.", traffic.in_flight());
        report.gauge("gatewright_upstream_calls_in_flight", help, own, count);
        let help = "Tries after a call's first.";
        report.counter("gatewright_upstream_retries_total", help, own, traffic.retries.get());
        let help = "Open connections to the endpoints, idle ones too.";
        report.gauge("gatewright_upstream_connections", help, own, connections.present());
        let help = "Connections that were opened to the endpoints.";
        report.counter(
            "gatewright_upstream_connections_opened_total",
            help,
            own,
            connections.ever(),
        );

        for tries in traffic.tries.iter() {
            let (durations, answered, missed) = {
                let tries = tries.lock();
                (tries.durations, tries.answered, tries.missed.clone())
            };
            let help = "From a try's start to its response's head, or its failure.";
            let name = "gatewright_upstream_try_duration_seconds";
            report.histogram(name, help, own, LATENCY, &durations);
            let answered = (0..).zip(answered).map(|(digit, count)| (format!("{digit}xx"), count));
            let missed = missed.into_iter().map(|(kind, count)| (kind.to_owned(), count));
            for (result, count) in answered.chain(missed).filter(|(_, count)| *count > 0) {
                let help = "Tries, by the class of their status or the kind of their failure.";
                let labels = [upstream, ("result", &result)];
                report.counter("gatewright_upstream_tries_total", help, &labels, count);
            }
        }
    }

    fn breakers(&self, document: &Location) -> Vec<BreakerOverview> {
        let circuits = self.circuits.newest().into_iter();
        Vec::from_iter(circuits.map(|circuit| BreakerOverview {
            route: circuit.route.as_ref().map(|route| document.redact(route)),
            state: circuit.position().name(),
        }))
    }

    fn state_of(&self, Endpoint { health, .. }: &Endpoint) -> &'static str {
        match (health.is_healthy(), health.is_ejected(Instant::now())) {
            _ if self.settings.health_check.is_some() && !health.was_checked() => "unchecked",
            (false, _) => "unhealthy",
            (true, true) => "ejected",
            (true, false) => "healthy",
        }
    }
}

/// The address, with variables' values redacted. A variable may hold the whole URL, so the URL is
/// matched first.
pub(crate) fn shown_address(address: &str, document: &Location) -> String {
    let schemes = [("http://", ":80"), ("ws://", ":80"), ("https://", ":443"), ("wss://", ":443")];
    let spellings = schemes.into_iter().flat_map(|(scheme, port)| {
        [(scheme, address), (scheme, address.strip_suffix(port).unwrap_or(address))]
    });
    let with_references = spellings.into_iter().find_map(|(scheme, authority)| {
        let url = format!("{scheme}{authority}/");
        let shown = Some(document.redact(&url)).filter(|shown| *shown != url)?;
        Some(shown.trim_start_matches(scheme).trim_end_matches('/').to_owned())
    });
    with_references.unwrap_or_else(|| document.redact(address))
}
