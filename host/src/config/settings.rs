//! A table that the configuration keeps for someone else to read.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

use super::node::{Entry, Node};
use super::{ConfigError, Location, from_node};

/// A filter's settings, or a `cors` table. Cheap to clone.
#[derive(Clone)]
pub(crate) struct Settings(pub(super) Node);

impl Settings {
    /// A JSON object, in the file's order. What came from a variable is a string in it.
    pub(crate) fn to_json(&self) -> String {
        self.0.to_json()
    }

    pub(crate) fn read<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.0.read()
    }

    /// One key's value.
    pub(crate) fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, ConfigError> {
        self.0.get(key).map(Entry::read).transpose()
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.0.get(key).is_some()
    }

    pub(crate) fn location(&self) -> &Location {
        &self.0.location
    }

    /// Replaces the values that came from variables by their references.
    pub(crate) fn redact(&self, text: &str) -> String {
        self.location().redact(text)
    }

    /// The error for a plugin that refuses these settings. A message that starts with a setting's
    /// path (`rate: …`, `keys[1].sha256: …`) is placed at that setting.
    pub(crate) fn refusal(&self, message: &str) -> ConfigError {
        let setting = message.split_once(": ").and_then(|(path, _)| find(&self.0, path));
        setting.unwrap_or(self.location()).error(self.redact(message))
    }
}

/// The place of as much of `path` as exists under `node`, if any of it does.
fn find<'a>(node: &'a Node, path: &str) -> Option<&'a Location> {
    let (child, location, rest) = match path.strip_prefix('[') {
        Some(indexed) => {
            let (index, rest) = indexed.split_once(']')?;
            let child = node.as_list().get(index.parse::<usize>().ok()?)?;
            (child, &child.location, rest)
        }
        None => {
            // Tried against the keys, since a key may itself hold a dot.
            let steps = node.entries().iter().filter_map(|entry| {
                let rest = path.strip_prefix(entry.name())?;
                (rest.is_empty() || rest.starts_with(['.', '['])).then_some((entry, rest))
            });
            let (entry, rest) = steps.min_by_key(|(_, rest)| rest.len())?;
            (&entry.value, &entry.key.location, rest)
        }
    };
    // A lone value is its own first item, so a plugin could repeat `[0]` without end.
    if std::ptr::eq(child, node) && rest.starts_with('[') {
        return Some(location);
    }
    let deeper = find(child, rest.strip_prefix('.').unwrap_or(rest));
    deeper.or(Some(location))
}

impl<'de> Deserialize<'de> for Settings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Reading it as JSON refuses a table that holds an invalid value.
        from_node(deserializer, |node| match node.read()? {
            serde_json::Value::Object(_) => Ok(Self(node.clone())),
            _ => Err(node.wrong_type("a table")),
        })
    }
}
