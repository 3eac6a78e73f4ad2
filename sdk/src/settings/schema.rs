//! The JSON Schema of a filter's settings, derived from their type.

use std::borrow::Cow;
use std::path::Path;
use std::{env, fs};

use gatewright_rules::units::{SIZE_UNITS, TIME_UNITS, pattern};
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::Value;

use super::{Duration, HeaderName, Secret, Size};
use crate::{Issuer, Store, Upstream};

const UPDATE: &str = "GATEWRIGHT_UPDATE_SCHEMA";

/// The JSON Schema of the settings `T`, with doc comments as descriptions, and with keys spelled
/// as in gateway.toml: `max-age` for the field `max_age`.
pub fn schema<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07().with(|it| it.inline_subschemas = true);
    let settings = settings.with_transform(RecursiveTransform(spell_keys_with_hyphens));
    settings.into_generator().into_root_schema_for::<T>().into()
}

/// For a test that keeps a file equal to [`schema`]. If the variable `GATEWRIGHT_UPDATE_SCHEMA` is
/// set, a file that differs is rewritten.
///
/// # Panics
///
/// If the file differs, and is not rewritten.
#[track_caller]
pub fn assert_schema<T: JsonSchema>(file: impl AsRef<Path>) {
    let (file, schema) = (file.as_ref(), schema::<T>());
    let kept = fs::read(file).ok().and_then(|bytes| serde_json::from_slice::<Value>(&bytes).ok());
    if kept.as_ref() == Some(&schema) {
        return;
    }
    let shown = file.display();
    assert!(env::var_os(UPDATE).is_some(), "{shown} is stale; run this test with {UPDATE}=1");
    if let Err(cause) = fs::write(file, format!("{schema}\n")) {
        panic!("cannot write {shown}: {cause}");
    }
}

fn spell_keys_with_hyphens(schema: &mut Schema) {
    if let Some(Value::Object(keys)) = schema.get_mut("properties") {
        let fields = std::mem::take(keys).into_iter();
        *keys = fields.map(|(field, value)| (field.replace('_', "-"), value)).collect();
    }
    if let Some(Value::Array(required)) = schema.get_mut("required") {
        for key in required {
            *key = key.as_str().unwrap_or_default().replace('_', "-").into();
        }
    }
}

fn quantity(units: &[(&str, u128)], example: &str) -> Schema {
    json_schema!({ "type": "string", "pattern": pattern(units), "examples": [example] })
}

macro_rules! schemas {
    ($($($type:ident),+ => $schema:expr;)+) => {$($(
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn schema_id() -> Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                $schema
            }
        }
    )+)+};
}

schemas! {
    Duration => quantity(&TIME_UNITS, "5s");
    Size => quantity(&SIZE_UNITS, "1MiB");
    HeaderName, Secret, Issuer, Store, Upstream => json_schema!({ "type": "string" });
}
