//! A generation's statistics, for the admin API and metrics.

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;

use super::generation::Generation;
use super::route::Route;
use crate::chain::FilterOverview;
use crate::config::Location;
use crate::telemetry::metrics::{LATENCY, Report, Totals};
use crate::upstream::UpstreamOverview;

#[derive(Serialize, JsonSchema)]
pub(crate) struct Traffic {
    #[schemars(extend("format" = "date-time"))]
    at: String,
    latency_bounds_seconds: &'static [f64],
    routes: Vec<RouteTraffic>,
    unmatched: RouteTraffic,
}

#[derive(Serialize, JsonSchema)]
struct RouteTraffic {
    id: String,
    #[schemars(extend("enum" = ["file", "registry", "none"]))]
    source: &'static str,
    /// What API keys are scoped to. Empty for the requests that no route took.
    service: String,
    upstreams: Vec<String>,
    requests: u64,
    /// Answers with a 4xx status.
    client_errors: u64,
    /// Answers with a 5xx status.
    errors: u64,
    /// Requests for which the route's fallback stood in.
    fallbacks: u64,
    statuses: BTreeMap<String, u64>,
    latency: Latency,
    upstream_seconds: f64,
    filters: Vec<FilterOverview>,
}

#[derive(Serialize, JsonSchema)]
struct Latency {
    sum_seconds: f64,
    /// Not cumulative: one for each bound, and a last for the rest. Empty without requests.
    buckets: Vec<u64>,
    /// Finer buckets, ascending, without the empty ones.
    fine_buckets: Vec<FineBucket>,
}

#[derive(Serialize, JsonSchema)]
struct FineBucket {
    /// Within 7% of each duration that it counts.
    seconds: f32,
    count: u64,
}

impl Generation {
    pub(crate) fn traffic(&self) -> Traffic {
        let registered = self.registered_routes();
        let declared = self.routes.iter().map(|route| route.traffic("file", &self.document));
        Traffic {
            at: format!("{:.3}", jiff::Timestamp::now()),
            latency_bounds_seconds: LATENCY,
            routes: declared
                .chain(registered.iter().map(|it| it.traffic("registry", &self.document)))
                .collect(),
            unmatched: self.no_route.traffic("none", &self.document),
        }
    }

    /// A registered service may get its route later.
    pub(crate) fn may_have_route(&self, id: &str) -> bool {
        self.service_routes.is_some()
            || self.routes.iter().any(|it| it.id() == id || it.shown_id() == id)
    }

    /// The upstreams' statistics, sorted by name.
    pub(crate) fn upstream_overviews(&self) -> Vec<UpstreamOverview> {
        let mut all = Vec::from_iter(self.upstreams().map(|it| it.overview(&self.document)));
        all.sort_by(|one, other| one.name.cmp(&other.name));
        all
    }

    /// Adds the metrics of the generation's routes, upstreams, plugins and stores.
    pub(crate) async fn report(&self, report: &mut Report) {
        let registered = self.registered_routes();
        let help = "Enabled routes, with those of registered services.";
        report.gauge("gatewright_routes", help, &[], self.routes.len() + registered.len());
        for route in self.routes.iter().chain(&registered).chain([&self.no_route]) {
            route.metrics.report(route.shown_id(), report);
        }
        self.upstreams().for_each(|upstream| upstream.report(&self.document, report));
        self.plugins.report(report);
        self.services.state.report(report);
        self.tracing.iter().for_each(|tracing| tracing.report(report));
        self.report_outbox(report).await;
    }

    /// Reports an unreadable outbox as a gauge, so that the rest of the scrape still succeeds.
    async fn report_outbox(&self, report: &mut Report) {
        let totals = self.outbox.store.totals().await;
        let help = "0 if the outbox's database cannot be read, so that its series are missing.";
        report.gauge("gatewright_outbox_readable", help, &[], totals.is_ok());
        for totals in totals.unwrap_or_default() {
            let name = self.document.redact(&totals.upstream);
            let upstream = ("upstream", name.as_str());
            for (state, count) in [("pending", totals.pending), ("dead", totals.dead)] {
                let (help, labels) = ("Requests in the outbox.", [upstream, ("state", state)]);
                report.gauge("gatewright_outbox_entries", help, &labels, count as f64);
            }
            let help = "The size of the requests in the outbox.";
            report.gauge("gatewright_outbox_bytes", help, &[upstream], totals.bytes as f64);
        }
    }

    fn registered_routes(&self) -> Vec<Arc<Route>> {
        let mut routes = Vec::from_iter(self.service_routes.iter().flat_map(|it| it.routes()));
        routes.sort_by(|one, other| one.id().cmp(other.id()));
        routes
    }
}

impl Route {
    fn shown_id(&self) -> &str {
        self.facts.as_ref().map_or("", |facts| &facts.shown_id)
    }

    fn traffic(&self, source: &'static str, document: &Location) -> RouteTraffic {
        let counts = self.metrics.sum();
        let mut all = Totals::default();
        counts.durations.iter().for_each(|(_, durations)| all += durations);
        let statuses = || counts.durations.iter().map(|(status, it)| (*status, it.count()));
        let in_class = |class| statuses().filter(|it| it.0.class() == class).map(|it| it.1).sum();
        let buckets = if all.count() == 0 { Vec::new() } else { all.buckets.into() };
        let fine = counts.fine.buckets().map(|(seconds, count)| FineBucket { seconds, count });
        RouteTraffic {
            id: self.shown_id().into(),
            source,
            service: self.facts.as_ref().map_or(String::new(), |it| document.redact(&it.service)),
            upstreams: self.shown_upstreams(),
            fallbacks: counts.fallbacks,
            requests: all.count(),
            client_errors: in_class(4),
            errors: in_class(5),
            statuses: statuses().map(|(status, count)| (status.label(), count)).collect(),
            latency: Latency { sum_seconds: all.sum, buckets, fine_buckets: fine.collect() },
            upstream_seconds: counts.upstream.sum,
            filters: self.chain.overview(),
        }
    }
}
