//! Puts the included documents' tables into the main one. Every value keeps its place.

use std::collections::HashMap;

use crate::config::ConfigError;
use crate::config::node::{Entry, Node};

/// The tables `[KIND.NAME]` that an included document may add to, beside `routes`.
const NAMED: [&str; 4] = ["upstreams", "chains", "issuers", "plugins"];

/// Refuses whatever would reach beyond the document's own routes.
pub(super) fn check_keys(included: &Node) -> Result<(), ConfigError> {
    let allowed = [&["routes", "include", "version"][..], &NAMED].concat();
    let Some(entry) = included.entries().iter().find(|it| !allowed.contains(&it.name())) else {
        return Ok(());
    };
    let fix = match crate::config::nearest(entry.name(), allowed) {
        Some(nearest) => format!("did you mean {nearest:?}?"),
        None => format!("move it to the main file; here are only routes, {}", NAMED.join(", ")),
    };
    let cause = format!("an included file cannot have {:?}", entry.name());
    Err(entry.key.location.error(cause).with_fix(fix))
}

pub(super) fn merged(main: &Node, included: &[Node]) -> Result<Node, ConfigError> {
    let is_shared = |key: &str| key == "routes" || NAMED.contains(&key);
    let mut entries = main.with_keys(|key| !is_shared(key)).entries().to_vec();
    for kind in NAMED.into_iter().chain(["routes"]) {
        let documents = std::iter::once(main).chain(included);
        let parts: Vec<&Entry> = documents.filter_map(|it| it.get(kind)).collect();
        let Some(first) = parts.first() else { continue };
        let value = match kind {
            "routes" => {
                let routes = parts.iter().flat_map(|part| part.value.as_list());
                first.value.with_items(routes.cloned().collect())
            }
            _ => first.value.with_entries(named_tables(kind, &parts)?.into()),
        };
        entries.push(Entry { key: first.key.clone(), value });
    }
    Ok(main.with_entries(entries.into()))
}

fn named_tables(kind: &str, parts: &[&Entry]) -> Result<Vec<Entry>, ConfigError> {
    let (mut tables, mut taken) = (Vec::new(), HashMap::new());
    for Entry { value: part, .. } in parts {
        if !part.is_table() {
            return Err(part.location.error(format!("{kind}: expected tables like [{kind}.NAME]")));
        }
        for table in part.entries() {
            if let Some(first) = taken.insert(table.name(), &table.key.location) {
                let name = table.name().escape_debug();
                let cause = format!("duplicate [{kind}.{name}]: it is first defined at {first}");
                let fix = "rename one, or remove one: every file can use what another defines";
                return Err(table.key.location.error(cause).with_fix(fix));
            }
            tables.push(table.clone());
        }
    }
    Ok(tables)
}
