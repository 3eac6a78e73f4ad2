//! Filters in Go. Stock Go builds a core module for WASI preview 1, which is made a component here.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wit_component::{ComponentEncoder, StringEncoding};
use wit_parser::Resolve;

use super::{Language, manifest_of, tools};
use crate::config::file;
use crate::sandbox::manifest::Manifest;

/// The first with `go:wasmexport`.
const OLDEST_GO: (u32, u32) = (1, 24);
const GET_GO: &str = "install Go 1.24 or later";
const PROJECT: &str = "plugin.toml";

const TEMPLATES: &[(&str, &str)] = &[
    template!("go.mod", "go/go.mod.txt"),
    template!("plugin.toml" in "go"),
    template!("filter.go" in "go"),
    template!("README.md" in "go"),
    template!(".gitignore", "go/gitignore"),
    template!("sdk/abi.go" in "go"),
    template!("sdk/arena.go" in "go"),
    template!("sdk/arena_wasip1.go" in "go"),
    template!("sdk/errors.go" in "go"),
    template!("sdk/exchange.go" in "go"),
    template!("sdk/exports_wasip1.go" in "go"),
    template!("sdk/filter.go" in "go"),
    template!("sdk/go.mod" in "go"),
    template!("sdk/imports.go" in "go"),
    template!("sdk/imports.s" in "go"),
    template!("sdk/outbound.go" in "go"),
    template!("sdk/settings.go" in "go"),
    template!("sdk/state.go" in "go"),
    template!("sdk/telemetry.go" in "go"),
    template!("sdk/tokens.go" in "go"),
    template!("sdk/websocket.go" in "go"),
    tools::WIT,
];

pub(super) const LANGUAGE: Language = Language {
    name: "go",
    manifest: "go.mod",
    templates: TEMPLATES,
    sdk: None,
    unit_tests: None,
    caveat: |_| None,
    build,
    describe,
    path_dependencies,
    is_source,
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Project {
    name: Option<String>,
    version: Option<String>,
    description: Option<String>,
    needs: serde_json::Map<String, Value>,
    build_tags: Vec<String>,
}

fn project(folder: &Path) -> anyhow::Result<Project> {
    if !folder.join(PROJECT).exists() {
        return Ok(Project::default());
    }
    let text = file::read(&folder.join(PROJECT), file::MAX_DOCUMENT_BYTES).and_then(file::text)?;
    toml::from_str(&text).context("cannot read plugin.toml")
}

fn describe(folder: &Path) -> anyhow::Result<Manifest> {
    let Project { name, version, description, needs, .. } = project(folder)?;
    let package = json!({ "name": name, "version": version, "description": description });
    manifest_of(&package, &json!({ "needs": needs }), PROJECT)
}

/// Go keeps the modules that it downloads in its own cache, as for any build.
fn build(folder: &Path, _yes: bool) -> anyhow::Result<Vec<u8>> {
    let go @ (major, minor) = tools::version("go", "version", GET_GO)?;
    ensure!(go >= OLDEST_GO, "Go {major}.{minor} is too old; {GET_GO}");
    let mut command = Command::new("go");
    command.current_dir(folder).env("GOOS", "wasip1").env("GOARCH", "wasm");
    // The SDK calls the runtime's `sbrk`, which the linker allows only with this flag.
    command.args([
        "build",
        "-buildmode=c-shared",
        "-trimpath",
        "-buildvcs=false",
        "-ldflags=-checklinkname=0",
    ]);
    let tags = project(folder)?.build_tags;
    command.args((!tags.is_empty()).then(|| format!("-tags={}", tags.join(","))));
    eprintln!("Building with go");
    let module = tools::component_from(command.arg("-o"), "go could not build the filter")?;
    // The project's own copy is the one that its SDK was written for.
    let wit = fs::read_to_string(folder.join(tools::WIT.0)).unwrap_or_else(|_| tools::WIT.1.into());
    component(module, &wit).context("what go built is not a filter; its package main must import \"gatewright\", and call gatewright.Register")
}

fn component(mut module: Vec<u8>, wit: &str) -> anyhow::Result<Vec<u8>> {
    let mut resolve = Resolve::default();
    let package = resolve.push_str(tools::WIT.0, wit)?;
    let world = resolve.select_world(&[package], Some("full-plugin"))?;
    wit_component::embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8)?;
    ComponentEncoder::default()
        .module(&module)?
        .adapter(WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER)?
        .encode()
}

/// The modules that go.mod replaces with folders.
fn path_dependencies(folder: &Path) -> Vec<PathBuf> {
    let listed = Command::new("go").args(["mod", "edit", "-json"]).current_dir(folder).output();
    let module: Value =
        listed.ok().and_then(|it| serde_json::from_slice(&it.stdout).ok()).unwrap_or_default();
    let replacements = module["Replace"].as_array().into_iter().flatten();
    let folders = replacements.filter_map(|it| Some(folder.join(it["New"]["Path"].as_str()?)));
    folders.filter(|folder| folder.is_dir()).collect()
}

fn is_source(file: &Path) -> bool {
    file.extension().is_some_and(|extension| extension == "go")
        || ["go.mod", "go.sum", PROJECT].iter().any(|name| file.ends_with(name))
}
