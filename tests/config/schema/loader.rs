//! Walks the schema for what deriving cannot ensure: that each key has a doc comment, and that the
//! loader takes a type which `#[schemars(with)]` merely states.

use std::collections::HashSet;

use regex::Regex;
use serde_json::{Value, json};

use super::{Schema, entries, items, words};
use crate::support::*;

/// Enough for the loader to get as far as each table. A name that the user chooses is `a`.
const SURROUNDINGS: &str = r#"
    listeners = { address = "127.0.0.1:0" }
    upstreams.a = { endpoints = "http://127.0.0.1:1" }
    routes = { id = "a", match = { path = "/**" }, upstream = "a" }
"#;

/// The keys that lead to a value. For a list the loader takes one value, so there are no indexes.
#[derive(Clone, Default)]
struct Place {
    keys: Vec<String>,
    /// Within a filter entry: how many keys lead to the entry, and its `use`.
    filter: Option<(usize, String)>,
}

impl Place {
    fn under(&self, key: &str) -> Self {
        Self { keys: [&self.keys[..], &[key.into()]].concat(), ..self.clone() }
    }

    /// What `check` has against a file with `value` here.
    fn complaint(&self, value: Value) -> String {
        let mut config: Value = toml::from_str(SURROUNDINGS).unwrap();
        if self.keys.starts_with(&["discovery".into(), "eureka".into()]) {
            config["discovery"]["eureka"]["urls"] = "http://127.0.0.1:1".into();
        }
        if let Some((depth, name)) = &self.filter {
            at(&mut config, &self.keys[..*depth])["use"] = name.as_str().into();
        }
        *at(&mut config, &self.keys) = value;
        let folder = Folder::new();
        folder.write("gateway.toml", toml::to_string(&config).unwrap());
        folder.run(&["check"]).stderr
    }

    fn name(&self) -> String {
        let filter = self.filter.as_ref().map(|(_, name)| format!(" ({name})"));
        self.keys.join(".") + &filter.unwrap_or_default()
    }
}

fn at<'a>(config: &'a mut Value, keys: &[String]) -> &'a mut Value {
    keys.iter().fold(config, |table, key| {
        if !table.is_object() {
            *table = json!({});
        }
        &mut table[key]
    })
}

/// Each place with what the schema allows there. A key that tables share comes once.
fn places(schema: &Schema) -> Vec<(Place, &Value)> {
    let (mut found, mut seen) = (vec![(Place::default(), &schema.0)], HashSet::new());
    let mut next = 0;
    while let Some((place, table)) = found.get(next).cloned() {
        next += 1;
        let named = entries(&table["properties"]).map(|(key, value)| (key.as_str(), value));
        for (key, value) in named.chain([("a", &table["additionalProperties"])]) {
            if !value.is_object() || key == "use" || !seen.insert((key, value)) {
                continue;
            }
            let value = schema.resolved(value.get("else").unwrap_or(value));
            let choices = items(&value["anyOf"]).map(|choice| schema.resolved(choice));
            for choice in choices.chain([value]) {
                let mut place = place.under(key);
                if choice["properties"].get("use").is_some() {
                    let name = filter_of(choice).unwrap_or("strip-prefix");
                    place.filter = Some((place.keys.len(), name.into()));
                }
                found.push((place, choice));
            }
        }
    }
    found
}

fn filter_of(entry: &Value) -> Option<&str> {
    entry["properties"]["use"]["enum"][0].as_str()
}

#[track_caller]
fn assert_none(faults: impl Iterator<Item = String>) {
    let faults: Vec<_> = faults.collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_key_is_described() {
    let schema = Schema::printed();
    let tables = places(&schema);
    assert!(tables.len() > 300);

    assert_none(tables.iter().flat_map(|(place, table)| {
        // A built-in filter lists the gateway's keys as `true`.
        let keys = entries(&table["properties"]).filter(|(_, value)| value.is_object());
        let bare = keys.filter(|(_, value)| !value["description"].is_string());
        bare.map(|(key, _)| format!("{}: give its field a doc comment", place.under(key).name()))
    }));
}

#[test]
fn the_loader_takes_each_type_that_the_schema_allows() {
    let schema = Schema::printed();
    let wrong_type = Regex::new("expected .*, found |unknown (key|setting)").unwrap();

    let places = places(&schema);
    let kinds = places.iter().flat_map(|it| words(&it.1["type"]).map(move |kind| (it, kind)));

    assert_none(kinds.filter_map(|((place, allowed), kind)| {
        let sample = match kind {
            "string" if allowed["pattern"].is_string() => allowed["examples"].get(0)?.clone(),
            "string" => json!("a"),
            "integer" => json!(1),
            "number" => json!(0.5),
            "boolean" => json!(false),
            "array" => json!([]),
            "object" if allowed["properties"].is_null() => json!({}),
            // A table with keys of its own is tried key by key.
            _ => return None,
        };
        let said = place.complaint(sample);
        wrong_type.is_match(&said).then(|| format!("{}: {said}", place.name()))
    }));
}
