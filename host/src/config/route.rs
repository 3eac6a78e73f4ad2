//! `[[routes]]`: which requests go where, and through which filters.

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::balancing::HashOn;
use super::chains::{Chains, FlatList};
use super::cors::CorsTable;
use super::fallback::{self, Fallback, FallbackTable, Substitute};
use super::filter::condition;
use super::names::Label;
use super::node::{Node, Value};
use super::policy::{Breaker, Policy, Retry, Timeouts};
use super::respond::RespondTable;
use super::schema::Either;
use super::upstream::Upstreams;
use super::{
    ConfigError, Digests, Errors, Files, FilterEntry, Located, Redirect, ResolvedFilter, Respond,
    Settings, deref_to_table,
};
use crate::matching::Condition;

pub(crate) struct Route {
    pub(crate) id: Located<String>,
    /// What API keys are scoped to.
    pub(crate) service: String,
    pub(crate) enabled: bool,
    /// The route's `match`.
    pub(crate) condition: Located<Condition>,
    pub(crate) action: Action,
    pub(crate) fallback: Option<Fallback>,
    pub(crate) cors: RouteCors,
    /// In running order, defaults first, without the skipped and the disabled.
    pub(crate) filters: Vec<ResolvedFilter>,
    /// Of its keys, apart from those that choose its filters.
    pub(crate) digests: Digests,
    pub(super) table: RouteTable,
}
deref_to_table!(Route, RouteTable);

#[derive(Clone)]
pub(crate) enum Action {
    /// At least one of these has a weight above zero.
    Upstream(Vec<Target>),
    Respond(Respond),
    Redirect(Redirect),
    Files(Box<Files>),
    /// The gateway's own health.
    Health,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Target {
    /// An upstream's name, or a URL. Required.
    pub(crate) name: Located<String>,
    /// Its share of the requests. Default: 1.
    #[serde(default = "default_weight")]
    pub(crate) weight: u32,
    /// None if the route overrides nothing.
    #[serde(skip)]
    pub(crate) overridden: Option<Overridden>,
}

/// An upstream's policy, with a route's `timeouts`, `retry` and `breaker` in it.
#[derive(Clone)]
pub(crate) struct Overridden {
    pub(crate) policy: Policy,
    /// If not, the route shares the upstream's.
    pub(crate) has_own_breaker: bool,
}

fn default_weight() -> u32 {
    1
}

#[derive(Clone)]
pub(crate) enum RouteCors {
    /// The gateway's `[cors]`, if there is one.
    Inherit,
    Off,
    Own(Settings),
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RouteTable {
    /// Unique among the routes. Required.
    id: Located<Label>,
    /// What API keys are scoped to. Default: the id.
    service: Option<Label>,
    /// A disabled route is checked, but matches nothing. Default: true.
    enabled: Option<bool>,
    /// The requests that it takes. All of its keys must hold. Required.
    #[serde(rename = "match")]
    #[schemars(with = "Condition")]
    pub(super) condition: Node,
    /// An upstream's name, a URL, or a list of tables that split requests by weight.
    #[schemars(with = "Vec<Either<String, Target>>")]
    pub(super) upstream: Option<Node>,
    /// What keeps a client on one side of a split: the first that a request has of caller, subject,
    /// consumer, ip, cookie:NAME, header:NAME and attribute:NAME.
    pub(crate) sticky: Option<Located<Vec<HashOn>>>,
    /// A folder to serve, in place of an upstream.
    files: Option<Box<Files>>,
    /// A fixed answer, in place of an upstream.
    respond: Option<Box<RespondTable>>,
    /// A redirect, in place of an upstream.
    redirect: Option<Box<Redirect>>,
    /// Answer with the gateway's health, in place of an upstream.
    #[serde(default)]
    health: bool,
    /// What clients get when the upstream fails them.
    fallback: Option<Box<Located<FallbackTable>>>,
    /// Send the client's Host to the upstream. Default: false.
    #[serde(default)]
    pub(crate) preserve_host: bool,
    /// End a WebSocket or another stream when its token expires. Default: false.
    #[serde(default)]
    pub(crate) end_streams_at_expiry: bool,
    /// A policy in place of `[cors]`, or false for none.
    #[schemars(with = "Either<bool, CorsTable<String>>")]
    cors: Option<Node>,
    /// Ids of default filters, or of filters in this route's chains, to leave out.
    #[serde(default)]
    skip: Vec<Located<String>>,
    /// These run in order, after the default filters.
    // `Chains` reads them, also when the rest of the table has an error.
    #[serde(default, rename = "filters")]
    #[schemars(with = "Vec<FilterEntry>")]
    _filters: IgnoredAny,
    // `Policy` reads these.
    /// How long the gateway waits for the upstream.
    #[serde(default, rename = "timeouts")]
    #[schemars(with = "Timeouts")]
    _timeouts: IgnoredAny,
    /// When a request is sent again.
    #[serde(default, rename = "retry")]
    #[schemars(with = "Either<bool, Retry>")]
    _retry: IgnoredAny,
    /// Stops calling an upstream that fails too often.
    #[serde(default, rename = "breaker")]
    #[schemars(with = "Either<bool, Breaker>")]
    _breaker: IgnoredAny,
}

pub(super) fn check(
    tables: Vec<Node>,
    upstreams: &mut Upstreams,
    chains: &mut Chains,
    errors: &mut Errors,
) -> Vec<Route> {
    let mut taken = HashMap::with_capacity(tables.len());
    let check = |node: Node| {
        let table = errors.check_route(node.read::<RouteTable>());
        let owner = table.as_ref().map_or(String::new(), |it| format!("route {}", it.id.0));
        let written = node.get("filters").map(|it| it.value.as_list()).unwrap_or_default();
        let own = chains.flatten(&owner, written, errors);
        let table = table?;
        let Located { value: Label(id), location } = &table.id;
        if let Some(first) = taken.get(id) {
            let cause = format!("duplicate route id {id:?}: it is first used at {first}");
            errors.add(location.error(cause).with_fix("give each route its own id"));
        }
        taken.entry(id.clone()).or_insert_with(|| location.clone());
        let route = table.check(&node, own, upstreams, chains, errors)?;
        errors.check(route.check_routing_keys(upstreams));
        Some(route)
    };
    tables.into_iter().filter_map(check).collect()
}

impl Route {
    /// Which requests it takes and where it sends them, as text to compare.
    pub(crate) fn describe(&self) -> String {
        let (condition, upstream) = (&self.table.condition, &self.table.upstream);
        serde_json::json!([condition, upstream, self.service, self.preserve_host]).to_string()
    }

    pub(crate) fn condition_as_json(&self) -> String {
        self.table.condition.to_json()
    }

    fn check_routing_keys(&self, upstreams: &Upstreams) -> Result<(), ConfigError> {
        let Action::Upstream(targets) = &self.action else { return Ok(()) };
        let spare = self.fallback.iter().filter_map(|fallback| match &fallback.substitute {
            Substitute::Upstream { name, .. } => Some(name),
            _ => None,
        });
        let names = targets.iter().map(|target| &target.name).chain(spare);
        names.filter_map(|name| upstreams.publishing(name)).try_for_each(|publishing| {
            let route = format!("route `{}`", *self.id);
            publishing.check_captures(&route, &self.condition.capture_names())
        })
    }
}

impl RouteTable {
    /// Checks each part, so that an error in one hides none in another.
    fn check(
        mut self,
        node: &Node,
        own_filters: FlatList,
        upstreams: &mut Upstreams,
        chains: &Chains,
        errors: &mut Errors,
    ) -> Option<Route> {
        let id = Located { value: self.id.0.clone(), location: self.id.location.clone() };
        let condition = errors.check_route(route_condition(&self.condition));
        let action = errors.check_route(self.action(&id, node, upstreams));
        let fallback = self.fallback.take().filter(|_| self.upstream.is_some());
        let fallback = fallback.and_then(|table| errors.check(fallback::check(*table, upstreams)));
        let cors = self.cors.take().and_then(|node| errors.check(cors(node)));
        let filters = chains.for_route(&id, own_filters, &self.skip, errors);
        let filters = errors.check_route(filters);
        Some(Route {
            fallback,
            service: self.service.take().map_or_else(|| id.value.clone(), |Label(service)| service),
            enabled: self.enabled.unwrap_or(true),
            condition: condition?,
            action: action?,
            cors: cors.unwrap_or(RouteCors::Inherit),
            filters: filters?,
            digests: Digests::of(node, 1, &|key| {
                !matches!(key, "id" | "enabled" | "filters" | "skip")
            }),
            id,
            table: self,
        })
    }

    fn action(
        &mut self,
        id: &Located<String>,
        node: &Node,
        upstreams: &mut Upstreams,
    ) -> Result<Action, ConfigError> {
        let others = [self.respond.is_some(), self.redirect.is_some(), self.files.is_some()];
        let given = [self.upstream.is_some(), self.health].into_iter().chain(others);
        if given.filter(|is_given| *is_given).count() > 1 {
            let error = id.location.error(format!("route {:?} has more than one answer", **id));
            return Err(error.with_fix("keep one of upstream, files, respond, redirect and health"));
        }
        let action = if let Some(upstream) = &self.upstream {
            let targets = targets(upstream, node, upstreams)?;
            self.sticky.iter().try_for_each(|sticky| check_sticky(sticky, &targets))?;
            return Ok(Action::Upstream(targets));
        } else if let Some(respond) = self.respond.take() {
            Action::Respond(respond.check()?)
        } else if let Some(redirect) = self.redirect.take() {
            Action::Redirect(redirect.check()?)
        } else if let Some(files) = self.files.take() {
            Action::Files(files)
        } else if self.health {
            Action::Health
        } else {
            let error = id.location.error(format!("route {:?} leads nowhere", **id));
            return Err(error.with_fix("add upstream, files, respond or redirect"));
        };
        let mut for_upstreams = Policy::KEYS.iter().chain(&["fallback", "sticky"]);
        if let Some(entry) = for_upstreams.find_map(|it| node.get(it)) {
            let cause = format!("{} has no effect on a route that answers by itself", entry.name());
            return Err(entry.key.error(cause).with_fix("remove the key"));
        }
        Ok(action)
    }
}

fn check_sticky(sticky: &Located<Vec<HashOn>>, targets: &[Target]) -> Result<(), ConfigError> {
    if sticky.is_empty() {
        let error = sticky.location.error("sticky is empty");
        return Err(error.with_fix("write sticky = \"caller\", or remove the key"));
    }
    if targets.len() < 2 {
        let error = sticky.location.error("sticky chooses among upstreams, and this route has one");
        return Err(error.with_fix(
            "remove the key; to keep a client at one endpoint, give the upstream balance = \"hash\"",
        ));
    }
    Ok(())
}

fn route_condition(node: &Node) -> Result<Located<Condition>, ConfigError> {
    let value = condition(node)?;
    if value.asks_for_attributes() {
        let cause = "a route cannot match on an attribute: filters set them after it is chosen";
        let fix = "ask for the attribute in a filter's when or unless";
        return Err(node.error(cause).with_fix(fix));
    }
    Ok(node.locate(value))
}

fn targets(
    node: &Node,
    route: &Node,
    upstreams: &mut Upstreams,
) -> Result<Vec<Target>, ConfigError> {
    let mut targets: Vec<Target> = match &node.value {
        Value::String { .. } => {
            vec![Target { name: node.read()?, weight: default_weight(), overridden: None }]
        }
        _ if node.as_list().iter().all(Node::is_table) => node.read()?,
        _ => {
            let cause = "upstream: expected a name, a URL, or a list of { name, weight } tables";
            let fix =
                "to balance over several URLs, make them the endpoints of an [upstreams.NAME]";
            return Err(node.error(cause).with_fix(fix));
        }
    };
    if targets.iter().all(|target| target.weight == 0) {
        let error = node.error("no upstream would get this route's requests");
        return Err(error.with_fix("list at least one with a weight above zero"));
    }
    for target in &mut targets {
        upstreams.require(&target.name)?;
        if Policy::KEYS.iter().any(|key| route.get(key).is_some()) {
            let policy = upstreams.overridden(&target.name, route)?;
            let has_own_breaker = route.get("breaker").is_some();
            target.overridden = Some(Overridden { policy, has_own_breaker });
        }
    }
    Ok(targets)
}

fn cors(node: Node) -> Result<RouteCors, ConfigError> {
    if node.is_table() {
        return node.read().map(RouteCors::Own);
    }
    match node.read() {
        Ok(false) => Ok(RouteCors::Off),
        _ => Err(node
            .error("cors: expected a table, or false")
            .with_fix("remove the key to use the gateway's [cors]")),
    }
}
