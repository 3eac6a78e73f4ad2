//! The routes, and the default filters.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, bail};
use toml::{Table, Value};

use super::cors::Cors;
use super::defaults::Defaults;
use super::discovery::Discovery;
use super::filters::{self, Filters, Step};
use super::java::RouteKind;
use super::locator::Locator;
use super::names::Names;
use super::output::{Document, Entry, Section, TableExt, one_or_list, table};
use super::predicates::{self, Predicates};
use super::remark::Remark;
use super::setting::Setting;
use super::upstreams::{self, Target, Upstreams};
use super::{Context, GATEWAY, fallback, server};

#[derive(Clone)]
pub(super) struct Route<'a> {
    pub(super) source: Setting<'a>,
    pub(super) id: String,
    order: i64,
    /// None for one that properties define.
    pub(super) kind: Option<&'a RouteKind>,
    pub(super) is_enabled: bool,
    pub(super) predicates: Predicates,
    pub(super) filters: Filters<'a>,
    /// `None` if the `uri` has no translation.
    pub(super) target: Option<Target>,
    remarks: Vec<Remark>,
}

/// How many routes lead to each target.
type RoutesByTarget<'a> = HashMap<&'a Option<Target>, usize>;

pub(super) fn translate(context: Context<'_>, document: &mut Document) -> Result<()> {
    let Context { root, project, security, .. } = context;
    let gateway = root.at(GATEWAY);
    let cors = Cors::new(context);
    document.tables.extend(cors.section());
    let first = Vec::from_iter(server::compression(root).into_iter().chain(Cors::unknown(context)));
    let default_list = gateway.at("default-filters");
    let mut defaults = Defaults::new(Filters::translate(context, Some(default_list), None));
    let locator = Locator::new(context, &Discovery::new(root, project), defaults.are_all_shared);
    document.remarks.extend(root.take_remarks());

    let mut ids = Names::default();
    ["health", "liveness", "actuator"]
        .iter()
        .take(document.routes.len())
        .for_each(|id| drop(ids.take(id, 1)));
    let in_java = context.java.routes.iter().map(|it| (root.over(&it.node), Some(&it.kind)));
    let listed =
        gateway.at("routes").children().into_iter().chain(gateway.at("routes-map").children());
    let all = in_java.chain(listed.map(|source| (source, None))).enumerate();
    let mut routes = Vec::from_iter(
        all.map(|(index, (source, kind))| Route::read(source, kind, index, &mut ids, context)),
    );
    let located = locator.iter().flat_map(|it| it.routes(&services(&routes)));
    let located = Vec::from_iter(located);
    document.remarks.extend(root.take_remarks());
    // Among routes of one order, Java's come first, then the locator's, and then the files'.
    let at = context.java.routes.len();
    let located =
        located.iter().map(|node| Route::read(root.over(node), None, at, &mut ids, context));
    routes.splice(at..at, Vec::from_iter(located));
    routes.sort_by_key(|route| route.order);
    let is_own = |route: &Route<'_>| matches!(route.kind, Some(RouteKind::Endpoint(_)));
    if routes.iter().all(is_own) && locator.is_none() && context.java.unknown_guards.is_empty() {
        bail!(
            "found no route, under {GATEWAY} or in a RouteLocator; name the gateway's module, any \
             further files, and each --profile"
        );
    }
    let routes = fallback::split_by_method(routes, &mut ids);
    let mut upstreams = Upstreams::new(root, project);
    write(&routes, &cors, &mut defaults, &mut upstreams, context, document);
    document.routes.extend(static_files(context, &mut ids));

    let after_locator =
        routes.iter().find(|it| it.is_enabled && (it.order, it.kind.is_none()) > (0, false));
    let service_routes =
        locator.and_then(|it| it.table(after_locator.map(|route| route.id.as_str())));
    if document.routes.is_empty() && service_routes.is_none() {
        document.routes.push(placeholder(root));
    }
    document.tables.extend(upstreams.discovery.section(service_routes));
    document.tables.push(upstreams::defaults(root));
    document.tables.append(&mut upstreams.sections);
    // Spring's login covers the routes that relay no token too.
    let lacks_login = !security.knows_users() && routes.iter().any(|it| it.filters.relays_token);
    document.defaults = Some(defaults.section(security, first, lacks_login, default_list));
    if gateway.at("enabled").node.is_some_and(|it| it.value.as_deref() == Some("true")) {
        gateway.at("enabled").mark_read();
    }
    gateway.mark_all_read(&["metrics", "observability", "fail-on-route-definition-error"]);
    Ok(())
}

fn write<'a>(
    routes: &[Route<'a>],
    cors: &Cors<'a>,
    defaults: &mut Defaults,
    upstreams: &mut Upstreams<'a>,
    context: Context<'a>,
    document: &mut Document,
) {
    let by_path = fallback::RoutesByPath::new(routes);
    let mut breaker_users: HashMap<&str, RoutesByTarget<'_>> = HashMap::new();
    for route in routes {
        if let Some(name) = route.breaker_name() {
            *breaker_users.entry(name).or_default().entry(&route.target).or_default() += 1;
        }
    }
    for route in routes {
        let mut section = Section::new("[[routes]]", route.source);
        section.remarks.clone_from(&route.remarks);
        section.set("id", route.id.as_str(), route.source);
        section.set_some("enabled", (!route.is_enabled).then_some(false), route.source);
        section.set("match", route.predicates.table.clone(), route.source.at("predicates"));
        let mut steps = route.steps(context);
        let sharers = route.breaker_name().and_then(|name| breaker_users.get(name));
        if route.add_answer(&mut section, &mut steps, sharers, upstreams, context) {
            let fallback = fallback::translate(route, &by_path, upstreams);
            section.set_some("fallback", fallback, route.source.at("filters"));
        }
        let own_cors = route.source.at("metadata.cors");
        section.set_some("cors", cors.of_route(own_cors, &route.predicates.paths), own_cors);
        let (skipped, steps) = defaults.split_steps(steps);
        let skipped = Some(skipped).filter(|ids| !ids.is_empty()).map(one_or_list);
        if let Some(ids) = skipped {
            section.set("skip", ids, route.source).reason = Some(match route.kind {
                Some(_) => "Spring's default filters are not for what Java defines.",
                None => "Spring runs default and own filters in turns, so they are listed below.",
            });
        }
        section.is_closed = route.predicates.is_incomplete
            || route.target.is_none()
            || steps.iter().any(|step| step.is_missing);
        section.filters = steps.into_iter().map(|step| step.entry).collect();
        document.routes.push(section);
    }
}

/// For an application whose routes are all in a place that was not read.
fn placeholder(root: Setting<'_>) -> Section {
    let mut section = Section::new("[[routes]]", root);
    section.set("id", "not-imported", root);
    section.set("match", table!("path" => "/**"), root);
    section.set("respond", table!("status" => 503), root);
    Section { is_closed: true, ..section }
}

/// Each once, whatever its letter case.
fn services(routes: &[Route<'_>]) -> Vec<String> {
    let mut seen = HashSet::new();
    let service = |route: &Route<'_>| match &route.target {
        Some(Target::Service(name)) => Some(name.clone()),
        _ => None,
    };
    routes.iter().filter_map(service).filter(|name| seen.insert(name.to_lowercase())).collect()
}

/// Spring Boot serves this folder to the requests that no route takes.
fn static_files(context: Context<'_>, ids: &mut Names) -> Option<Section> {
    let (root, folder) = (context.root, context.project.resource("static")?);
    let mut section = Section::new("[[routes]]", root);
    section.set("id", ids.take("static-files", 2), root);
    section.set("match", table!("path" => "/**", "method" => vec!["GET", "HEAD"]), root);
    section.set("files", table!("root" => folder.to_str()?), root);
    Some(section)
}

fn unique_id(source: Setting<'_>, index: usize, ids: &mut Names) -> String {
    // In `routesMap`, the key is the id.
    let key = Some(source.name()).filter(|it| !it.is_empty() && it.parse::<usize>().is_err());
    let written = source.at("id").read(|id| id.fixed()).or(key.map(String::from));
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
        source.todo("the route has no uri, or Java works it out; write its `upstream`");
        return None;
    };
    Target::parse(&text).map_err(|remark| source.reader.remark(remark.about("uri"))).ok()
}

impl<'a> Route<'a> {
    fn read(
        source: Setting<'a>,
        kind: Option<&'a RouteKind>,
        index: usize,
        ids: &mut Names,
        context: Context<'a>,
    ) -> Self {
        let order = source.at("order").read(|text| {
            text.fixed()?.parse::<i64>().map_err(|_| text.refuse("expected a whole number"))
        });
        let id = unique_id(source, index, ids);
        let is_enabled = source.at("enabled").flag() != Some(false);
        let predicates = predicates::translate(source.at("predicates"), context);
        let mut remarks = source.take_remarks();
        let defaults = kind.is_none().then(|| context.root.at(GATEWAY).at("default-filters"));
        let filters = Filters::translate(context, defaults, Some(source.at("filters")));
        let target = target(source, &filters);
        remarks.extend(source.take_remarks());
        Self {
            source,
            id,
            order: order.unwrap_or(0),
            kind,
            is_enabled,
            predicates,
            filters,
            target,
            remarks,
        }
    }

    fn breaker_name(&self) -> Option<&str> {
        let breaker = self.filters.resilience.breaker.as_ref()?;
        Some(breaker.name.as_deref().unwrap_or(&self.id))
    }

    fn steps(&self, context: Context<'a>) -> Vec<Step> {
        let Context { root, security, .. } = context;
        let mut steps = self.filters.steps.clone();
        if self.target == Some(Target::Nothing) {
            return steps;
        }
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
        context: Context<'a>,
    ) -> bool {
        let (source, uri) = (self.source, self.source.at("uri"));
        let (key, answer): (_, Value) = match (&self.filters.redirect, &self.target) {
            (Some(redirect), _) => ("redirect", redirect.clone().into()),
            _ if let Some(RouteKind::Endpoint(answer)) = self.kind => {
                let answer = answer.clone().unwrap_or_else(|| table!("status" => 503));
                (if answer.contains_key("root") { "files" } else { "respond" }, answer.into())
            }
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
                let mut breaker = resilience.breaker.as_ref().map(|it| it.table(context, &self.id));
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
                resilience.limit(&mut timeouts, context, &self.id);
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
