//! The JSON Schema of gateway.toml's tables, derived from the types that they are read into.
//!
//! schemars describes a type as plain serde would read it, with each field's doc comment as its
//! description. [`for_editors`] then adds what the file's deserializer does for every type: it
//! refuses unknown keys, takes one value for a list, and takes a variable for any value.

use std::marker::PhantomData;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

pub(crate) use super::filter::CHAIN_KEYS;

/// Matches a string that holds a variable.
const VARIABLE: &str = r"\$\{[^}]+\}";

/// A type's `JsonSchema::json_schema`.
pub(crate) type Describe = fn(&mut SchemaGenerator) -> Schema;

/// Gives a schema to a type that is not read field by field: `schema_from!(TYPE, FUNCTION)`, and
/// then the type's generic parameters, if it has any.
macro_rules! schema_from {
    ($type:ty, $describe:expr $(, $($generics:tt)+)?) => {
        impl$(<$($generics)+>)? schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                let describe: $crate::config::schema::Describe = $describe;
                describe(generator)
            }
        }
    };
}
pub(crate) use schema_from;

/// As `schema_from!`, for an adapter: a type to name in `#[serde(with)]`, so that one attribute
/// gives a plain field both its check and its schema.
macro_rules! adapter_schema {
    ($type:ty, $describe:expr $(, $($generics:tt)+)?) => {
        $crate::config::schema::schema_from!($type, $describe $(, $($generics)+)?);

        impl$(<$($generics)+>)? $type {
            /// schemars writes a field's default with this. Ours are stated in the descriptions.
            pub(crate) fn serialize<V, S: serde::Serializer>(_: &V, to: S) -> Result<S::Ok, S::Error> {
                to.serialize_none()
            }
        }
    };
}
pub(super) use adapter_schema;

/// For `#[schemars(with)]`: a value that may be written in two ways, each of another TOML type.
pub(crate) struct Either<A, B>(PhantomData<(A, B)>);

schema_from!(
    Either<A, B>,
    |it| json_schema!({ "anyOf": [A::json_schema(it), B::json_schema(it)] }),
    A: JsonSchema, B: JsonSchema
);

/// The whole file. Its filter entries refer to `#/definitions/filter`, which the caller adds.
pub(crate) fn document() -> Value {
    for_editors(&derived(super::document::Document::json_schema))
}

/// The keys that the gateway itself reads in a filter entry.
pub(crate) fn filter_entry() -> Value {
    for_editors(&derived(super::filter::EntryTable::json_schema))
}

/// A type's schema as schemars writes it, with no references to others.
pub(crate) fn derived(describe: Describe) -> Value {
    let settings = SchemaSettings::draft07().with(|it| it.inline_subschemas = true);
    describe(&mut settings.into_generator()).into()
}

/// Adds the file's conventions to a derived schema.
///
/// No key is required, since a table may be completed by another file or by defaults.
pub(crate) fn for_editors(derived: &Value) -> Value {
    let mut schema = without_choices(derived);
    if let Some(Value::Object(keys)) = schema.get_mut("properties") {
        for key in keys.values_mut() {
            *key = described(for_editors(key), key);
        }
        schema["additionalProperties"] = false.into();
    } else if let Some(values) = schema.get_mut("additionalProperties") {
        *values = for_editors(values);
    }
    if let Some(Value::String(pattern)) = schema.get_mut("pattern") {
        *pattern = format!("{pattern}|{VARIABLE}");
    }
    if let Some(words) = schema.get("enum") {
        return json!({ "anyOf": [{ "enum": words }, { "type": ["string"], "pattern": VARIABLE }] });
    }
    if let Some(item) = schema.get("items").map(for_editors) {
        schema["items"] = item.clone();
        if item.get("$ref").is_some() {
            return json!({ "items": item, "if": { "type": ["array"] }, "else": item });
        } else if item.get("type").is_none() {
            return json!({ "anyOf": [item, schema] });
        }
        schema = merge(schema, item);
    }
    let allows = |kind: &str| list(&schema["type"]).contains(&kind.into());
    if ["integer", "number", "boolean"].into_iter().any(allows) && !allows("string") {
        return merge(schema, json!({ "type": ["string"], "pattern": VARIABLE }));
    }
    schema
}

/// Gives `schema` the doc comment that `derived` holds, on one line.
pub(crate) fn described(mut schema: Value, derived: &Value) -> Value {
    if let Some(text) = derived["description"].as_str() {
        schema["description"] = text.replace('\n', " ").into();
    }
    schema
}

/// Folds `anyOf` and `oneOf` into one schema, whose keywords each concern one type. An editor would
/// mark all of a table under `anyOf` for one mistake inside. TOML has no null, so that is left out.
fn without_choices(derived: &Value) -> Value {
    let mut schema = json!({});
    for keyword in ["$ref", "properties", "additionalProperties", "items", "pattern", "examples"] {
        if let Some(value) = derived.get(keyword) {
            schema[keyword] = value.clone();
        }
    }
    for (from, to, null) in [
        ("type", "type", json!("null")),
        ("enum", "enum", json!(null)),
        ("const", "enum", json!(null)),
    ] {
        for value in list(&derived[from]).iter().filter(|value| **value != null) {
            schema = merge(schema, json!({ to: [value] }));
        }
    }
    let choices = list(&derived["anyOf"]).iter().chain(list(&derived["oneOf"]));
    choices.map(without_choices).fold(schema, merge)
}

/// Joins the types, words and keys of both. Of any other keyword that both have, `a`'s holds.
fn merge(mut a: Value, b: Value) -> Value {
    for (keyword, theirs) in b.as_object().into_iter().flatten() {
        match (&mut a[keyword], theirs.clone()) {
            (Value::Array(ours), Value::Array(mut theirs)) => {
                theirs.retain(|value| !ours.contains(value));
                ours.extend(theirs);
            }
            (Value::Object(ours), Value::Object(theirs)) if keyword == "properties" => {
                ours.extend(theirs);
            }
            (ours @ Value::Null, theirs) => *ours = theirs,
            _ => {}
        }
    }
    a
}

fn list(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(items) => items,
        one => std::slice::from_ref(one),
    }
}
