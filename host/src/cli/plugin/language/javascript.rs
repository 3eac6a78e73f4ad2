//! Filters in JavaScript and TypeScript, built by componentize-js and jco.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use serde_json::Value;

use super::{Language, manifest_of, tools};
use crate::config::file;
use crate::sandbox::manifest::Manifest;

const OLDEST_NODE: (u32, u32) = (20, 19);
const GET_NODE: &str = "install Node.js 20.19 or later, with npm";
const MANIFEST: &str = "package.json";

/// The two languages differ only in the filter's source. The helpers' types are in their comments.
const fn templates(filter: (&'static str, &'static str)) -> [(&'static str, &'static str); 10] {
    [
        filter,
        template!("package.json", "js/package.json"),
        template!("build.js", "js/build.js"),
        template!("tsconfig.json", "js/tsconfig.json"),
        template!("eslint.config.js", "js/eslint.config.js"),
        template!("src/gatewright.js", "js/src/gatewright.js"),
        template!("src/hooks.js", "js/src/hooks.js"),
        template!("README.md", "js/README.md"),
        template!(".gitignore", "js/gitignore"),
        tools::WIT,
    ]
}

pub(super) const TYPESCRIPT: Language = Language {
    name: "ts",
    templates: &templates(template!("src/filter.ts", "ts/filter.ts")),
    ..LANGUAGE
};

pub(super) const LANGUAGE: Language = Language {
    name: "js",
    manifest: MANIFEST,
    templates: &templates(template!("src/filter.js", "js/src/filter.js")),
    sdk: None,
    unit_tests: None,
    caveat: |_| None,
    build,
    describe,
    path_dependencies,
    is_source,
};

/// Nothing is installed outside the project, so nothing needs consent.
fn build(folder: &Path, _yes: bool) -> anyhow::Result<Vec<u8>> {
    tools::require_project(folder, "build.js", "js")?;
    let node @ (major, minor) = tools::version("node", "--version", GET_NODE)?;
    ensure!(node >= OLDEST_NODE, "Node.js {major}.{minor} is too old; {GET_NODE}");
    let inputs = [MANIFEST, "package-lock.json"];
    tools::when_changed(folder, &inputs, "node_modules", || install(folder))?;
    eprintln!("Building with componentize-js");
    tools::component_from(
        Command::new("node").arg("build.js").current_dir(folder),
        "the filter could not be built",
    )
}

fn package(folder: &Path) -> anyhow::Result<Value> {
    let text = file::read(&folder.join(MANIFEST), file::MAX_DOCUMENT_BYTES).and_then(file::text)?;
    serde_json::from_str(&text).context("cannot read package.json")
}

fn describe(folder: &Path) -> anyhow::Result<Manifest> {
    let package = package(folder)?;
    manifest_of(&package, &package["gatewright"], "\"gatewright\" of package.json")
}

fn path_dependencies(folder: &Path) -> Vec<PathBuf> {
    let package = package(folder).unwrap_or_default();
    let sources = package["dependencies"].as_object().into_iter().flatten();
    sources
        .filter_map(|(_, source)| Some(folder.join(source.as_str()?.strip_prefix("file:")?)))
        .collect()
}

fn is_source(file: &Path) -> bool {
    file.starts_with("src")
        || file.starts_with("wit")
        || file.extension().is_some_and(|extension| extension == "js" || extension == "mjs")
        || file == Path::new(MANIFEST)
}

fn install(folder: &Path) -> anyhow::Result<()> {
    tools::version("npm", "--version", GET_NODE)?;
    eprintln!("Installing the packages of package.json into node_modules");
    let mut npm = Command::new("npm");
    // NODE_ENV=production would leave the build tools out.
    npm.args(["install", "--include=dev", "--no-audit", "--no-fund", "--loglevel=error"]);
    // The lock file then works with whichever registry or mirror the next machine uses.
    npm.arg("--omit-lockfile-registry-resolved").current_dir(folder);
    tools::run(&mut npm, "npm could not install the packages of package.json")
}
