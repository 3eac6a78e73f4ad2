//! The routes as operators are shown them. A variable appears as its reference. Filters' settings
//! and the values that a header, a query or a cookie must have are left out: any may be a secret.

use schemars::JsonSchema;
use serde::Serialize;

use super::node::{Entry, Node, Value};
use super::{Action, Config, Located, ResolvedFilter, Route};

/// In the shape of Spring Cloud Gateway's actuator.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Route")]
pub(crate) struct RouteOverview {
    pub(crate) route_id: String,
    uri: String,
    order: usize,
    predicate: String,
    filters: Vec<String>,
}

impl Config {
    /// The enabled routes, in the order in which they are tried.
    pub(crate) fn route_overviews(&self) -> Vec<RouteOverview> {
        let enabled = self.routes.iter().filter(|route| route.enabled);
        enabled.enumerate().map(|(order, route)| overview(route, order)).collect()
    }
}

fn overview(route: &Route, order: usize) -> RouteOverview {
    RouteOverview {
        route_id: route.id.shown(),
        uri: match &route.action {
            Action::Files(files) => format!("file:{}", files.root),
            _ => route.table.upstream.as_ref().map_or_else(|| "no://op".into(), uris),
        },
        order,
        predicate: conditions(&route.table.condition),
        filters: route.filters.iter().zip(1..).map(|(it, order)| filter(it, order)).collect(),
    }
}

impl Located<String> {
    /// A single value of the file as operators may see it.
    pub(crate) fn shown(&self) -> String {
        self.location.shown(self)
    }
}

fn uris(upstream: &Node) -> String {
    let uri = |target: &Node| {
        let name = target.get("name").map_or(target, |name| &name.value);
        let is_url = matches!(&name.value, Value::String { text, .. } if text.contains("://"));
        if is_url { text(name) } else { format!("lb://{}", text(name)) }
    };
    upstream.as_list().iter().map(uri).collect::<Vec<_>>().join(",")
}

fn filter(ResolvedFilter { entry, when, unless, .. }: &ResolvedFilter, order: usize) -> String {
    let id = if entry.has_own_id { format!(" id = {}", entry.id.shown()) } else { String::new() };
    let conditional = if when.is_empty() && unless.is_empty() { "" } else { " (conditional)" };
    format!("[[{}{id}{conditional}], order = {order}]", entry.name.shown())
}

fn conditions(table: &Node) -> String {
    table.entries().iter().map(condition).collect::<Vec<_>>().join(" && ")
}

fn condition(entry: &Entry) -> String {
    let values = entry.value.as_list().iter();
    let (title, items): (_, Vec<String>) = match entry.name() {
        "path" => ("Paths", values.map(text).collect()),
        "method" => ("Methods", values.map(text).collect()),
        "host" => ("Hosts", values.map(text).collect()),
        "header" => ("Headers", values.flat_map(names).collect()),
        "query" => ("Query", values.flat_map(names).collect()),
        "cookie" => ("Cookies", values.flat_map(names).collect()),
        other => (other, values.map(text).collect()),
    };
    format!("{title}: [{}]", items.join(", "))
}

/// Of `"a"`, or of `{ a = "x", b = true }`.
fn names(fields: &Node) -> Vec<String> {
    match fields.is_table() {
        true => fields.entries().iter().map(|field| field.name().to_owned()).collect(),
        false => vec![text(fields)],
    }
}

fn text(node: &Node) -> String {
    match &node.value {
        Value::String { text, .. } => node.location.shown(text),
        Value::List(items) => items.iter().map(text).collect::<Vec<_>>().join(", "),
        Value::Table(_) => conditions(node),
        _ => node.location.shown(&node.to_json()),
    }
}
