//! One entry of a `filters` list.

use std::ops::Deref;
use std::sync::Arc;

use schemars::{JsonSchema, Schema};
use serde::Deserialize;

use super::names::Label;
use super::node::Node;
use super::schema::schema_from;
use super::{ConfigError, Located, Location, Settings};
use crate::matching::Condition;

/// The keys of [`EntryTable`]. Every other key is a setting.
const GATEWAY_KEYS: [&str; 8] =
    ["use", "chain", "id", "enabled", "when", "unless", "on-error", "gateway"];
/// Those that an entry with `chain` may have.
pub(crate) const CHAIN_KEYS: [&str; 4] = ["chain", "enabled", "when", "unless"];

/// A `use` entry, as it was declared. Many routes may share it.
pub(crate) struct FilterEntry {
    /// Its place in `Config::filters`.
    pub(crate) index: usize,
    /// The route, the chain or the defaults that list it, by a name that a reload does not change.
    pub(crate) owner: String,
    /// Its `use`. Whether a filter has this name is not checked here.
    pub(crate) name: Located<String>,
    pub(crate) id: Located<String>,
    /// Placed at the entry when it is the default.
    pub(crate) on_error: Located<OnError>,
    pub(crate) settings: Settings,
    pub(super) has_own_id: bool,
}
schema_from!(FilterEntry, |_| Schema::new_ref("#/definitions/filter".into()));

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum OnError {
    Fail,
    Continue,
}

/// One `when` or `unless`, which holds if any of its conditions does. Never empty.
pub(crate) type Alternatives = Arc<Conditions>;

pub(crate) struct Conditions {
    list: Vec<Condition>,
    written: Node,
}

impl Conditions {
    pub(crate) fn location(&self) -> &Location {
        &self.written.location
    }

    /// Equal for two that are written alike.
    pub(crate) fn to_json(&self) -> String {
        self.written.to_json()
    }

    pub(crate) fn digest(&self) -> u64 {
        self.written.digest()
    }
}

impl Deref for Conditions {
    type Target = [Condition];

    fn deref(&self) -> &[Condition] {
        &self.list
    }
}

/// An entry in a route's flat list, with its own conditions and those of the chains around it.
#[derive(Clone)]
pub(crate) struct ResolvedFilter {
    pub(crate) entry: Arc<FilterEntry>,
    /// The filter runs only if all of these hold,
    pub(crate) when: Vec<Alternatives>,
    /// and none of these.
    pub(crate) unless: Vec<Alternatives>,
    /// Whether a filter with `enabled = false` stands before it.
    pub(crate) follows_disabled: bool,
}

/// A `use` or `chain` entry before chains are expanded.
pub(super) struct Declared {
    pub(super) subject: Subject,
    pub(super) enabled: bool,
    pub(super) when: Option<Alternatives>,
    pub(super) unless: Option<Alternatives>,
}

pub(super) enum Subject {
    Filter(Arc<FilterEntry>),
    Chain(Located<String>),
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct EntryTable {
    /// The filter to run: a built-in one, or the name of a plugin.
    #[serde(rename = "use")]
    name: Option<Located<String>>,
    /// The chain to insert here.
    chain: Option<Located<String>>,
    /// What `skip` calls it. Default: the value of `use`.
    id: Option<Located<Label>>,
    /// A disabled entry does not run, but is still checked. Default: true.
    enabled: Option<bool>,
    /// Run only if one of these holds for the request as it arrived.
    #[schemars(with = "Vec<Condition>")]
    when: Option<Node>,
    /// Do not run if one of these holds for the request as it arrived.
    #[schemars(with = "Vec<Condition>")]
    unless: Option<Node>,
    /// With continue, a failed plugin's edits are undone and the request goes on. Default: fail.
    on_error: Option<Located<OnError>>,
    #[schemars(skip)]
    gateway: Option<Node>,
}

impl Declared {
    /// Reads an entry, and adds it to `entries` if it is a filter.
    pub(super) fn read(
        node: &Node,
        owner: &str,
        entries: &mut Vec<Arc<FilterEntry>>,
    ) -> Result<Self, ConfigError> {
        const FIX: &str = "write { use = \"FILTER\" } or { chain = \"CHAIN\" }";
        if !node.is_table() {
            return Err(node.error("a filter entry must be a table").with_fix(FIX));
        }
        let table: EntryTable = node.with_keys(|key| GATEWAY_KEYS.contains(&key)).read()?;
        if let Some(reserved) = table.gateway.filter(|node| !node.is_empty_table()) {
            let error = reserved.error("the key \"gateway\" is reserved");
            return Err(error.with_fix("remove it; a plugin's setting needs another name"));
        }
        let subject = match (table.name, table.chain) {
            (Some(name), None) => {
                let entry = Arc::new(FilterEntry {
                    index: entries.len(),
                    owner: owner.to_owned(),
                    has_own_id: table.id.is_some(),
                    id: table.id.map_or_else(
                        || name.clone(),
                        |id| Located { value: id.value.0, location: id.location },
                    ),
                    name,
                    on_error: table.on_error.unwrap_or_else(|| node.locate(OnError::Fail)),
                    settings: node.with_keys(|key| !GATEWAY_KEYS.contains(&key)).read()?,
                });
                entries.push(Arc::clone(&entry));
                Subject::Filter(entry)
            }
            (None, Some(chain)) => {
                refuse_filter_keys(node)?;
                Subject::Chain(chain)
            }
            (Some(_), Some(chain)) => {
                let error = chain.location.error("an entry cannot have both use and chain");
                return Err(error.with_fix("make two entries of it"));
            }
            (None, None) => {
                let error = node.error("the entry has neither use nor chain");
                return Err(error.with_fix(FIX));
            }
        };
        Ok(Self {
            subject,
            enabled: table.enabled.unwrap_or(true),
            when: table.when.as_ref().map(alternatives).transpose()?,
            unless: table.unless.as_ref().map(alternatives).transpose()?,
        })
    }
}

fn refuse_filter_keys(chain_entry: &Node) -> Result<(), ConfigError> {
    let is_allowed = |key| CHAIN_KEYS.contains(&key) || key == "gateway";
    match chain_entry.entries().iter().find(|entry| !is_allowed(entry.name())) {
        Some(entry) => Err(entry
            .key
            .error(format!("a chain entry cannot have {:?}", entry.name()))
            .with_fix("it takes enabled, when and unless; put the rest on the chain's filters")),
        None => Ok(()),
    }
}

fn alternatives(node: &Node) -> Result<Alternatives, ConfigError> {
    if node.as_list().is_empty() {
        let error = node.error("the list of conditions is empty");
        return Err(error.with_fix("add a condition, or remove the key"));
    }
    let conditions = node.as_list().iter().map(|node| match condition(node)? {
        weighted if weighted.has_weight() => {
            let error = node.error("a weight means nothing in when or unless");
            Err(error.with_fix("put it in a route's match"))
        }
        condition => Ok(condition),
    });
    Ok(Arc::new(Conditions { list: conditions.collect::<Result<_, _>>()?, written: node.clone() }))
}

pub(super) fn condition(node: &Node) -> Result<Condition, ConfigError> {
    if node.is_empty_table() {
        let error = node.error("the condition is empty");
        return Err(error.with_fix("say what to match; { path = \"/**\" } matches every request"));
    }
    node.read()
}
