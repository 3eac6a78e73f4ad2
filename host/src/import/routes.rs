//! The routes, and the default filters.

use std::collections::HashMap;

use anyhow::{Result, bail};
use toml::{Table, Value};

use super::cors::Cors;
use super::filters::{self, Filters, Step};
use super::names::Names;
use super::output::{Document, Entry, Section, TableExt, one_or_list, table};
use super::predicates::{self, Predicates};
use super::remark::Remark;
use super::security::Security;
use super::setting::Setting;
use super::upstreams::{self, Target, Upstreams};
use super::{GATEWAY, defaults, fallback};

pub(super) struct Route<'a> {
    pub(super) source: Setting<'a>,
    id: String,
    pub(super) is_enabled: bool,
    pub(super) predicates: Predicates,
    pub(super) filters: Filters<'a>,
    /// `None` if the `uri` has no translation.
    pub(super) target: Option<Target>,
    remarks: Vec<Remark>,
}

/// How many routes lead to each target.
type RoutesByTarget<'a> = HashMap<&'a Option<Target>, usize>;

pub(super) fn translate<'a>(
    root: Setting<'a>,
    security: &'a Security,
    trusts_proxies: bool,
    document: &mut Document,
) -> Result<()> {
    let gateway = root.at(GATEWAY);
    let (mut upstreams, cors) = (Upstreams::new(root), Cors::new(gateway.at("globalcors")));
    document.tables.extend(cors.section());
    let default_list = gateway.at("default-filters");
    let mut defaults =
        defaults::Defaults::new(Filters::translate(root, security, default_list, None));
    let mut ids = Names::default();
    if !document.routes.is_empty() {
        ids.take("health", 1);
    }
    let mut routes = Vec::new();
    for (index, source) in gateway.at("routes").children().into_iter().enumerate() {
        let order = source.at("order").read(|text| {
            text.fixed()?.parse::<i64>().map_err(|_| text.refuse("expected a whole number"))
        });
        let id = unique_id(source, index, &mut ids);
        let is_enabled = source.at("enabled").flag() != Some(false);
        let predicates = predicates::translate(source.at("predicates"), trusts_proxies);
        let mut remarks = source.take_remarks();
        let filters = Filters::translate(root, security, default_list, Some(source.at("filters")));
        let target = target(source, &filters);
        remarks.extend(source.take_remarks());
        let route = Route { source, id, is_enabled, predicates, filters, target, remarks };
        routes.push((order.unwrap_or(0), route));
    }
    routes.sort_by_key(|(order, _)| *order);
    let routes: Vec<Route<'_>> = routes.into_iter().map(|(_, route)| route).collect();
    if routes.is_empty() && !upstreams.discovery.has_locator() {
        bail!(
            "found no route under {GATEWAY}.routes or {GATEWAY}.server.webflux.routes; name every \
             file and each --profile. Routes that are built in Java must be written by hand"
        );
    }
    let by_path = fallback::RoutesByPath::new(&routes);
    let mut breaker_users: HashMap<&str, RoutesByTarget<'_>> = HashMap::new();
    for route in &routes {
        if let Some(name) = route.breaker_name() {
            *breaker_users.entry(name).or_default().entry(&route.target).or_default() += 1;
        }
    }
    for route in &routes {
        let mut section = Section::new("[[routes]]", route.source);
        section.remarks.clone_from(&route.remarks);
        section.set("id", route.id.as_str(), route.source);
        section.set_some("enabled", (!route.is_enabled).then_some(false), route.source);
        section.set("match", route.predicates.table.clone(), route.source.at("predicates"));
        let mut steps = route.steps(root, security);
        let sharers = route.breaker_name().and_then(|name| breaker_users.get(name));
        if route.add_answer(&mut section, &mut steps, sharers, &mut upstreams, root) {
            let fallback = fallback::translate(route, &by_path, &mut upstreams);
            section.set_some("fallback", fallback, route.source.at("filters"));
        }
        let own_cors = route.source.at("metadata.cors");
        section.set_some("cors", cors.of_route(own_cors, &route.predicates.paths), own_cors);
        let (skipped, steps) = defaults.split_steps(steps);
        let skipped = Some(skipped).filter(|ids| !ids.is_empty()).map(one_or_list);
        if let Some(ids) = skipped {
            section.set("skip", ids, route.source).reason =
                Some("Spring runs default and own filters in turns, so they are listed below.");
        }
        section.is_closed = route.predicates.is_incomplete
            || route.target.is_none()
            || steps.iter().any(|step| step.is_missing);
        section.filters = steps.into_iter().map(|step| step.entry).collect();
        document.routes.push(section);
    }
    document.tables.extend(upstreams.discovery.section(defaults.are_all_shared));
    document.tables.push(upstreams::defaults(root));
    document.tables.append(&mut upstreams.sections);
    // Spring's login covers the routes that relay no token too.
    let lacks_login = !security.knows_users() && routes.iter().any(|it| it.filters.relays_token);
    document.defaults = defaults.section(security, lacks_login, default_list);
    gateway.mark_all_read(&["metrics", "observability", "fail-on-route-definition-error"]);
    Ok(())
}

fn unique_id(source: Setting<'_>, index: usize, ids: &mut Names) -> String {
    let written = source.at("id").read(|id| id.fixed());
    let id =
        written.map_or_else(|| format!("route-{}", index + 1), |id| super::remark::one_line(&id));
    let unique = ids.take(&id, index + 1);
    if unique != id {
        source.at("id").note(format!("another route has this id, so this one is {unique}"));
    }
    unique
}

fn target(source: Setting<'_>, filters: &Filters<'_>) -> Option<Target> {
    let uri = source.at("uri");
    if filters.redirect.is_some() {
        uri.mark_read();
        return Some(Target::Nothing);
    }
    let Some(text) = filters.uri.clone().or(uri.text()) else {
        source.todo("the route has no uri");
        return None;
    };
    Target::parse(&text).map_err(|remark| source.reader.remark(remark.about("uri"))).ok()
}

impl<'a> Route<'a> {
    fn breaker_name(&self) -> Option<&str> {
        let breaker = self.filters.resilience.breaker.as_ref()?;
        Some(breaker.name.as_deref().unwrap_or(&self.id))
    }

    fn steps(&self, root: Setting<'a>, security: &Security) -> Vec<Step> {
        let mut steps = self.filters.steps.clone();
        let mut add = |value: Table, reason| {
            let entry = Entry { reason, ..Entry::new("", Some(value.into()), self.source) };
            steps.push(Step { entry, default: None, is_missing: false });
        };
        if security.logs_in() && !self.filters.relays_token {
            let sent = table!("header" => "Authorization");
            let entry =
                table!("use" => "request-headers", "remove" => "Authorization", "unless" => sent);
            add(entry, Some("Without TokenRelay, the upstream does not get the login's token."));
        }
        let gateway = root.at(GATEWAY);
        let caches_all = gateway.at("filter.local-response-cache.enabled").flag() == Some(true)
            && gateway.at("global-filter.local-response-cache.enabled").flag() != Some(false);
        if caches_all && self.filters.steps.iter().all(|step| step.kind() != "cache") {
            match filters::cache(root, None, None) {
                Ok(cache) => add(cache, None),
                Err(remark) => root.reader.remark(remark),
            }
        }
        // A request that the cache answers must have passed every guard.
        steps.sort_by_key(|step| step.kind() == "cache");
        steps
    }

    /// Whether the answer comes from an upstream.
    fn add_answer(
        &self,
        section: &mut Section,
        steps: &mut Vec<Step>,
        breaker_sharers: Option<&RoutesByTarget<'_>>,
        upstreams: &mut Upstreams<'a>,
        root: Setting<'a>,
    ) -> bool {
        let (source, uri) = (self.source, self.source.at("uri"));
        let (key, answer): (_, Value) = match (&self.filters.redirect, &self.target) {
            (Some(redirect), _) => ("redirect", redirect.clone().into()),
            (None, Some(Target::Health)) => ("health", true.into()),
            (None, None) => ("respond", table!("status" => 503).into()),
            (None, Some(Target::Nothing)) => {
                // The first is the last to see the response.
                let set = steps.iter().find(|step| step.kind() == "set-status");
                let status = set.and_then(|step| step.entry.value.as_ref()?.get("status").cloned());
                steps.retain(|step| step.kind() != "set-status" || step.default.is_some());
                ("respond", table!("status" => status.unwrap_or(200.into())).into())
            }
            (None, Some(target)) => {
                let resilience = &self.filters.resilience;
                let mut breaker = resilience.breaker.as_ref().map(|it| it.table(root, &self.id));
                let sharers_here = breaker_sharers.and_then(|it| it.get(&self.target).copied());
                if breaker_sharers.is_some_and(|targets| targets.len() > 1) {
                    uri.note(
                        "routes to other upstreams shared this breaker, and now have their own",
                    );
                }
                let shared = self.breaker_name().zip(breaker.take_if(|_| sharers_here > Some(1)));
                section.set_some("upstream", upstreams.name(target, shared, uri), uri);
                section.set_some(
                    "preserve-host",
                    self.filters.preserves_host.then_some(true),
                    source,
                );
                let metadata = source.at("metadata");
                let mut timeouts = Table::new();
                let connect = metadata.at("connect-timeout").read(|text| text.duration("ms"));
                timeouts.set_some("connect", connect);
                let response = metadata.at("response-timeout").read(upstreams::response_timeout);
                timeouts.set_some("response", response);
                resilience.limit(&mut timeouts, root, &self.id);
                section.set_some("timeouts", Some(timeouts).filter(|it| !it.is_empty()), metadata);
                section.set_some("retry", resilience.retry.clone(), source.at("filters"));
                section.set_some("breaker", breaker, source.at("filters"));
                return true;
            }
        };
        section.set(key, answer, uri);
        false
    }
}
