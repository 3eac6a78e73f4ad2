//! `[[routes]]`: which requests go where, and through which filters.

use std::collections::HashMap;

use serde::Deserialize;

use super::chains::Chains;
use super::filter::condition;
use super::names::Label;
use super::node::{Node, Value};
use super::respond::{RedirectTable, RespondTable};
use super::upstream::Upstreams;
use super::{ConfigError, Located, Redirect, ResolvedFilter, Respond, Settings, debug_as_place};
use crate::matching::Condition;

pub(crate) struct Route {
    pub(crate) id: Located<String>,
    /// What API keys are scoped to.
    pub(crate) service: String,
    pub(crate) enabled: bool,
    /// The route's `match`.
    pub(crate) condition: Located<Condition>,
    pub(crate) action: Action,
    pub(crate) preserve_host: bool,
    pub(crate) cors: RouteCors,
    /// In running order, defaults first, without the skipped and the disabled.
    pub(crate) filters: Vec<ResolvedFilter>,
}
debug_as_place!(Route, id.location);

#[derive(Clone)]
pub(crate) enum Action {
    /// At least one of these has a weight above zero.
    Upstream(Vec<Target>),
    Respond(Respond),
    Redirect(Redirect),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Target {
    /// The name of one of `Config::upstreams`.
    pub(crate) name: Located<String>,
    #[serde(default = "default_weight")]
    pub(crate) weight: u32,
}

fn default_weight() -> u32 {
    1
}

#[derive(Clone, Debug)]
pub(crate) enum RouteCors {
    /// The gateway's `[cors]`, if there is one.
    Inherit,
    Off,
    Own(Settings),
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RouteTable {
    id: Located<Label>,
    service: Option<Label>,
    enabled: Option<bool>,
    #[serde(rename = "match")]
    condition: Node,
    upstream: Option<Node>,
    respond: Option<RespondTable>,
    redirect: Option<RedirectTable>,
    #[serde(default)]
    preserve_host: bool,
    cors: Option<Node>,
    #[serde(default)]
    skip: Vec<Located<String>>,
    #[serde(default)]
    filters: Vec<Node>,
}

pub(super) fn check(
    tables: Vec<RouteTable>,
    upstreams: &mut Upstreams,
    chains: &mut Chains,
) -> Result<Vec<Route>, ConfigError> {
    let mut taken = HashMap::with_capacity(tables.len());
    let mut routes = Vec::with_capacity(tables.len());
    for table in tables {
        let Located { value: Label(id), location } = &table.id;
        if let Some(first) = taken.insert(id.clone(), location.clone()) {
            let cause = format!("duplicate route id {id:?}: it is first used at {first}");
            return Err(location.error(cause).with_fix("give each route its own id"));
        }
        routes.push(table.check(upstreams, chains)?);
    }
    Ok(routes)
}

impl RouteTable {
    fn check(self, upstreams: &mut Upstreams, chains: &mut Chains) -> Result<Route, ConfigError> {
        let id = Located { value: self.id.value.0, location: self.id.location };
        let condition =
            Located { value: condition(&self.condition)?, location: self.condition.location };
        if condition.asks_for_attributes() {
            let cause = "a route cannot match on an attribute: filters set them after it is chosen";
            let fix = "ask for the attribute in a filter's when or unless";
            return Err(condition.location.error(cause).with_fix(fix));
        }
        let action = match (self.upstream, self.respond, self.redirect) {
            (Some(upstream), None, None) => Action::Upstream(targets(&upstream, upstreams)?),
            (None, Some(respond), None) => Action::Respond(respond.check()?),
            (None, None, Some(redirect)) => Action::Redirect(redirect.check()?),
            (None, None, None) => {
                let error = id.location.error(format!("route {:?} leads nowhere", *id));
                return Err(error.with_fix("add upstream, respond or redirect"));
            }
            _ => {
                let error = id.location.error(format!("route {:?} has more than one answer", *id));
                return Err(error.with_fix("keep one of upstream, respond and redirect"));
            }
        };
        Ok(Route {
            service: self.service.map_or_else(|| id.value.clone(), |Label(service)| service),
            enabled: self.enabled.unwrap_or(true),
            condition,
            action,
            preserve_host: self.preserve_host,
            cors: self.cors.map_or(Ok(RouteCors::Inherit), cors)?,
            filters: chains.for_route(&id, &self.filters, &self.skip)?,
            id,
        })
    }
}

fn targets(node: &Node, upstreams: &mut Upstreams) -> Result<Vec<Target>, ConfigError> {
    let targets: Vec<Target> = match &node.value {
        Value::String { .. } => vec![Target { name: node.read()?, weight: default_weight() }],
        _ if node.as_list().iter().all(Node::is_table) => node.read()?,
        _ => {
            let cause = "upstream: expected a name, a URL, or a list of { name, weight } tables";
            let fix =
                "to balance over several URLs, make them the endpoints of an [upstreams.NAME]";
            return Err(node.location.error(cause).with_fix(fix));
        }
    };
    if targets.iter().all(|target| target.weight == 0) {
        let error = node.location.error("no upstream would get this route's requests");
        return Err(error.with_fix("list at least one with a weight above zero"));
    }
    targets.iter().try_for_each(|target| upstreams.require(&target.name))?;
    Ok(targets)
}

fn cors(node: Node) -> Result<RouteCors, ConfigError> {
    if node.is_table() {
        return node.read().map(RouteCors::Own);
    }
    match node.read() {
        Ok(false) => Ok(RouteCors::Off),
        _ => Err(node
            .location
            .error("cors: expected a table, or false")
            .with_fix("remove the key to use the gateway's [cors]")),
    }
}
