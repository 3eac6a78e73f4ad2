//! Puts the included documents' tables into the main one. Every value keeps its place.

use std::collections::HashMap;

use crate::config::Errors;
use crate::config::node::{Entry, Node};
use crate::config::recovery::{NAMED, meant};

/// Refuses whatever would reach beyond the document's own routes.
pub(super) fn check_keys(included: &Node, errors: &mut Errors) {
    let allowed = [&["routes", "include", "version"][..], &NAMED].concat();
    for entry in included.entries().iter().filter(|it| !allowed.contains(&it.name())) {
        let fix = match crate::config::nearest(entry.name(), allowed.iter().copied()) {
            Some(nearest) => format!("did you mean {nearest:?}?"),
            None => format!("move it to the main file; here are only routes, {}", NAMED.join(", ")),
        };
        let cause = format!("an included file cannot have {:?}", entry.name());
        errors.add(entry.key.error(cause).with_fix(fix));
        errors.leave_out(meant(entry.name()), "");
    }
}

pub(super) fn merged(main: &Node, included: &[Node], errors: &mut Errors) -> Node {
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
            _ => first.value.with_entries(named_tables(kind, &parts, errors).into()),
        };
        entries.push(Entry { key: first.key.clone(), value });
    }
    main.with_entries(entries.into())
}

fn named_tables(kind: &str, parts: &[&Entry], errors: &mut Errors) -> Vec<Entry> {
    let (mut tables, mut taken) = (Vec::new(), HashMap::new());
    for Entry { value: part, .. } in parts {
        if !part.is_table() {
            errors.add(part.error(format!("{kind}: expected tables like [{kind}.NAME]")));
            errors.leave_out(kind, "");
        }
        for table in part.entries() {
            if let Some(first) = taken.get(table.name()) {
                let name = table.name().escape_debug();
                let cause = format!("duplicate [{kind}.{name}]: it is first defined at {first}");
                let fix = "rename one, or remove one: every file can use what another defines";
                errors.add(table.key.error(cause).with_fix(fix));
                errors.leave_out(kind, table.name());
                continue;
            }
            taken.insert(table.name(), &table.key.location);
            tables.push(table.clone());
        }
    }
    tables
}
