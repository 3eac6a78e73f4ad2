//! Cuts the parts that cannot be read out of a document, so that the rest can still be checked.
//!
//! Serde stops at a document's first error. So after a failure each part is read again, as a
//! document that has only that part. The errors are then the same as if each were the only one.

use serde::de::DeserializeOwned;

use super::node::{Entry, Node, Value};
use super::{Errors, nearest};

/// Each table `[KIND.NAME]` of these kinds is a part.
pub(super) const NAMED: [&str; 5] = ["upstreams", "chains", "issuers", "plugins", "plans"];
/// Each key of these tables is a part, since none needs another.
const BY_KEY: [&str; 3] = ["server", "discovery", "defaults"];

pub(super) fn read<T: DeserializeOwned + Default>(root: &Node, errors: &mut Errors) -> T {
    if let Ok(document) = root.read() {
        return document;
    }
    let entries = root.entries().iter().filter_map(|entry| readable::<T>(root, entry, errors));
    let rest = root.with_entries(entries.collect()).read();
    errors.check_route(rest).unwrap_or_default()
}

fn readable<T: DeserializeOwned>(root: &Node, entry: &Entry, errors: &mut Errors) -> Option<Entry> {
    let (table, whole) = (entry.name(), &entry.value);
    let with_value = |value| Entry { key: entry.key.clone(), value };
    let mut can_read = |name: &str, part: Node| {
        let read = root.with_entries([with_value(part)].into()).read::<T>();
        errors.check_part(meant(table), name, read).is_some()
    };
    let value = match &whole.value {
        Value::Table(entries) if NAMED.contains(&table) || BY_KEY.contains(&table) => {
            let kept = entries.iter().filter(|entry| {
                let name = if NAMED.contains(&table) { entry.name() } else { "" };
                can_read(name, whole.with_entries([(*entry).clone()].into()))
            });
            whole.with_entries(kept.cloned().collect())
        }
        Value::List(items) if table == "listeners" => {
            let kept = items.iter().filter(|item| can_read("", (*item).clone()));
            whole.with_items(kept.cloned().collect())
        }
        _ => can_read("", whole.clone()).then(|| whole.clone())?,
    };
    Some(with_value(value))
}

/// The top-level key that `key` is, or is a misspelling of: `upstream` gives `upstreams`.
pub(super) fn meant(key: &str) -> &str {
    let known = NAMED.into_iter().chain(BY_KEY).chain(["listeners", "routes", "include"]);
    nearest(key, known).unwrap_or(key)
}
