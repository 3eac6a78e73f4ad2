//! Flattens `[defaults]`, `[chains]` and a route's `filters` into the list that a request runs.

use std::collections::HashMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::filter::{Declared, Subject};
use super::names::{Name, Named, suggestion};
use super::node::Node;
use super::{ConfigError, Errors, FilterEntry, Located, Location, ResolvedFilter, unknown_name};

const MAX_FILTERS: usize = 64;
const MAX_NESTING: usize = 16;

#[derive(Deserialize, JsonSchema)]
pub(super) struct ChainTable {
    /// The chain's filters, in order. Required.
    #[schemars(with = "Vec<FilterEntry>")]
    filters: Located<Vec<Node>>,
}

/// Disabled filters stay in a list until the end, so that switching one on or off cannot make a
/// valid file invalid.
#[derive(Clone)]
struct Member {
    filter: ResolvedFilter,
    enabled: bool,
    /// How many chains are around it.
    nesting: usize,
}

/// A `filters` list, with its chains expanded.
#[derive(Clone, Default)]
pub(super) struct FlatList {
    members: Vec<Member>,
    /// An entry has been left out, because of an error.
    has_gap: bool,
}

enum Chain {
    Written(Vec<Node>),
    Expanding,
    Flat(FlatList),
}

#[derive(Default)]
pub(super) struct Chains {
    chains: HashMap<String, Chain>,
    /// The chains being expanded, outermost first.
    stack: Vec<String>,
    defaults: FlatList,
    pub(super) entries: Vec<Arc<FilterEntry>>,
}

impl Chains {
    pub(super) fn check(tables: Named<ChainTable>, defaults: &[Node], errors: &mut Errors) -> Self {
        let mut chains = Self::default();
        let mut names = Vec::new();
        for (Name(name), ChainTable { filters }) in tables.0 {
            if filters.is_empty() {
                let error = filters.location.error(format!("chain {:?} has no filters", *name));
                errors.add(error.with_fix("add one, or remove the chain"));
                errors.leave_out("chains", &name);
                continue;
            }
            chains.chains.insert(name.value.clone(), Chain::Written(filters.value));
            names.push(name);
        }
        chains.defaults = chains.flatten("defaults", defaults, errors);
        chains.defaults.has_gap |= errors.may_lack("defaults");
        errors.check(refuse_duplicate_ids(&chains.defaults.members, || "the defaults".into()));
        for name in &names {
            let expanded = chains.expand(name, errors);
            errors.check(expanded);
        }
        chains
    }

    pub(super) fn defaults(&self) -> Vec<ResolvedFilter> {
        enabled(self.defaults.members.clone())
    }

    pub(super) fn for_route(
        &self,
        route: &Located<String>,
        FlatList { members: own, has_gap }: FlatList,
        skip: &[Located<String>],
        errors: &mut Errors,
    ) -> Result<Vec<ResolvedFilter>, ConfigError> {
        let defaults = self.defaults.members.iter();
        let inherited: Vec<&Member> =
            defaults.clone().chain(own.iter().filter(|member| member.nesting > 0)).collect();
        // `skip` may name the entry that is left out.
        for id in skip.iter().filter(|_| !has_gap && !self.defaults.has_gap) {
            errors.check_route(check_skip(id, &inherited, &own));
        }
        let kept = |member: &Member| !skip.contains(&member.filter.entry.id);
        let mut members: Vec<Member> = defaults.filter(|it| kept(it)).cloned().collect();
        members.extend(own.into_iter().filter(|member| member.nesting == 0 || kept(member)));
        if members.len() > MAX_FILTERS {
            return Err(too_many(&route.location));
        }
        refuse_duplicate_ids(&members, || format!("route {:?}", route.location.redact(route)))?;
        Ok(enabled(members))
    }

    /// Declares the entries of `owner`'s list, and leaves out those with errors.
    pub(super) fn flatten(&mut self, owner: &str, list: &[Node], errors: &mut Errors) -> FlatList {
        let mut flat = FlatList::default();
        for node in list {
            let entry = self.flatten_entry(owner, node, errors);
            let entry = entry.unwrap_or_else(|error| FlatList::gap(error, errors));
            flat.members.extend(entry.members);
            flat.has_gap |= entry.has_gap;
            if flat.members.len() > MAX_FILTERS {
                return FlatList::gap(too_many(&node.location), errors);
            }
        }
        flat
    }

    fn flatten_entry(
        &mut self,
        owner: &str,
        node: &Node,
        errors: &mut Errors,
    ) -> Result<FlatList, ConfigError> {
        let declared = Declared::read(node, owner, &mut self.entries)?;
        let mut flat = match declared.subject {
            Subject::Chain(name) => self.expand(&name, errors)?,
            Subject::Filter(entry) => {
                let (when, unless) = Default::default();
                let filter = ResolvedFilter { entry, when, unless, follows_disabled: false };
                let members = vec![Member { filter, enabled: true, nesting: 0 }];
                FlatList { members, has_gap: false }
            }
        };
        for member in &mut flat.members {
            member.enabled &= declared.enabled;
            member.filter.when.extend(declared.when.clone());
            member.filter.unless.extend(declared.unless.clone());
        }
        Ok(flat)
    }

    /// Expands each chain once, so its entries are declared once however often it is used.
    fn expand(
        &mut self,
        name: &Located<String>,
        errors: &mut Errors,
    ) -> Result<FlatList, ConfigError> {
        let list = match self.chains.get(name.as_str()) {
            None => {
                return Err(unknown_name("chain", name, self.chains.keys().map(String::as_str)));
            }
            Some(Chain::Flat(flat)) => return Ok(flat.clone()),
            Some(Chain::Expanding) => return Err(self.cycle(name)),
            Some(Chain::Written(_)) if self.stack.len() >= MAX_NESTING => {
                return Err(too_deep(name));
            }
            Some(Chain::Written(list)) => list.clone(),
        };
        self.chains.insert(name.value.clone(), Chain::Expanding);
        self.stack.push(name.value.clone());
        let mut flat = self.flatten(&format!("chain {}", **name), &list, errors);
        self.stack.pop();
        flat.members.iter_mut().for_each(|member| member.nesting += 1);
        if flat.members.iter().any(|member| member.nesting > MAX_NESTING) {
            flat = FlatList::gap(too_deep(name), errors);
        }
        self.chains.insert(name.value.clone(), Chain::Flat(flat.clone()));
        Ok(flat)
    }

    fn cycle(&self, name: &Located<String>) -> ConfigError {
        let cycle = self.stack.iter().skip_while(|outer| **outer != name.value);
        let cycle: Vec<&str> = cycle.chain([&name.value]).map(String::as_str).collect();
        let cause = format!("chain {:?} contains itself: {}", name.value, cycle.join(" -> "));
        name.location.error(cause).with_fix("remove one of these chain entries")
    }
}

impl FlatList {
    /// Reports the error, and gives what takes the place of the entries that it is about.
    fn gap(error: ConfigError, errors: &mut Errors) -> Self {
        errors.add(error);
        errors.leave_out("routes", "");
        Self { members: Vec::new(), has_gap: true }
    }
}

fn enabled(members: Vec<Member>) -> Vec<ResolvedFilter> {
    let first_disabled = members.iter().position(|member| !member.enabled).unwrap_or(usize::MAX);
    let enabled = members.into_iter().enumerate().filter(|(_, member)| member.enabled);
    enabled
        .map(|(index, it)| ResolvedFilter { follows_disabled: index > first_disabled, ..it.filter })
        .collect()
}

fn check_skip(
    id: &Located<String>,
    inherited: &[&Member],
    own: &[Member],
) -> Result<(), ConfigError> {
    let ids = inherited.iter().map(|member| &member.filter.entry.id);
    let mut named = ids.clone().filter(|other| *other == id);
    match (named.next(), named.next()) {
        (Some(_), None) => Ok(()),
        (Some(first), Some(second)) => {
            let (first, second) = (&first.location, &second.location);
            let cause = format!("skip: {:?} names two filters, at {first} and {second}", id.value);
            Err(id.location.error(cause).with_fix("give the one to skip an id of its own"))
        }
        (None, _) => {
            let fix = if own.iter().any(|member| member.filter.entry.id == *id) {
                "that filter is the route's own: remove it, or set enabled = false on it".to_owned()
            } else {
                let ids: Vec<String> = ids.map(|id| id.location.redact(id)).collect();
                suggestion(id, ids.iter().map(String::as_str))
                    .unwrap_or_else(|| "remove it from skip".to_owned())
            };
            let cause = format!(
                "skip: no filter of the defaults or the route's chains has the id {:?}",
                id.value
            );
            Err(id.location.error(cause).with_fix(fix))
        }
    }
}

fn refuse_duplicate_ids(members: &[Member], owner: impl Fn() -> String) -> Result<(), ConfigError> {
    let mut taken = HashMap::new();
    for entry in members.iter().map(|member| &member.filter.entry).filter(|it| it.has_own_id) {
        let Located { value: id, location } = &entry.id;
        if let Some(first) = taken.insert(id, entry) {
            let fix = if Arc::ptr_eq(first, entry) {
                "use its chain only once, or remove the id"
            } else {
                "give each filter its own id"
            };
            let (first, owner) = (&first.id.location, owner());
            let cause =
                format!("duplicate filter id {id:?} in {owner}: it is first used at {first}");
            return Err(location.error(cause).with_fix(fix));
        }
    }
    Ok(())
}

fn too_many(location: &Location) -> ConfigError {
    location
        .error(format!("more than {MAX_FILTERS} filters in a row, defaults and chains included"))
        .with_fix("remove some, or split the route")
}

fn too_deep(name: &Located<String>) -> ConfigError {
    name.location
        .error(format!("chains are nested more than {MAX_NESTING} deep"))
        .with_fix("list the filters in fewer chains")
}
