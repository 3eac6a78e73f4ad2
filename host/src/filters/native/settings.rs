//! Kinds of value that the native filters' settings share.

use std::ops::Deref;

use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::config::schema::schema_from;
use crate::config::{ConfigError, Entries, Settings};

/// A list that is empty only if its key is missing.
pub(super) struct List<T>(Vec<T>);
schema_from!(List<T>, Vec::<T>::json_schema, T: JsonSchema);

/// A table in the file's order, which is empty only if its key is missing.
pub(super) struct Table<K, V>(Vec<(K, V)>);
schema_from!(Table<K, V>, Entries::<K, V>::json_schema, K, V: JsonSchema);

pub(super) fn nothing_to_do(settings: &Settings, filter: &str, keys: &str) -> ConfigError {
    let error = settings.location().error(format!("`{filter}` has nothing to do"));
    error.with_fix(format!("give it {keys}, or remove the entry"))
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Vec::deserialize(deserializer)? {
            items if items.is_empty() => {
                Err(D::Error::custom("the list is empty; add to it, or remove the key"))
            }
            items => Ok(Self(items)),
        }
    }
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K, V> Deref for Table<K, V> {
    type Target = [(K, V)];

    fn deref(&self) -> &[(K, V)] {
        &self.0
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Table<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Entries::deserialize(deserializer)?.0 {
            entries if entries.is_empty() => {
                Err(D::Error::custom("the table is empty; add to it, or remove the key"))
            }
            entries => Ok(Self(entries)),
        }
    }
}
