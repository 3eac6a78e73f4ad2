//! Rewrites a document's schemas to plain JSON Schema 2020-12, as it applies to requests.

use std::collections::HashSet;

use jsonschema::OpenApi;
use serde_json::{Map, Value, json};

use crate::document::{self, Node};
use crate::pattern;

const IN_PLACE: [&str; 3] = ["allOf", "anyOf", "oneOf"];
const ONE_SCHEMA: [&str; 10] = [
    "items",
    "additionalProperties",
    "not",
    "if",
    "then",
    "else",
    "contains",
    "propertyNames",
    "unevaluatedItems",
    "unevaluatedProperties",
];
const NAMED_SCHEMAS: [&str; 5] =
    ["properties", "patternProperties", "dependentSchemas", "$defs", "definitions"];

/// A schema's pointer, and those of its `required` properties that only responses have.
type Found = (String, Vec<String>);

pub(crate) fn rewrite(document: &mut Value) -> Result<(), String> {
    let is_3_0 = document::version(document) == "3.0";
    let (root, mut found) = (Node::root(document), Vec::new());
    for (pointer, _) in OpenApi::document(&*document).schema_objects() {
        root.at(pointer).map_or(Ok(()), |schema| collect(&schema, &schema, is_3_0, &mut found))?;
    }
    // Inner schemas come first, since an edit may move them.
    for (pointer, read_only) in found {
        let Some(Value::Object(schema)) = document.pointer_mut(&pointer) else { continue };
        match schema.get_mut("required") {
            Some(Value::Array(names)) => {
                names.retain(|name| !read_only.iter().any(|it| name == it))
            }
            // Many documents have `required: true` on a property, where it means nothing.
            _ => _ = schema.remove("required"),
        }
        // The discriminator picks one alternative, so it does no harm if others match too.
        if schema.contains_key("discriminator") && !schema.contains_key("anyOf") {
            let alternatives = schema.remove("oneOf");
            schema.extend(alternatives.map(|it| ("anyOf".into(), it)));
        }
        modernize(schema);
        let is_nullable = schema.remove("nullable") == Some(true.into());
        if is_3_0 && schema.contains_key("$ref") {
            schema.retain(|key, _| key == "$ref");
        }
        // 3.1 has dropped the keyword, but its documents still use it.
        if is_nullable {
            allow_null(schema);
        }
    }
    Ok(())
}

/// `whole` is the outermost schema that describes the same value.
fn collect(
    schema: &Node,
    whole: &Node,
    is_3_0: bool,
    found: &mut Vec<Found>,
) -> Result<(), String> {
    // In 3.1 a reference may also name an `$id` or an `$anchor`, which the validator finds.
    if let Some(reference) =
        schema.text("$ref").filter(|it| is_3_0 || it.starts_with("#/components/"))
        && schema.target().is_none()
    {
        return Err(document::unresolved(&schema.pointer, reference));
    }
    for part in IN_PLACE.iter().flat_map(|key| schema.items(key)) {
        collect(&part, whole, is_3_0, found)?;
    }
    let named = NAMED_SCHEMAS.iter().flat_map(|key| schema.entries(key)).map(|(_, it)| it);
    let single = ONE_SCHEMA.iter().filter_map(|key| schema.get(key));
    for inner in named.chain(single).chain(schema.items("prefixItems")) {
        collect(&inner, &inner, is_3_0, found)?;
    }
    let required = schema.value["required"].as_array().into_iter().flatten();
    let mut read_only = Vec::from_iter(required.filter_map(Value::as_str).map(String::from));
    if !read_only.is_empty() {
        let parts = [parts(schema, &["allOf"]), parts(whole, &["allOf"])].concat();
        read_only.retain(|name| parts.iter().any(|part| has_read_only(part, name)));
    }
    found.push((schema.pointer.clone(), read_only));
    Ok(())
}

fn has_read_only(schema: &Node, name: &str) -> bool {
    let property = schema.get("properties").and_then(|all| all.get(name));
    property.is_some_and(|it| parts(&it, &["allOf"]).iter().any(|part| part.is_set("readOnly")))
}

/// The schema, and those that it is made of through `$ref` and these keywords.
pub(crate) fn parts<'a>(schema: &Node<'a>, keywords: &[&str]) -> Vec<Node<'a>> {
    let (mut parts, mut waiting, mut seen) = (Vec::new(), vec![schema.clone()], HashSet::new());
    while let Some(part) = waiting.pop() {
        if seen.insert(std::ptr::from_ref(part.value)) {
            waiting.extend(keywords.iter().flat_map(|key| part.items(key)).chain(part.target()));
            parts.push(part);
        }
    }
    parts
}

/// From the forms of earlier drafts, which have no other meaning in this one.
fn modernize(schema: &mut Map<String, Value>) {
    schema.remove("$schema");
    for (exclusive, bound) in [("exclusiveMinimum", "minimum"), ("exclusiveMaximum", "maximum")] {
        if let Some(is_exclusive) = schema.get(exclusive).and_then(Value::as_bool) {
            schema.remove(exclusive);
            let bound = is_exclusive.then(|| schema.remove(bound)).flatten();
            schema.extend(bound.map(|it| (exclusive.into(), it)));
        }
    }
    if schema.get("items").is_some_and(Value::is_array) {
        for (old, new) in [("items", "prefixItems"), ("additionalItems", "items")] {
            let value = schema.remove(old);
            schema.extend(value.map(|it| (new.into(), it)));
        }
    }
    if let Some(Value::String(written)) = schema.get_mut("pattern") {
        *written = pattern::escape_literals(written);
    }
}

fn allow_null(schema: &mut Map<String, Value>) {
    if let Some(kind @ Value::String(_)) = schema.get_mut("type") {
        *kind = json!([kind, "null"]);
    }
    // Generators write `nullable` beside these and mean that null passes, whatever they say.
    let keywords = IN_PLACE.into_iter().chain(["$ref", "enum"]);
    let others = Map::from_iter(keywords.filter_map(|key| schema.remove_entry(key)));
    if schema.contains_key("if") {
        schema.extend(others);
    } else if !others.is_empty() {
        schema.insert("if".into(), json!({ "type": "null" }));
        schema.insert("else".into(), others.into());
    }
}
