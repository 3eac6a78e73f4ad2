//! Builds a generation from a checked configuration, without network access.
//!
//! Each part is built from the file alone, and gets what it keeps across a reload from the
//! [`Carryover`]. A part that cannot be built is left out, so that the others' errors are found too.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use gatewright_rules::attributes::issuer_for_plugin;

use super::bypass::Bypasses;
use super::cors::Policy;
use super::dead_conditions;
use super::generation::Generation;
use super::listener_answers::ListenerAnswers;
use super::outline::Outline;
use super::process_state::ProcessState;
use super::route::RouteBuilder;
use super::service_routes::ServiceRoutes;
use super::tracing::Tracing;
use crate::config::{self, Config, ConfigError, Errors, RedirectToHttps};
use crate::discovery::Discovery;
use crate::exchange::{ListenerFacts, Reserved};
use crate::filters::Catalog;
use crate::identity::api_keys::ApiKeys;
use crate::identity::issuers;
use crate::matching::Router;
use crate::outbox::Outbox;
use crate::runtime::carryover::{Carryover, Revision};
use crate::sandbox::{Services, bundled};
use crate::state::{Durable, Redis, State};
use crate::upstream::Upstream;

impl Generation {
    /// `errors` has those that the load has found so far. If there are any, this fails with them
    /// and with its own.
    pub(crate) async fn load(
        config: &Config,
        process_state: &ProcessState,
        mut errors: Errors,
    ) -> Result<Self, ConfigError> {
        let generation = build(config, process_state, &mut errors).await;
        errors.finish(generation)
    }
}

async fn build(
    config: &Config,
    process_state: &ProcessState,
    errors: &mut Errors,
) -> Option<Generation> {
    let carryover = Carryover::new(process_state.kept.load_full());
    let discovery = errors.check(Discovery::load(&config.discovery, &carryover));
    let tracing = config.tracing.as_ref().map(|it| Tracing::load(it, &carryover));
    let tracing = errors.check(tracing.transpose());
    let services = Arc::new(services(config, process_state, &carryover, errors));
    let catalog =
        Catalog::load(config, &process_state.runtime, &services, &carryover, errors).await;
    let mut warnings = dead_conditions::check(config, &catalog, errors);

    let cors = config.cors.as_ref().and_then(|it| errors.check(Policy::new(it))).map(Arc::new);
    let (enabled, disabled): (Vec<_>, Vec<_>) = config.routes.iter().partition(|it| it.enabled);
    for route in disabled {
        errors.check(Policy::of_route(route, None));
    }
    let builder = RouteBuilder {
        config,
        catalog: &catalog,
        upstreams: &services.upstreams,
        readiness: &process_state.readiness,
        cors,
        carryover: &carryover,
        identities: identities(config, &catalog.reserved, &carryover),
    };
    let routes = enabled.iter().enumerate();
    let routes = Vec::from_iter(routes.filter_map(|(index, it)| builder.route(index, it, errors)));
    let no_route = builder.unmatched(enabled.len());
    let service_routes = errors.check(ServiceRoutes::load(config, &no_route, &carryover));
    // The rest compares routes with each other.
    if !errors.has_all_routes() {
        return None;
    }

    let conditions = enabled.iter().map(|it| Arc::new(it.condition.value.clone()));
    let mut router = Router::new(conditions.collect());
    let bypasses = Bypasses::new(config, &enabled, routes.iter().chain([&no_route]), &mut router);
    warnings.extend(bypasses.warnings(&enabled, &router, errors));
    let has_cors = routes.iter().chain([&no_route]).any(|route| route.cors.is_some());
    let outline = Outline::of(config, &router, |plugin| catalog.plugins.hashes(&plugin.name));
    let facts = |listener| Arc::new(ListenerFacts::of(listener, &config.listeners));
    Some(Generation {
        outline,
        pretence: Default::default(),
        listener_route: (config.listeners.iter().any(answers_by_itself))
            .then(|| no_route.for_listeners(ListenerAnswers(process_state.acme.clone()))),
        listeners: config.listeners.iter().map(facts).collect(),
        error_pages: config.error_pages.clone(),
        server: config.server.clone(),
        plugins: catalog.plugins,
        login_cookies: catalog.login_cookies,
        reserved: catalog.reserved,
        warnings,
        discovery: discovery?,
        outbox: Outbox::load(config, &process_state.data_dir, &services.upstreams, &carryover),
        has_cors,
        tracing: tracing?,
        document: config.location.clone(),
        router,
        bypasses,
        routes,
        no_route,
        service_routes: service_routes?,
        first_issuer: first_issuer(config),
        services,
        kept: carryover.finish(),
    })
}

fn answers_by_itself(listener: &config::Listener) -> bool {
    listener.redirect_to_https != RedirectToHttps::No
        || listener.tls.as_ref().is_some_and(|tls| tls.acme.is_some())
}

fn services(
    config: &Config,
    process_state: &ProcessState,
    carryover: &Carryover,
    errors: &mut Errors,
) -> Services {
    let redis = config.redis.as_ref().and_then(|it| errors.check(redis(it, carryover)));
    let durable = Durable::new(&process_state.data_dir, redis.clone());
    let issuers = issuers::load(&config.issuers, &durable, carryover, errors);
    let upstreams = config.upstreams.iter().filter_map(|settings| {
        let upstream = Upstream::new(settings, &issuers);
        let upstream = errors.check_part("upstreams", &settings.name, upstream)?;
        Some((upstream.name.clone(), carryover.carry(&settings.name, upstream)))
    });
    Services {
        upstreams: upstreams.collect(),
        issuers,
        api_keys: carryover.carry("", ApiKeys::new(&durable)),
        plans: config.plans.clone(),
        state: State::new(process_state.memory.clone(), redis),
        reserved: OnceLock::new(),
    }
}

/// Unchanged settings keep their connections.
fn redis(settings: &config::Redis, carryover: &Carryover) -> Result<Redis, ConfigError> {
    let redis = match carryover.served::<(config::Redis, Redis)>("") {
        Some(served) if served.0 == *settings => served.1.clone(),
        _ => Redis::new(settings)?,
    };
    carryover.keep("", Arc::new((settings.clone(), redis.clone())));
    Ok(redis)
}

/// The revision of the settings that decide, on every route, who a caller is and which servers a
/// service's name stands for.
fn identities(config: &Config, reserved: &Reserved, carryover: &Carryover) -> Revision {
    let reserved = BTreeSet::from_iter(reserved.iter().map(ToString::to_string));
    let Config { server, issuers, redis, discovery, .. } = config;
    let proxies = server.trusted_proxies.clone();
    carryover.revision("", (reserved, proxies, issuers.clone(), redis.clone(), discovery.clone()))
}

fn first_issuer(config: &Config) -> Option<String> {
    let declared = config.issuers.first().map(|it| it.url.as_ref().unwrap_or(&it.name).clone());
    let mut plugins = config.plugins.iter().filter(|it| it.allow.identity == Some(true));
    let plugin = plugins.find(|it| bundled::named(&it.name).is_none());
    declared.or_else(|| Some(issuer_for_plugin(&plugin?.name, None)))
}
