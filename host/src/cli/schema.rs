//! `gatewright schema`: the schema of gateway.toml, joined with those of the built-in filters and
//! of the file's plugins.

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::config_file::ConfigFile;
use super::{DEFAULT_FILE, print};
use crate::config::schema::{self, CHAIN_KEYS};
use crate::filters;
use crate::sandbox::Code;
use crate::sandbox::manifest::Manifest;

/// In draft 7, which editors know best.
pub(super) async fn run(file: &ConfigFile) -> Result<()> {
    let mut schema = schema::document();
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "gateway.toml".into();
    schema["definitions"] = filter_definitions(plugin_schemas(file).await)?;
    print(format_args!("{schema:#}"));
    Ok(())
}

/// The schemas that the file's plugins have embedded. The rest of the file may be unfinished, and a
/// plugin may not be built yet.
async fn plugin_schemas(file: &ConfigFile) -> Vec<(String, Option<Value>)> {
    let warn = |cause: String| eprintln!("warning: a plugin's settings are left out: {cause}");
    if file.path.as_os_str() == DEFAULT_FILE && !file.path.exists() {
        return Vec::new();
    }
    let draft = file.exactly(false).await.map_err(|error| warn(format!("{error:#}")));
    let plugins = draft.iter().flat_map(|(draft, _)| &draft.config.plugins);
    let schemas = plugins.filter_map(|plugin| {
        let path = plugin.path.as_ref()?;
        let component = Code::read(path).map_err(|error| error.to_string());
        let manifest = component.and_then(|bytes| Ok(Manifest::split(&bytes)?.1));
        let manifest =
            manifest.map_err(|cause| warn(format!("{path}: {cause}"))).unwrap_or_default();
        let schema =
            manifest.settings.filter(|it| it["properties"].is_object()).map(|mut schema| {
                remove_references(&mut schema);
                if let Some(description) = manifest.description {
                    schema["description"] = description.into();
                }
                schema
            });
        Some((plugin.name.value.clone(), schema))
    });
    schemas.collect()
}

/// They would lead nowhere in the joined schema, or have an editor fetch a plugin's URL.
fn remove_references(schema: &mut Value) {
    match schema {
        Value::Object(keywords) => {
            keywords.remove("$ref");
            keywords.values_mut().for_each(remove_references);
        }
        Value::Array(items) => items.iter_mut().for_each(remove_references),
        _ => {}
    }
}

/// `filter` checks the gateway's keys of any entry. If the entry uses a filter with a schema, `use-NAME`
/// checks the rest.
fn filter_definitions(plugins: Vec<(String, Option<Value>)>) -> Result<Value> {
    let entry_keys = schema::filter_entry()["properties"].take();
    let (has_use, has_chain) = (json!({ "required": ["use"] }), json!({ "required": ["chain"] }));
    let chain_keys = Map::from_iter(CHAIN_KEYS.map(|key| (key.into(), true.into())));
    let chain =
        json!({ "type": ["object"], "properties": chain_keys, "additionalProperties": false });
    let mut rules = vec![json!({ "if": has_chain, "then": chain })];
    // Editors offer the keys that they find under `anyOf`, but not those under `then`.
    let mut kinds = vec![has_use, has_chain];
    let mut definitions = json!({});
    let mut built_in = filters::settings_schemas()?;
    built_in.retain(|(name, _)| plugins.iter().all(|(replacing, _)| replacing != name));
    let plugins =
        plugins.iter().filter_map(|(name, schema)| Some((name.as_str(), schema.clone()?)));
    for (name, settings) in plugins.chain(built_in.into_iter().map(|(name, it)| (name as &str, it)))
    {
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
