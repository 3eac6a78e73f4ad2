//! Kinds of value that the native filters' settings share.

use std::marker::PhantomData;
use std::ops::Deref;

use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::config::schema::schema_from;
use crate::config::{ConfigError, Entries, Settings};

/// Items that are none only if their key is missing. `Form` is how they are written.
pub(super) struct NonEmpty<T, Form>(Vec<T>, PhantomData<Form>);
schema_from!(NonEmpty<T, Form>, Form::json_schema, T, Form: JsonSchema);

pub(super) type List<T> = NonEmpty<T, Vec<T>>;
/// In the file's order.
pub(super) type Table<K, V> = NonEmpty<(K, V), Entries<K, V>>;

pub(super) fn nothing_to_do(settings: &Settings, filter: &str, keys: &str) -> ConfigError {
    let error = settings.location().error(format!("`{filter}` has nothing to do"));
    error.with_fix(format!("give it {keys}, or remove the entry"))
}

fn non_empty<T, Form, E: Error>(items: Vec<T>, what: &str) -> Result<NonEmpty<T, Form>, E> {
    if items.is_empty() {
        return Err(E::custom(format!("the {what} is empty; add to it, or remove the key")));
    }
    Ok(NonEmpty(items, PhantomData))
}

impl<T, Form> Default for NonEmpty<T, Form> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

impl<T, Form> Deref for NonEmpty<T, Form> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        non_empty(Vec::deserialize(deserializer)?, "list")
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Table<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        non_empty(Entries::deserialize(deserializer)?.0, "table")
    }
}
