//! Every gateway.toml in the docs loads, once it has what an excerpt leaves to the reader.

use std::fs;
use std::path::PathBuf;

use toml::{Table, Value, toml};

use crate::support::*;

/// Folders whose pages are read, and not those below them.
const FOLDERS: [&str; 6] =
    ["", "docs", "docs/plugins", "deploy", "config/examples/shop", "examples/waf"];

fn blocks() -> Vec<(PathBuf, String)> {
    let files = FOLDERS.iter().flat_map(|folder| fs::read_dir(repository(folder)).unwrap());
    let pages = files.map(|file| file.unwrap().path());
    let in_page = |page: PathBuf| {
        code_blocks(&page, "toml").into_iter().map(move |block| (page.clone(), block))
    };
    pages.filter(|page| page.extension().is_some_and(|it| it == "md")).flat_map(in_page).collect()
}

/// Adds the keys that `table` lacks, at any depth.
fn fill(table: &mut Table, defaults: Table) {
    for (key, default) in defaults {
        match (table.entry(key).or_insert(default.clone()), default) {
            (Value::Table(table), Value::Table(defaults)) => fill(table, defaults),
            _ => continue,
        }
    }
}

pub(super) fn completed(text: &str, mut block: Table) -> Table {
    let mut route = toml! { id = "any" match = { path = "/any" } upstream = "http://127.0.0.1:1" };
    for key in ["filters", "upstream", "fallback"] {
        route.extend(block.remove_entry(key));
    }
    block.entry("routes").or_insert(vec![route].into());
    fill(&mut block, toml! { listeners = [{ address = "127.0.0.1:8080" }] });
    let shop =
        toml! { url = "https://login.test" clients = "a" client-id = "a" client-secret = "b" };
    fill(&mut block, toml! { issuers = {} upstreams = {} });
    block["issuers"].as_table_mut().unwrap().entry("shop").or_insert(shop.into());
    for name in ["orders", "accounts"] {
        let upstreams = block["upstreams"].as_table_mut().unwrap();
        upstreams.entry(name).or_insert(toml! { endpoints = "http://127.0.0.1:1" }.into());
    }
    if text.contains("tenant") {
        fill(&mut block, toml! { plugins = { tenant = { path = "tenant.wasm" } } });
        let plugin = block["plugins"]["tenant"].as_table_mut().unwrap();
        for source in ["url", "oci", "signed-by"] {
            plugin.remove(source);
        }
        plugin.insert("sha256".into(), sha256(guest("probe")).into());
        block.iter_mut().for_each(|(_, value)| drop_tenant_settings(value));
    }
    block
}

/// `probe` stands in for the reader's plugin, and has other settings.
fn drop_tenant_settings(value: &mut Value) {
    match value {
        Value::Table(entry) if entry.get("use").is_some_and(|it| it.as_str() == Some("tenant")) => {
            entry.retain(|key, _| key == "use");
        }
        Value::Table(table) => table.iter_mut().for_each(|(_, it)| drop_tenant_settings(it)),
        Value::Array(items) => items.iter_mut().for_each(drop_tenant_settings),
        _ => {}
    }
}

/// Writes each file that the block names.
fn provide_files(folder: &Folder, text: &str) {
    let (certificate, key) = Authority::new().issue(&["app.test"]);
    for name in text.split('"').filter(|word| !word.contains("://")) {
        match name.rsplit_once('.').map(|(_, extension)| extension) {
            Some("wasm") => folder.write(name, guest("probe")),
            Some("toml") => folder.write(&name.replace('*', "a"), "version = 1"),
            Some("pem" | "key") if name.contains("key") => folder.write(name, key.serialize_pem()),
            Some("pem") => folder.write(name, certificate.pem()),
            Some("htpasswd}") => folder.write("users.htpasswd", ""),
            Some("yaml}") => {
                folder.write("openapi.yaml", "openapi: 3.1.0\npaths: { /a: { get: {} } }")
            }
            Some("html}") => {
                folder.write(name.trim_start_matches("${file:").trim_end_matches('}'), "<p>")
            }
            None if name == "dist" => folder.write("dist/index.html", "<p>"),
            _ => {}
        }
    }
}

#[test]
fn every_toml_block_loads() {
    crate::policies::compile_large_plugins();
    let (blocks, mut refused) = (blocks(), Vec::new());
    assert!(blocks.len() > 40, "only {} were found", blocks.len());

    for (page, text) in blocks {
        let block: Table = text.parse().unwrap_or_else(|error| panic!("{page:?}: {error}"));
        // These are a plugin's test cases, which `plugin_commands::walkthrough` runs.
        if block.contains_key("cases") {
            continue;
        }
        let (folder, config) = (Folder::new(), completed(&text, block).to_string());
        folder.write("gateway.toml", &config);
        provide_files(&folder, &config);
        let mut check = folder.command(&["check", "--offline"]);
        for reference in text.split("${").skip(1).map(|rest| rest.split('}').next().unwrap()) {
            check.env(reference, "0123456789abcdef".repeat(2));
        }
        let outcome = Outcome::of(&mut check);
        if outcome.code != Some(0) {
            refused.push(format!("{}:\n{text}{}", page.display(), outcome.stderr));
        }
    }

    assert!(refused.is_empty(), "{}", refused.join("\n"));
}
