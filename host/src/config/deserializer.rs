//! Serde's view of a [`Node`]. It gives every type the file's conventions: unknown keys are
//! refused, one value will do for a list, a reference may stand for a number or a boolean, and an
//! error is placed at the innermost key or value. A type that needs its place, or has several
//! forms, reads the node itself with [`from_node`].

use std::cell::Cell;
use std::fmt;
use std::slice;

use serde::de::value::MapAccessDeserializer;
use serde::de::{DeserializeSeed, Error as _, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, forward_to_deserialize_any};

use super::ConfigError;
use super::node::{Entry, Node, Value};

/// The name of the newtype by which a type asks for the node that it is read from.
const NODE_REQUEST: &str = "$gatewright::Node";

thread_local! {
    /// Serde's traits carry only plain data, so the node travels beside them. It is set just
    /// before the visitor is called, and the visitor takes it first thing.
    static REQUESTED_NODE: Cell<Option<Node>> = const { Cell::new(None) };
    /// The visitor's error travels back the same way, so that it keeps its place and its fix.
    static VISITOR_ERROR: Cell<Option<ConfigError>> = const { Cell::new(None) };
}

/// Implements `Deserialize` with a function of the node.
pub(crate) fn from_node<'de, D: Deserializer<'de>, T>(
    from: D,
    read: impl FnOnce(&Node) -> Result<T, ConfigError>,
) -> Result<T, D::Error> {
    struct Request<F>(F);

    impl<'de, T, F: FnOnce(&Node) -> Result<T, ConfigError>> Visitor<'de> for Request<F> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a value read straight from a configuration file")
        }

        fn visit_newtype_struct<D: Deserializer<'de>>(self, _: D) -> Result<T, D::Error> {
            let lost = || D::Error::custom("the value has lost its place");
            self.0(&REQUESTED_NODE.take().ok_or_else(lost)?).map_err(|error| {
                VISITOR_ERROR.set(Some(error));
                lost()
            })
        }
    }

    from.deserialize_newtype_struct(NODE_REQUEST, Request(read))
}

/// Parses each string of a list. An error is placed at its item.
pub(super) fn list_of<'de, D: Deserializer<'de>, T>(
    from: D,
    parse: impl Fn(&str) -> Result<T, &'static str>,
) -> Result<Vec<T>, D::Error> {
    let item = |item: &Node| parse(item.text("a string")?).map_err(|cause| item.error(cause));
    from_node(from, |list| list.as_list().iter().map(item).collect())
}

/// Refuses an empty list, with this cause.
pub(super) fn non_empty<T, E: serde::de::Error>(list: Vec<T>, cause: &str) -> Result<Vec<T>, E> {
    if list.is_empty() { Err(E::custom(cause)) } else { Ok(list) }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from_node(from, |node| Ok(node.clone()))
    }
}

impl Node {
    fn untyped_text(&self) -> Option<&str> {
        match &self.value {
            Value::String { text, untyped: true } => Some(text.trim()),
            _ => None,
        }
    }

    fn visit_number<'de, V: Visitor<'de>>(&self, visitor: V) -> Result<V::Value, ConfigError> {
        let Some(text) = self.untyped_text() else { return self.deserialize_any(visitor) };
        match (text.parse::<i64>(), text.parse::<f64>()) {
            (Ok(whole), _) => visitor.visit_i64(whole),
            (_, Ok(decimal)) if decimal.is_finite() => visitor.visit_f64(decimal),
            _ => Err(self.not_standing_for("a number")),
        }
    }

    fn not_standing_for(&self, expected: &str) -> ConfigError {
        match self.location.placeholders() {
            Some(references) => ConfigError::new(format!("{references} does not give {expected}")),
            None => ConfigError::new(format!("expected {expected}")),
        }
    }

    fn give<'de, S: DeserializeSeed<'de>>(&self, seed: S) -> Result<S::Value, ConfigError> {
        seed.deserialize(self).map_err(|error| error.or_at(&self.location))
    }
}

macro_rules! numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
            self.visit_number(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for &Node {
    type Error = ConfigError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        match &self.value {
            Value::String { text, .. } => visitor.visit_str(text),
            Value::Integer(number) => visitor.visit_i64(*number),
            Value::Float(number) => visitor.visit_f64(*number),
            Value::Boolean(truth) => visitor.visit_bool(*truth),
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Table(entries) => visitor.visit_map(Table::new(entries)),
            Value::Invalid => Err(ConfigError::invalid_type(self.unexpected(), &visitor)),
        }
    }

    numbers! {
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
        deserialize_f32 deserialize_f64
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        match self.untyped_text() {
            Some("true") => visitor.visit_bool(true),
            Some("false") => visitor.visit_bool(false),
            Some(_) => Err(self.not_standing_for("true or false")),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, ConfigError> {
        if name == NODE_REQUEST {
            REQUESTED_NODE.set(Some(self.clone()));
        }
        visitor.visit_newtype_struct(self).map_err(|error| VISITOR_ERROR.take().unwrap_or(error))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        let mut list = List(self.as_list().iter());
        let value = visitor.visit_seq(&mut list)?;
        match list.0.next() {
            Some(extra) => Err(extra.location.error("the list has too many items")),
            None => Ok(value),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ConfigError> {
        // A derived struct would also accept a list of its fields.
        let Value::Table(entries) = &self.value else {
            return Err(ConfigError::invalid_type(self.unexpected(), &visitor));
        };
        if let Some(unknown) = entries.iter().find(|entry| !fields.contains(&entry.name())) {
            let error = ConfigError::unknown_field(unknown.name(), fields);
            return Err(error.or_at(&unknown.key.location));
        }
        visitor.visit_map(Table::new(entries))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ConfigError> {
        match &self.value {
            Value::String { text, .. } => visitor.visit_enum(text.into_deserializer()),
            Value::Table(entries) if entries.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(Table::new(entries)))
            }
            _ => Err(ConfigError::new(format!("expected one of: {}", variants.join(", ")))),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct tuple tuple_struct map identifier
    }
}

struct List<'a>(slice::Iter<'a, Node>);

impl<'de> SeqAccess<'de> for List<'_> {
    type Error = ConfigError;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, ConfigError> {
        self.0.next().map(|item| item.give(seed)).transpose()
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.0.len())
    }
}

struct Table<'a> {
    entries: slice::Iter<'a, Entry>,
    current: Option<&'a Entry>,
}

impl<'a> Table<'a> {
    fn new(entries: &'a [Entry]) -> Self {
        Self { entries: entries.iter(), current: None }
    }
}

impl<'de> MapAccess<'de> for Table<'_> {
    type Error = ConfigError;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, ConfigError> {
        self.current = self.entries.next();
        self.current.map(|entry| entry.key.give(seed)).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<S::Value, ConfigError> {
        let entry = self.current.take().ok_or_else(|| ConfigError::new("a value has no key"))?;
        entry.value.give(seed).map_err(|error| error.or_under(entry.name()))
    }
}
