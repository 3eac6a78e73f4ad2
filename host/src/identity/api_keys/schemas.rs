//! The fields that people give, as types for the admin API's OpenAPI document. Serde does not read
//! them, since its errors quote values: `fields.rs` does, and a test keeps the two in step.
#![expect(dead_code, reason = "only their schemas are used")]

use std::collections::BTreeMap;

use schemars::JsonSchema;

use super::record::{Moment, Previous, Record};

#[derive(JsonSchema)]
pub(crate) struct KeyTerms {
    /// Null for all.
    services: Option<Vec<String>>,
    /// A duration such as `90d`, a date, or an RFC 3339 time.
    expires: Option<String>,
    /// Such as `100/m`.
    rate: Option<String>,
    burst: Option<u64>,
    /// The name of a `[plans.NAME]`.
    plan: Option<String>,
    /// Null removes a name.
    metadata: Option<BTreeMap<String, Option<String>>>,
}

#[derive(JsonSchema)]
pub(crate) struct NewKey {
    name: String,
    #[schemars(extend("default" = true), default)]
    enabled: bool,
    #[schemars(extend("default" = true), default)]
    approved: bool,
    #[serde(flatten)]
    terms: KeyTerms,
}

/// Has either the `key` or its `sha256`.
#[derive(JsonSchema)]
struct KeyFileEntry {
    key: Option<String>,
    sha256: Option<String>,
    revoked: Option<bool>,
    created: Option<Moment>,
    previous: Option<Vec<Previous>>,
    #[serde(flatten)]
    fields: NewKey,
}

#[derive(JsonSchema)]
pub(crate) struct KeyFile {
    version: Option<u64>,
    keys: Vec<KeyFileEntry>,
}

/// Written in pieces by `ApiKeys::export`.
#[derive(JsonSchema)]
#[schemars(description = "All keys, in a form that can be imported.")]
pub(crate) struct KeyExport {
    version: u64,
    keys: Vec<Record>,
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::identity::api_keys::fields::{SETTINGS, SWITCHES};
    use crate::identity::api_keys::import::entry::FIELDS;

    fn assert_has<T: JsonSchema>(fields: &[&[&str]]) {
        let schema = schemars::schema_for!(T).to_value();
        let names = schema["properties"].as_object().unwrap().keys().map(String::as_str);
        assert_eq!(BTreeSet::from_iter(names), BTreeSet::from_iter(fields.concat()));
    }

    #[test]
    fn the_schemas_have_the_fields_that_are_accepted() {
        assert_has::<KeyTerms>(&[SETTINGS]);
        assert_has::<NewKey>(&[&["name"], SETTINGS, SWITCHES]);
        assert_has::<KeyFileEntry>(FIELDS);
    }
}
