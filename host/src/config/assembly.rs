//! Tables taken apart and put together. What was written in a file keeps its place there.

use super::node::{Entry, Node, Value};
use super::{ConfigError, Location, Settings};

impl Settings {
    /// A table that no file holds. Errors about it are shown at `location`.
    pub(crate) fn made_at(location: &Location, json: &serde_json::Value) -> Self {
        Self(node(json, location))
    }

    /// This table as the value of these nested keys.
    pub(crate) fn under(&self, keys: &[&str]) -> Self {
        Self(keys.iter().rev().fold(self.0.clone(), |value, key| {
            let location = value.location.clone();
            let entry = Entry { key: node(&(*key).into(), &location), value };
            Node { value: Value::Table([entry].into()), location }
        }))
    }

    /// This table, with the keys that it lacks, at any depth, taken from `defaults`.
    pub(crate) fn over(&self, defaults: &Self) -> Self {
        Self(self.0.over(&defaults.0))
    }

    /// This table, and the keys of `defaults` that it lacks. Values are not merged.
    pub(crate) fn or(&self, defaults: &Self) -> Self {
        Self(self.0.over(&defaults.0.with_keys(|key| self.0.get(key).is_none())))
    }

    /// A table for each group of keys. A key that is in no group is an error.
    pub(crate) fn split<const N: usize>(
        &self,
        groups: [&[&str]; N],
    ) -> Result<[Self; N], ConfigError> {
        let known = groups.concat();
        match self.0.entries().iter().find(|entry| !known.contains(&entry.name())) {
            Some(entry) => {
                Err(ConfigError::unknown("key", entry.name(), &known).or_at(&entry.key.location))
            }
            None => Ok(groups.map(|keys| Self(self.0.with_keys(|key| keys.contains(&key))))),
        }
    }
}

fn node(json: &serde_json::Value, location: &Location) -> Node {
    let entry = |(key, value): (&String, _)| Entry {
        key: node(&key.as_str().into(), location),
        value: node(value, location),
    };
    let value = match json {
        serde_json::Value::Object(table) => Value::Table(table.iter().map(entry).collect()),
        serde_json::Value::Array(items) => {
            Value::List(items.iter().map(|item| node(item, location)).collect())
        }
        serde_json::Value::String(text) => {
            Value::String { text: text.as_str().into(), untyped: false }
        }
        scalar => Value::String { text: scalar.to_string().into(), untyped: true },
    };
    Node { value, location: location.clone() }
}
