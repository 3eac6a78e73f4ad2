//! All the schemas that requests are checked against, as one validator.
//!
//! Each is a property of one root schema, named by its number. What operations share is thus compiled
//! once, however many refer to it.

use std::collections::HashMap;

use jsonschema::error::ValidationErrorKind as Kind;
use jsonschema::{Draft, OpenApi, Registry, ValidationError, Validator};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Number, Value, json};

use crate::document::Node;

const URI: &str = "urn:openapi";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'~');

#[derive(Clone, Copy)]
pub(crate) struct SchemaId(usize);

/// The schemas that are wanted, by their pointers.
#[derive(Default)]
pub(crate) struct Wanted(HashMap<String, SchemaId>);

pub(crate) struct Schemas(Validator);

/// Where in a value it is wrong, and how. It never quotes the value.
pub(crate) struct Mismatch {
    /// Such as `.pets[0].name`.
    pub(crate) field: String,
    pub(crate) why: String,
}

impl Wanted {
    pub(crate) fn add(&mut self, schema: &Node) -> SchemaId {
        let next = SchemaId(self.0.len());
        *self.0.entry(schema.pointer.clone()).or_insert(next)
    }

    pub(crate) fn compile(self, document: &Value) -> Result<Schemas, String> {
        let registry = Registry::new().add(URI, OpenApi::document(document));
        let registry = registry.and_then(|it| it.prepare()).map_err(|cause| {
            format!("a $ref cannot be followed, and nothing is fetched; bundle the files into one: {cause}")
        })?;
        let property = |(pointer, SchemaId(number)): (String, SchemaId)| {
            let reference = format!("{URI}#{}", utf8_percent_encode(&pointer, ESCAPED));
            (number.to_string(), json!({ "$ref": reference }))
        };
        let root = json!({
            "properties": Map::from_iter(self.0.into_iter().map(property)),
            // With this, the validator looks up the value's one name, and does not try all of its own.
            "additionalProperties": false,
        });
        let fits_32_bits =
            |it: &Number| it.as_f64().is_some_and(|it| it as i32 as f64 == it.trunc());
        let fits_64_bits = |it: &Number| {
            it.is_i64() || it.is_f64() && it.as_f64().is_some_and(|it| it.abs() < i64::MAX as f64)
        };
        let options = jsonschema::options()
            .with_draft(Draft::Draft202012)
            .with_registry(&registry)
            .with_number_format("int32", fits_32_bits)
            .with_number_format("int64", fits_64_bits)
            .should_validate_formats(true);
        let compiled = options.build(&root).map_err(|cause| {
            format!("a schema cannot be used, at {}: {cause}", cause.schema_path())
        });
        compiled.map(Schemas)
    }
}

impl Schemas {
    pub(crate) fn check(&self, SchemaId(number): SchemaId, value: Value) -> Result<(), Mismatch> {
        let named = Map::from_iter([(number.to_string(), value)]).into();
        if self.0.is_valid(&named) {
            return Ok(());
        }
        self.0.validate(&named).map_err(|error| describe(deepest(&error)))
    }
}

/// Of alternatives that all fail, the one that gets furthest into the value was most likely meant.
fn deepest<'a>(error: &'a ValidationError<'a>) -> &'a ValidationError<'a> {
    let depth = |it: &ValidationError| {
        let names_a_field =
            matches!(it.kind(), Kind::Required { .. } | Kind::AdditionalProperties { .. });
        it.instance_path().iter().count() + usize::from(names_a_field)
    };
    let (Kind::AnyOf { context } | Kind::OneOfNotValid { context }) = error.kind() else {
        return error;
    };
    let inner = context.iter().flatten().map(deepest).rev().max_by_key(|it| depth(it));
    inner.filter(|it| depth(it) > depth(error)).unwrap_or(error)
}

fn describe(error: &ValidationError) -> Mismatch {
    let step = |step: String| match step.parse::<usize>() {
        Ok(index) => format!("[{index}]"),
        Err(_) => format!(".{step}"),
    };
    let steps = error.instance_path().iter().skip(1);
    let field = String::from_iter(steps.map(|it| step(it.to_string())));
    let (last, why) = match error.kind() {
        Kind::Required { property } => (property.as_str(), "it is missing".into()),
        Kind::AdditionalProperties { unexpected } | Kind::UnevaluatedProperties { unexpected } => {
            (unexpected.first().map(String::as_str), "it is not allowed".into())
        }
        _ => (None, error.masked_with("the value").to_string()),
    };
    Mismatch { field: last.map_or_else(|| field.clone(), |last| format!("{field}.{last}")), why }
}
