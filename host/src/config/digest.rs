//! Hashes of what a file says, by which two files are compared without keeping or showing their values.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::Settings;
use super::node::{Node, Value};

/// By dotted key, in order.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Digests(Box<[(Box<str>, u64)]>);

impl Digests {
    /// Tables are taken apart down to `depth` keys. `is_wanted` is asked about each dotted key.
    pub(super) fn of(table: &Node, depth: usize, is_wanted: &dyn Fn(&str) -> bool) -> Self {
        let mut all = Vec::new();
        collect("", table, depth, is_wanted, &mut all);
        all.sort_unstable();
        Self(all.into())
    }

    /// The keys that only one of the two has, or that differ.
    pub(crate) fn differing<'a>(&'a self, other: &'a Self) -> Vec<&'a str> {
        let lacking = |ours: &'a Self, theirs: &'a Self| {
            ours.0.iter().filter(|it| theirs.0.binary_search(it).is_err()).map(|(key, _)| &**key)
        };
        let mut keys = Vec::from_iter(lacking(self, other).chain(lacking(other, self)));
        keys.sort_unstable();
        keys.dedup();
        keys
    }
}

impl Settings {
    pub(crate) fn digests(&self) -> Digests {
        Digests::of(&self.0, 1, &|_| true)
    }
}

fn collect(
    prefix: &str,
    table: &Node,
    depth: usize,
    is_wanted: &dyn Fn(&str) -> bool,
    all: &mut Vec<(Box<str>, u64)>,
) {
    for entry in table.entries() {
        let key = if prefix.is_empty() {
            entry.name().into()
        } else {
            format!("{prefix}.{}", entry.name())
        };
        match &entry.value {
            _ if !is_wanted(&key) => {}
            inner if depth > 1 && !inner.entries().is_empty() => {
                collect(&key, inner, depth - 1, is_wanted, all)
            }
            value => all.push((key.into(), value.digest())),
        }
    }
}

impl Node {
    /// The same for every spelling: a table's keys in any order, one value for a list of one, a number as text.
    pub(super) fn digest(&self) -> u64 {
        fn hash(value: impl Hash) -> u64 {
            let mut hasher = DefaultHasher::new();
            value.hash(&mut hasher);
            hasher.finish()
        }
        match &self.value {
            Value::List(items) if items.len() == 1 => items[0].digest(),
            Value::List(items) => hash(Vec::from_iter(items.iter().map(Self::digest))),
            Value::Table(entries) => entries
                .iter()
                .map(|it| hash((it.name(), it.value.digest())))
                .fold(0, u64::wrapping_add),
            Value::String { text, .. } => hash(&**text),
            _ => hash(self.to_json()),
        }
    }
}
