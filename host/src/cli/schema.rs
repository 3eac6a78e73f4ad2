//! `gatewright schema`: the schema of gateway.toml, joined with those of the built-in filters.

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::print;
use crate::config::schema::{self, CHAIN_KEYS};
use crate::filters;

/// In draft 7, which editors know best.
pub(super) fn run() -> Result<()> {
    let mut schema = schema::document();
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "gateway.toml".into();
    schema["definitions"] = filter_definitions()?;
    print(format_args!("{schema:#}"));
    Ok(())
}

/// `filter` checks the gateway's keys of any entry. If the entry uses a built-in filter, `use-NAME`
/// checks the rest.
fn filter_definitions() -> Result<Value> {
    let entry_keys = schema::filter_entry()["properties"].take();
    let (has_use, has_chain) = (json!({ "required": ["use"] }), json!({ "required": ["chain"] }));
    let chain_keys = Map::from_iter(CHAIN_KEYS.map(|key| (key.into(), true.into())));
    let chain =
        json!({ "type": ["object"], "properties": chain_keys, "additionalProperties": false });
    let mut rules = vec![json!({ "if": has_chain, "then": chain })];
    // Editors offer the keys that they find under `anyOf`, but not those under `then`.
    let mut kinds = vec![has_use, has_chain];
    let mut definitions = json!({});
    for (name, settings) in filters::settings_schemas()? {
        let mut filter = schema::for_editors(&settings);
        let keys = &mut filter["properties"];
        for (key, _) in entry_keys.as_object().into_iter().flatten().filter(|it| it.0 != "chain") {
            keys[key] = true.into();
        }
        keys["use"] = schema::described(json!({ "enum": [name] }), &settings);
        let is_used = json!({ "required": ["use"], "properties": { "use": keys["use"] } });
        let reference = json!({ "$ref": format!("#/definitions/use-{name}") });
        rules.push(json!({ "if": is_used, "then": reference }));
        kinds.push(reference);
        filter["required"] = json!(["use"]);
        definitions[format!("use-{name}")] = filter;
    }
    definitions["filter"] =
        json!({ "type": ["object"], "properties": entry_keys, "anyOf": kinds, "allOf": rules });
    Ok(definitions)
}
