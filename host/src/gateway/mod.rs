//! A generation is one loaded configuration, with its routes, filters and upstreams ready to serve.

mod admission;
mod bypass;
mod caching;
mod completions;
mod cors;
mod dead_conditions;
mod delivery;
mod explain;
mod flight;
mod grpc;
mod inbound;
mod overview;
mod process_state;
mod revocation;
mod route;
mod routing;
mod serve;
mod service_routes;
pub(crate) mod shedding;
mod tally;
mod target;
mod tracing;
mod tunnel;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use gatewright_rules::attributes::issuer_for_plugin;
use tokio::task::JoinSet;

use self::bypass::Bypasses;
pub(crate) use self::delivery::{ClientResponse, Delivery};
pub(crate) use self::explain::{Explanation, Outcome, PassedOver, Question, Share};
pub(crate) use self::inbound::Arriving;
pub(crate) use self::overview::Traffic;
pub(crate) use self::process_state::ProcessState;
use self::route::Route;
pub(crate) use self::serve::ConnectionInfo;
use self::service_routes::ServiceRoutes;
use self::tracing::Tracing;
pub(crate) use self::tunnel::Tunnel;
use crate::chain::Filter;
use crate::config::{self, Config, ConfigError};
use crate::discovery::Discovery;
use crate::exchange::Reserved;
use crate::filters::{Catalog, Plugins};
use crate::identity::api_keys::ApiKeys;
use crate::identity::issuers;
use crate::matching::Router;
use crate::outbox::Outbox;
use crate::sandbox::{Services, bundled};
use crate::state::{Durable, Redis, State};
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
    router: Router,
    bypasses: Bypasses,
    routes: Vec<Arc<Route>>,
    /// The default filters, for a request that no route takes.
    no_route: Arc<Route>,
    service_routes: Option<Arc<ServiceRoutes>>,
    has_cors: bool,
    tracing: Option<Tracing>,
    /// The whole file, used to redact values that came from variables.
    document: config::Location,
    reserved: Arc<Reserved>,
    /// Removed from requests on every route, because an upstream could impersonate the user with
    /// them.
    login_cookies: Vec<String>,
    /// The first of `[issuers]`, or else the first plugin that may name subjects.
    first_issuer: Option<String>,
    redis: Option<(config::Redis, Redis)>,
}

impl Generation {
    /// Builds a generation without network access, and reuses the unchanged parts of `previous`.
    pub(crate) async fn load(
        config: &Config,
        process_state: &ProcessState,
        previous: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let redis = match (&config.redis, previous.and_then(|it| it.redis.as_ref())) {
            (None, _) => None,
            (Some(settings), Some(earlier)) if earlier.0 == *settings => Some(earlier.clone()),
            (Some(settings), _) => Some((settings.clone(), Redis::new(settings)?)),
        };
        let shared = redis.clone().map(|(_, redis)| redis);
        let discovery = Discovery::load(&config.discovery, previous.map(|it| &it.discovery))?;
        let services =
            Arc::new(services(config, process_state, shared, previous.map(|it| &*it.services))?);
        let earlier = previous.map(|it| &it.outbox);
        let outbox = Outbox::load(config, &process_state.data_dir, &services.upstreams, earlier);
        let catalog = Catalog::load(
            config,
            &process_state.runtime,
            &services,
            previous.map(|it| &it.plugins),
        )
        .await?;

        let mut route_warnings = dead_conditions::check(config, &catalog)?;
        let enabled: Vec<_> = config.routes.iter().filter(|route| route.enabled).collect();
        let cors = config.cors.as_ref().map(cors::Policy::new).transpose()?.map(Arc::new);
        for disabled in config.routes.iter().filter(|route| !route.enabled) {
            cors::Policy::of_route(disabled, None)?;
        }
        let earlier_routes: HashMap<&str, &Route> =
            previous.iter().flat_map(|it| &it.routes).map(|it| (it.id(), &**it)).collect();
        let route = |(index, route): (usize, &&config::Route)| {
            let policy = cors::Policy::of_route(route, cors.as_ref())?;
            let earlier = earlier_routes.get(route.id.as_str()).copied();
            let plain = Route::new(
                index,
                route,
                &catalog,
                &services.upstreams,
                &process_state.readiness,
                earlier,
            )?;
            Ok::<_, ConfigError>(Arc::new(plain.with_cors(policy)))
        };
        let routes: Vec<Arc<Route>> =
            enabled.iter().enumerate().map(route).collect::<Result<_, _>>()?;
        let mut router =
            Router::new(enabled.iter().map(|it| Arc::new(it.condition.value.clone())).collect());
        let no_route = Route::for_unmatched(config, &catalog, previous.map(|it| &*it.no_route))?;
        let no_route = Arc::new(no_route.with_cors(cors));
        let bypasses =
            Bypasses::new(config, &enabled, routes.iter().chain([&no_route]), &mut router);
        route_warnings.extend(bypasses.warnings(&enabled, &router)?);
        let earlier = previous.and_then(|it| it.service_routes.as_deref());
        let service_routes = ServiceRoutes::load(config, &no_route, earlier)?;
        let has_cors = no_route.cors.is_some() || routes.iter().any(|it| it.cors.is_some());
        let earlier = previous.and_then(|it| it.tracing.as_ref());
        let tracing = config.tracing.as_ref().map(|it| Tracing::load(it, earlier)).transpose()?;
        let reserved = services.reserved.get_or_init(|| Arc::new(catalog.reserved)).clone();
        Ok(Self {
            server: config.server.clone(),
            plugins: catalog.plugins,
            login_cookies: catalog.login_cookies,
            warnings: route_warnings,
            discovery,
            outbox,
            has_cors,
            tracing,
            document: config.location.clone(),
            router,
            bypasses,
            routes,
            no_route,
            service_routes,
            reserved,
            first_issuer: first_issuer(config),
            services,
            redis,
        })
    }

    /// Applies its limits and starts its background work. Called when it is about to serve.
    pub(crate) fn activate(&self, process_state: &ProcessState) {
        process_state.runtime.set_memory_limit(self.server.limits.plugin_memory);
        process_state.memory.set_bucket_limit(self.server.limits.buckets);
        self.services.api_keys.start();
        let routes = self.routes.iter().chain([&self.no_route]);
        let served = routes.map(|route| route.chain.activate(route.facts.clone())).collect();
        *process_state.served_routes.lock() = served;
        for issuer in self.services.issuers.values() {
            issuer.start(&tokio::runtime::Handle::current());
        }
        let mut upkeep = JoinSet::new();
        self.services.upstreams.values().for_each(|it| it.start(&self.discovery, &mut upkeep));
        self.outbox.start();
        if let Some(routes) = self.service_routes.clone() {
            upkeep.spawn(routes.follow(self.discovery.clone()));
        }
        // This stops the old generation's tasks. It comes last, so that shared subscriptions never
        // lapse.
        *process_state.upkeep.lock() = upkeep;
    }

    /// Called once, after the last request has ended.
    pub(crate) async fn finish(&self, _process_state: &ProcessState) {
        if let Some(tracing) = &self.tracing {
            tracing.flush().await;
        }
    }

    /// For `plugin test`: puts two filters around each route's own, before it serves.
    pub(crate) fn surround_filters(&mut self, first: Arc<dyn Filter>, last: Arc<dyn Filter>) {
        let routes = self.routes.iter_mut().filter_map(Arc::get_mut);
        for chain in routes.filter_map(|route| Arc::get_mut(&mut route.chain)) {
            chain.surround(first.clone(), last.clone());
        }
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

fn services(
    config: &Config,
    process_state: &ProcessState,
    redis: Option<Redis>,
    previous: Option<&Services>,
) -> Result<Services, ConfigError> {
    let durable = Durable::new(&process_state.data_dir, redis.clone());
    let issuers = issuers::load(&config.issuers, &durable, previous.map(|it| &it.issuers))?;
    let upstreams = config.upstreams.iter().map(|settings| {
        let earlier = previous.and_then(|it| it.upstreams.get(settings.name.as_str()));
        let upstream = Upstream::load(settings, &issuers, earlier.map(|it| &**it))?;
        Ok::<_, ConfigError>((upstream.name.clone(), upstream))
    });
    Ok(Services {
        upstreams: upstreams.collect::<Result<_, _>>()?,
        issuers,
        api_keys: ApiKeys::load(&durable, previous.map(|it| &it.api_keys)),
        state: State::new(process_state.memory.clone(), redis),
        reserved: OnceLock::new(),
    })
}

fn first_issuer(config: &Config) -> Option<String> {
    let declared = config.issuers.first().map(|it| it.url.as_ref().unwrap_or(&it.name).clone());
    let mut plugins = config.plugins.iter().filter(|it| it.allow.identity == Some(true));
    let plugin = plugins.find(|it| bundled::named(&it.name).is_none());
    declared.or_else(|| Some(issuer_for_plugin(&plugin?.name, None)))
}
