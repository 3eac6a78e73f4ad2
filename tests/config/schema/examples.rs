//! What the schema makes of configurations.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::Schema;
use crate::support::*;

/// Top-level keys by which the docs' other TOML is known: manifests, and a plugin's test cases.
const FOREIGN: [&str; 4] = ["package", "dependencies", "cases", "case"];

/// As an editor sees it, to which a time is a string.
fn parse(text: &str) -> Option<Value> {
    fn convert(value: toml::Value) -> Value {
        match value {
            toml::Value::Table(table) => table.into_iter().map(|(k, v)| (k, convert(v))).collect(),
            toml::Value::Array(items) => items.into_iter().map(convert).collect(),
            toml::Value::Datetime(time) => time.to_string().into(),
            scalar => serde_json::to_value(scalar).unwrap(),
        }
    }
    Some(convert(toml::Value::Table(text.parse().ok()?)))
}

fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| match path.is_dir() {
        true => files(&path, extension),
        false => vec![path],
    });
    found.filter(|path| path.extension().is_some_and(|it| it == extension)).collect()
}

#[test]
fn the_projects_configurations_are_valid() {
    let schema = Schema::printed();
    let folders = [
        "config",
        "sdk/examples",
        "host/templates",
        "tests/guests",
        "xtask/bench",
        "xtask/interop",
    ];
    let mut count = 0;

    for file in folders.iter().flat_map(|folder| files(&repository(folder), "toml")) {
        let config = parse(&fs::read_to_string(&file).unwrap());
        if let Some(config) = config.filter(|it| it.get("routes").is_some()) {
            assert!(schema.allows(&schema.0, &config), "{}", file.display());
            count += 1;
        }
    }

    assert!(count > 10, "only {count} were found");
}

#[test]
fn the_docs_examples_are_valid() {
    let schema = Schema::printed();
    let pages = ["docs", "plugins", "sdk"].map(|folder| files(&repository(folder), "md"));
    // An excerpt may show the keys of one of these, without its heading.
    let tables = ["/properties/routes", "/properties/upstreams/additionalProperties"];
    let tables = tables.map(|pointer| schema.0.pointer(pointer).unwrap());
    let (mut count, mut refused) = (0, Vec::new());

    for page in pages.concat().into_iter().chain([repository("README.md")]) {
        for text in code_blocks(&page, "toml") {
            let Some(example) = parse(&text) else { continue };
            let is_foreign = FOREIGN.iter().any(|key| example.get(key).is_some());
            let mut places = tables.into_iter().chain([&schema.0]);
            if !is_foreign && !places.any(|place| schema.allows(place, &example)) {
                refused.push(format!("{}:\n{text}", page.display()));
            }
            count += 1;
        }
    }

    assert!(refused.is_empty() && count > 30, "of {count}:\n{}", refused.join("\n"));
}

#[test]
fn the_files_conventions_are_allowed_and_slips_are_not() {
    let schema = Schema::printed();

    for (is_valid, text) in [
        (true, "server = { workers = '${N:-4}', watch = '${WATCH}', drain-delay = '${S}s' }"),
        (true, "server.trusted-proxies = '10.0.0.0/8'"),
        (true, "routes.match.after = 2030-01-02T03:04:05Z"),
        (true, "routes.filters = { use = 'tenant', anything = [1, 'a'] }"),
        (true, "routes.filters = { use = 'rate-limit', burst = '${BURST}' }"),
        (true, "routes.filters = { use = 'api-key', manager.cache-yes = '${TTL}' }"),
        (true, "upstreams.a = { retry = false, breaker.window = '30s', balance = '${RULE}' }"),
        (false, "routes.filters = { use = 'api-key', manager.cache-yes = '5' }"),
        (false, "upstreams.a.retry.retrys = 1"),
        (false, "defaults.upstream.endpoints = 'http://a'"),
        (false, "server.wokers = 4"),
        (false, "server.workers = 'four'"),
        (false, "server.drain-delay = '5'"),
        (false, "log.level = 'loud'"),
        (false, "routes.filters = { use = 'rate-limit', brust = 10 }"),
        (false, "routes.filters = { use = 'tenant', on-error = 'ignore' }"),
        (false, "routes.filters = { chain = 'a', id = 'b' }"),
        (false, "routes.filters = { parts = 1 }"),
    ] {
        assert_eq!(schema.allows(&schema.0, &parse(text).unwrap()), is_valid, "{text}");
    }
}
