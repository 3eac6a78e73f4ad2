//! A generation is one loaded configuration, with its routes, filters and upstreams ready to serve.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::bypass::{Bypasses, PathGuard};
use super::outline::{self, Change, Outline, Outlined};
use super::process_state::ProcessState;
use super::route::Route;
use super::service_routes::ServiceRoutes;
use super::tracing::Tracing;
use crate::chain::Filter;
use crate::config::{self, ConfigError};
use crate::discovery::Discovery;
use crate::exchange::{ListenerFacts, Reserved, memory};
use crate::filters::{Plugins, serving_entries};
use crate::matching::Router;
use crate::outbox::Outbox;
use crate::runtime::carryover::Kept;
use crate::sandbox::{PluginEntry, Services};
use crate::upstream::Upstream;

/// A loaded configuration. It is immutable: a reload builds a new generation, and requests in
/// flight finish on the one they started with.
pub(crate) struct Generation {
    pub(crate) server: config::Server,
    pub(crate) plugins: Plugins,
    /// Settings that are valid but probably mistakes.
    pub(crate) warnings: Vec<ConfigError>,
    pub(crate) discovery: Arc<Discovery>,
    pub(crate) services: Arc<Services>,
    pub(crate) outbox: Outbox,
    pub(super) router: Router,
    pub(super) bypasses: Bypasses,
    pub(super) routes: Vec<Arc<Route>>,
    /// The default filters, for a request that no route takes.
    pub(super) no_route: Arc<Route>,
    /// Present if a listener redirects to HTTPS, or gets its certificates by ACME.
    pub(super) listener_route: Option<Arc<Route>>,
    pub(crate) listeners: Vec<Arc<ListenerFacts>>,
    pub(super) error_pages: Vec<config::ErrorPage>,
    pub(super) service_routes: Option<Arc<ServiceRoutes>>,
    pub(super) has_cors: bool,
    pub(super) tracing: Option<Tracing>,
    /// The whole file, used to redact values that came from variables.
    pub(super) document: config::Location,
    pub(super) reserved: Arc<Reserved>,
    /// Removed from requests on every route, because an upstream could impersonate the user with
    /// them.
    pub(super) login_cookies: Vec<String>,
    /// The first of `[issuers]`, or else the first plugin that may name subjects.
    pub(super) first_issuer: Option<String>,
    pub(super) outline: Outline,
    pub(crate) pretence: Mutex<Pretence>,
    /// What it hands to the next generation, if it is activated.
    pub(super) kept: Arc<Kept>,
}

/// For `test`, whose client can only connect from loopback and without TLS: what it stands for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pretence {
    pub(crate) peer: Option<IpAddr>,
    pub(crate) tls: bool,
}

impl Generation {
    /// Applies its limits and starts its background work. Called when it is about to serve.
    pub(crate) fn activate(&self, process_state: &ProcessState) {
        process_state.kept.store(self.kept.clone());
        process_state.runtime.set_memory_limit(self.server.limits.plugin_memory);
        process_state.memory.set_bucket_limit(self.server.limits.buckets);
        memory::set_limit(self.server.limits.buffered_bodies);
        self.services.api_keys.start();
        let routes = self.routes.iter().chain([&self.no_route]);
        let served = routes.map(|route| route.chain.activate(route.facts.clone())).collect();
        *process_state.served_routes.lock() = served;
        for issuer in self.services.issuers.values() {
            issuer.start(&tokio::runtime::Handle::current());
        }
        let mut background = JoinSet::new();
        self.services.upstreams.values().for_each(|it| it.start(&self.discovery, &mut background));
        self.outbox.start();
        if let Some(routes) = self.service_routes.clone() {
            background.spawn(routes.follow(self.discovery.clone()));
        }
        // This stops the old generation's tasks. It comes last, so that shared subscriptions never
        // lapse.
        *process_state.background.lock() = background;
    }

    /// The plugins' entries that its routes use, each once.
    pub(crate) fn plugin_entries(&self) -> Vec<Arc<PluginEntry>> {
        let chains = self.routes.iter().chain([&self.no_route]).map(|route| &route.chain);
        let mut seen = HashSet::new();
        let entries = chains.flat_map(|chain| chain.filters()).flat_map(serving_entries);
        entries.filter(|entry| seen.insert(Arc::as_ptr(entry))).cloned().collect()
    }

    /// Runs the timers that must succeed before their filters serve. Called before `activate`.
    pub(crate) async fn run_required_timers(
        &self,
        process_state: &ProcessState,
    ) -> Result<(), ConfigError> {
        let required = process_state.timers.yet_to_succeed(self.plugin_entries());
        if required.is_empty() {
            return Ok(());
        }
        // A timer may call an upstream whose endpoints have to be discovered first.
        let mut following = JoinSet::new();
        self.services.upstreams.values().for_each(|it| it.start(&self.discovery, &mut following));
        let ran = process_state.timers.run_once(&required).await;
        ran.map_err(|cause| ConfigError::in_file(self.document.origin().name(), cause))
    }

    /// Called once, after the last request has ended.
    pub(crate) async fn finish(&self) {
        if let Some(tracing) = &self.tracing {
            tracing.flush().await;
        }
    }

    /// For `plugin test`: puts two filters around each route's own, before it serves.
    pub(crate) fn surround_filters(&mut self, first: Arc<dyn Filter>, last: Arc<dyn Filter>) {
        // A chain that is kept for a reload is shared, and could not be changed.
        self.kept = Arc::default();
        let routes = self.routes.iter_mut().filter_map(Arc::get_mut);
        for chain in routes.filter_map(|route| Arc::get_mut(&mut route.chain)) {
            chain.surround(first.clone(), last.clone());
        }
    }

    pub(super) fn path_guard(&self) -> PathGuard<'_> {
        PathGuard { bypasses: &self.bypasses, router: &self.router, routes: &self.routes }
    }

    /// What has changed in meaning since `earlier`.
    pub(crate) fn changes_since(&self, earlier: &Self) -> Vec<Change> {
        let mut changes = outline::changes(
            Outlined(&earlier.outline, &earlier.router),
            Outlined(&self.outline, &self.router),
        );
        changes.iter_mut().for_each(|it| it.redact(&[&earlier.document, &self.document]));
        changes
    }

    pub(crate) fn route_count(&self) -> usize {
        self.routes.len()
    }

    /// Closes the upstream connections that have not been used since the last call.
    pub(crate) fn trim(&self) {
        self.upstreams().for_each(|upstream| upstream.trim());
    }

    /// The declared upstreams, and those of services routed through discovery.
    pub(crate) fn upstreams(&self) -> impl Iterator<Item = Arc<Upstream>> {
        let registered = self.service_routes.iter().flat_map(|routes| routes.upstreams());
        self.services.upstreams.values().cloned().chain(registered)
    }
}
