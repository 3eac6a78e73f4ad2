//! What a schema says about types, which is needed to read a parameter's text as JSON.

use std::collections::BTreeMap;

use serde_json::{Number, Value};

use crate::dialect;
use crate::document::Node;

/// Schemas may contain themselves. No style of parameter defines anything this deep.
const MAX_DEPTH: usize = 3;

#[derive(Default)]
pub(crate) struct Shape {
    is_number: bool,
    is_boolean: bool,
    is_null: bool,
    is_string: bool,
    pub(crate) is_array: bool,
    pub(crate) is_object: bool,
    items: Option<Box<Self>>,
    pub(crate) properties: BTreeMap<String, Self>,
    other_properties: Option<Box<Self>>,
}

/// How a text is read that could be of several types.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reading {
    Typed,
    /// As a string wherever that is allowed.
    Textual,
}

impl Shape {
    pub(crate) fn of(schema: &Node) -> Self {
        let mut shape = Self::default();
        shape.add(schema, MAX_DEPTH);
        shape
    }

    fn add(&mut self, schema: &Node, depth: usize) {
        for part in dialect::parts(schema, &["allOf", "anyOf", "oneOf"]) {
            let listed = |key| match &part.value[key] {
                Value::Array(values) => values.as_slice(),
                Value::Null => &[],
                value => std::slice::from_ref(value),
            };
            let is = |kind: &str| listed("type").iter().any(|it| it == kind);
            let lists =
                |test: fn(&Value) -> bool| listed("enum").iter().chain(listed("const")).any(test);
            self.is_number |= is("number") || is("integer") || lists(Value::is_number);
            self.is_boolean |= is("boolean") || lists(Value::is_boolean);
            self.is_string |= is("string") || lists(Value::is_string);
            self.is_null |= is("null") || part.value["if"]["type"] == "null";
            self.is_array |= is("array");
            self.is_object |= is("object") || part.value.get("properties").is_some();
            let Some(depth) = depth.checked_sub(1) else { continue };
            // Where `nullable` has put the rest of the schema.
            part.get("else").inspect(|rest| self.add(rest, depth));
            for items in part.get("items").into_iter().chain(part.items("prefixItems")) {
                self.items.get_or_insert_default().add(&items, depth);
            }
            for (name, property) in part.entries("properties") {
                self.properties.entry(name.into()).or_default().add(&property, depth);
            }
            if let Some(others) = part.get("additionalProperties") {
                self.other_properties.get_or_insert_default().add(&others, depth);
            }
        }
    }

    pub(crate) fn may_be_scalar(&self) -> bool {
        self.is_number || self.is_boolean || self.is_string || !(self.is_array || self.is_object)
    }

    pub(crate) fn scalar(&self, text: &str, reading: Reading) -> Value {
        let typed = match text {
            _ if self.is_string && reading == Reading::Textual => None,
            "" | "null" if self.is_null && !self.is_string => Some(Value::Null),
            // Python's clients write `True`.
            "true" | "True" if self.is_boolean => Some(true.into()),
            "false" | "False" if self.is_boolean => Some(false.into()),
            _ if self.is_number => number(text).map(Value::Number),
            _ => None,
        };
        typed.unwrap_or_else(|| text.into())
    }

    pub(crate) fn array<'a>(
        &self,
        texts: impl Iterator<Item = &'a str>,
        reading: Reading,
    ) -> Value {
        texts.map(|text| read(self.items(), text, reading)).collect()
    }

    pub(crate) fn items(&self) -> Option<&Self> {
        self.items.as_deref()
    }

    pub(crate) fn property(&self, name: &str) -> Option<&Self> {
        self.properties.get(name).or(self.other_properties.as_deref())
    }
}

/// Without a shape, a text is a string.
pub(crate) fn read(shape: Option<&Shape>, text: &str, reading: Reading) -> Value {
    shape.map_or_else(|| text.into(), |shape| shape.scalar(text, reading))
}

fn number(text: &str) -> Option<Number> {
    let whole = text.parse::<i128>().ok().and_then(Number::from_i128);
    whole.or_else(|| Number::from_f64(text.parse().ok()?))
}
