//! `[discovery.eureka] routes`: which registered services get a route of their own.

use std::collections::HashSet;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{EndpointSource, Word};
use crate::config::{Action, Config, ConfigError, ResolvedFilter};

/// The built-in filters that decide who may call.
const GUARDS: [&str; 8] = [
    "api-key",
    "authorize",
    "basic-auth",
    "client-cert",
    "forward-auth",
    "keycloak-jwt",
    "oidc-login",
    "ip-filter",
];

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Routes {
    /// With false the path is /ORDERS, not /orders. Default: true.
    pub(crate) lower_case: bool,
    /// The services that get a route, or * for all.
    #[schemars(with = "Vec<String>")]
    include: Option<Vec<Included>>,
    /// Services that get none.
    exclude: Vec<Word>,
    /// The id of the route before which these are tried. Default: after all.
    pub(crate) before: Option<String>,
    /// The services that one of the file's routes guards. A second route would lead past that guard.
    #[serde(skip)]
    guarded: Vec<String>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
enum Included {
    All,
    Named(Word),
}

impl Default for Routes {
    fn default() -> Self {
        Self {
            lower_case: true,
            include: None,
            exclude: Vec::new(),
            before: None,
            guarded: Vec::new(),
        }
    }
}

impl TryFrom<String> for Included {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text == "*" { Ok(Self::All) } else { text.try_into().map(Self::Named) }
    }
}

impl Routes {
    pub(super) fn takes(&self, service: &str) -> bool {
        let is_it = |name: &str| name.eq_ignore_ascii_case(service);
        let includes = |included: &Included| match included {
            Included::All => !self.guarded.iter().any(|name| is_it(name)),
            Included::Named(name) => is_it(name),
        };
        self.include.as_deref().unwrap_or(&[Included::All]).iter().any(includes)
            && !self.exclude.iter().any(|name| is_it(name))
    }
}

/// Whoever can register in Eureka can publish a service through these routes. So the file has to
/// guard them or say which services it means, and they never reach a service that it guards elsewhere.
pub(in crate::config) fn keep_behind_guards(config: &mut Config) -> Result<(), ConfigError> {
    let Config { discovery, plugins, default_filters, routes: declared, upstreams, .. } = config;
    let Some(routes) = discovery.eureka.as_mut().and_then(|it| it.routes.as_mut()) else {
        return Ok(());
    };
    if routes.before.as_ref().is_some_and(|id| declared.iter().all(|route| *route.id != *id)) {
        let fix = "name a route by its `id`, or remove `before` to have these routes come last";
        return Err(routes.location.error("`before` names no route").with_fix(fix));
    }
    let is_guard = |filter: &ResolvedFilter| {
        let name = filter.entry.name.as_str();
        GUARDS.contains(&name)
            || plugins.iter().any(|it| *it.name == name && it.allow.identity == Some(true))
    };
    if routes.include.is_none() && !default_filters.iter().any(is_guard) {
        let cause = "every service that registers in Eureka would be open to every client";
        let fix = "write routes = { include = [\"orders\"] } with the services to publish, or \
                   include = \"*\" for all; or add a guard such as api-key to [defaults] filters";
        return Err(routes.location.error(cause).with_fix(fix));
    }
    let is_default = |filter: &ResolvedFilter| {
        default_filters.iter().any(|it| it.entry.index == filter.entry.index)
    };
    let guarded = declared.iter().filter(|route| {
        route.enabled && route.filters.iter().any(|it| is_guard(it) && !is_default(it))
    });
    let targets = guarded.flat_map(|route| match &route.action {
        Action::Upstream(targets) => targets.as_slice(),
        _ => &[],
    });
    let targets: HashSet<&str> = targets.map(|target| target.name.as_str()).collect();
    for upstream in upstreams.iter().filter(|it| targets.contains(it.name.as_str())) {
        if let Some(EndpointSource::Eureka(service)) =
            upstream.discover.as_ref().map(|it| &it.source)
        {
            routes.value.guarded.push(service.clone());
        }
    }
    Ok(())
}
