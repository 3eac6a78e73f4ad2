//! A configuration for `gatewright test`: its own routes and filters, and nothing that leads off this machine.
//!
//! Keys are kept by name, so one that is added later reaches nothing until it is listed here.

use std::net::SocketAddr;
use std::path::Path;

use serde_json::{Value as Json, json};

use super::endpoint::WeightedEndpoint;
use super::include::Documents;
use super::node::{Entry, Node};
use super::variables::Lookup;
use super::{Config, ConfigError, Draft, Endpoint, Settings, file};

const TABLES: [&str; 12] = [
    "version",
    "server",
    "outbox",
    "upstreams",
    "issuers",
    "plugins",
    "plans",
    "defaults",
    "chains",
    "cors",
    "error-pages",
    "routes",
];
const UPSTREAM_KEYS: [&str; 8] = [
    "balance",
    "hash-on",
    "ejection",
    "max-requests",
    "exact-paths",
    "timeouts",
    "retry",
    "breaker",
];
const ISSUER_KEYS: [&str; 9] = [
    "url",
    "tenants",
    "audience",
    "clients",
    "client-id",
    "client-secret",
    "introspection-cache",
    "opaque-tokens",
    "leeway",
];

/// What stands in for every issuer.
pub(crate) struct IssuerStub<'a> {
    pub(crate) url: String,
    pub(crate) secret: &'a str,
}

impl Draft {
    /// Also tells whether the real configuration gives routes to registered services. Call
    /// `Config::lead_upstreams_to` before it serves.
    pub(crate) fn stubbed(
        path: &Path,
        variables: Lookup<'_>,
        issuer: &IssuerStub,
    ) -> Result<(Self, bool), ConfigError> {
        let (mut has_service_routes, mut have_tls) = (false, Vec::new());
        let edit = |root: Node| {
            have_tls.extend(listeners(&root).iter().map(|it| it.get("tls").is_some()));
            let registries = root.get("discovery").into_iter().flat_map(|it| it.value.entries());
            has_service_routes = registries
                .filter_map(|it| it.value.get("routes"))
                .any(|it| !matches!(it.read(), Ok(false)));
            stub(&root, issuer)
        };
        let mut draft = Self::assemble_edited(
            &file::read_document(path)?,
            &path.into(),
            &Documents::new(),
            variables,
            edit,
        )?;
        draft.config.listeners.iter_mut().zip(have_tls).for_each(|(it, tls)| it.had_tls = tls);
        Ok((draft, has_service_routes))
    }
}

impl Config {
    /// Replaces the endpoints of every upstream, also of those that a route gives as a URL.
    pub(crate) fn lead_upstreams_to(&mut self, address_of: impl Fn(&str) -> SocketAddr) {
        for upstream in &mut self.upstreams {
            let endpoint = Endpoint::try_from(format!("http://{}", address_of(&upstream.name)));
            upstream.endpoints = endpoint.into_iter().map(WeightedEndpoint::plain).collect();
        }
    }
}

fn stub(root: &Node, issuer: &IssuerStub) -> Node {
    let kept =
        edit_each(&root.with_keys(|key| TABLES.contains(&key)), |name, table| match name {
            "upstreams" => edit_each(table, |_, it| {
                with(&only(it, &UPSTREAM_KEYS), &json!({ "endpoints": "http://127.0.0.1:1" }))
            }),
            "defaults" => edit_each(table, |key, it| {
                if key == "upstream" { only(it, &UPSTREAM_KEYS) } else { it.clone() }
            }),
            "issuers" => edit_each(table, |_, it| stub_issuer(it, issuer)),
            // Which version serves a request would be left to chance.
            "plugins" => edit_each(table, |_, it| it.with_keys(|key| key != "candidate")),
            _ => table.clone(),
        });
    let on_loopback = |listener: &Node| {
        let mut kept = json!(only(listener, &["name", "redirect-to-https"]));
        kept["address"] = json!("127.0.0.1:0");
        kept
    };
    let tables = listeners(root).iter().filter(|it| it.is_table());
    with(&kept, &json!({ "listeners": Vec::from_iter(tables.map(on_loopback)) }))
}

fn listeners(root: &Node) -> &[Node] {
    root.get("listeners").map_or(&[], |entry| entry.value.as_list())
}

fn stub_issuer(table: &Node, IssuerStub { url, secret }: &IssuerStub) -> Node {
    let mut added = json!({ "secret": secret });
    if table.get("url").is_some() {
        added["internal-url"] = json!(url);
    }
    if table.get("introspection-url").is_some() {
        added["introspection-url"] = json!(format!("{url}/introspect"));
    }
    with(&only(table, &ISSUER_KEYS), &added)
}

fn only(table: &Node, keys: &[&str]) -> Node {
    table.with_keys(|key| keys.contains(&key))
}

fn with(table: &Node, added: &Json) -> Node {
    table.over(&Settings::made_at(&table.location, added).0)
}

/// What is no table stays, for the load to refuse.
fn edit_each(table: &Node, edit: impl Fn(&str, &Node) -> Node) -> Node {
    let edited =
        |entry: &Entry| Entry { key: entry.key.clone(), value: edit(entry.name(), &entry.value) };
    if table.is_table() {
        table.with_entries(table.entries().iter().map(edited).collect())
    } else {
        table.clone()
    }
}
