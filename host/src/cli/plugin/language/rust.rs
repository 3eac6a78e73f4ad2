//! Filters in Rust, built by cargo.

use std::io::{IsTerminal, stderr, stdin};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::{Language, manifest_of};
use crate::cli::plugin::read_component;
use crate::sandbox::manifest::Manifest;

const TARGET: &str = "wasm32-wasip2";
const MANIFEST: &str = "Cargo.toml";
const TEMPLATES: [(&str, &str); 4] = [
    ("Cargo.toml", include_str!("../../../../templates/rust/manifest.toml")),
    ("src/lib.rs", include_str!("../../../../templates/rust/lib.rs")),
    ("README.md", include_str!("../../../../templates/rust/README.md")),
    (".gitignore", include_str!("../../../../templates/rust/gitignore")),
];

pub(super) const LANGUAGE: Language = Language {
    name: "rust",
    manifest: MANIFEST,
    templates: &TEMPLATES,
    sdk: Some(include_bytes!("../../../../bundled/sdk.tar")),
    unit_tests: Some("cargo test"),
    caveat,
    build,
    describe,
    path_dependencies,
    is_source,
};

/// The one of cargo's JSON messages that says what was built.
#[derive(Deserialize)]
struct Artifact {
    manifest_path: PathBuf,
    filenames: Vec<PathBuf>,
}

/// The project is a workspace of its own, which an outer one's `members = ["*"]` cannot take.
fn caveat(folder: &Path) -> Option<String> {
    let folder = folder.canonicalize().ok()?;
    let outer = folder.ancestors().skip(1).find(|it| it.join(MANIFEST).is_file())?;
    let mut load = Command::new("cargo");
    load.args(["metadata", "--no-deps", "--offline", "--format-version=1"]).current_dir(outer);
    let complaint = String::from_utf8(load.output().ok()?.stderr).ok()?;
    let member = folder.strip_prefix(outer).ok()?;
    complaint.contains("multiple workspace roots").then(|| {
        format!(
            "the `members` of the workspace in {} match this project, which is a workspace of \
             its own; add {member:?} to `exclude` there",
            outer.display()
        )
    })
}

fn build(folder: &Path, yes: bool) -> anyhow::Result<Vec<u8>> {
    require_target(folder, yes)?;
    let built = Command::new("cargo")
        .args(["build", "--release", "--target", TARGET])
        .arg("--message-format=json-render-diagnostics")
        // Whatever the profile says, function names stay: a backtrace is made of them.
        .args(["--config", "profile.release.strip='debuginfo'"])
        .current_dir(folder)
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo; install Rust with rustup")?;
    ensure!(built.status.success(), "cargo could not build the filter");
    let manifest = folder.join(MANIFEST).canonicalize()?;
    let component = built
        .stdout
        .split(|byte| *byte == b'\n')
        .filter_map(|message| serde_json::from_slice::<Artifact>(message).ok())
        .filter(|artifact| artifact.manifest_path.canonicalize().is_ok_and(|it| it == manifest))
        .flat_map(|artifact| artifact.filenames)
        .find(|file| file.extension().is_some_and(|extension| extension == "wasm"));
    read_component(&component.with_context(|| {
        format!(
            "{} gives no component; it must be a package with `crate-type = [\"cdylib\"]` \
             under [lib]",
            manifest.display()
        )
    })?)
}

/// The packages that `cargo metadata` lists with these flags.
fn packages(folder: &Path, flags: &[&str]) -> anyhow::Result<Vec<Value>> {
    let mut command = Command::new("cargo");
    let listed = command
        .args(["metadata", "--format-version=1"])
        .args(flags)
        .current_dir(folder)
        .output()?;
    ensure!(listed.status.success(), "cargo could not read {MANIFEST}");
    Ok(serde_json::from_value(serde_json::from_slice::<Value>(&listed.stdout)?["packages"].take())?)
}

fn folder_of(package: &Value) -> Option<PathBuf> {
    Path::new(package["manifest_path"].as_str()?).parent()?.canonicalize().ok()
}

fn describe(folder: &Path) -> anyhow::Result<Manifest> {
    let (folder, packages) = (folder.canonicalize()?, packages(folder, &["--no-deps"])?);
    let own = packages.iter().find(|package| folder_of(package).as_ref() == Some(&folder));
    let own = own.with_context(|| format!("{MANIFEST} has no [package]"))?;
    manifest_of(own, &own["metadata"]["gatewright"], "[package.metadata.gatewright] of Cargo.toml")
}

/// Asks each package for its own, which needs no registry.
fn path_dependencies(folder: &Path) -> Vec<PathBuf> {
    let (mut found, mut asked) = (Vec::from_iter(folder.canonicalize()), 0);
    while let Some(next) = found.get(asked).cloned() {
        let packages = packages(&next, &["--no-deps"]).unwrap_or_default();
        let own = packages.iter().filter(|package| folder_of(package).as_ref() == Some(&next));
        let dependencies = own.flat_map(|package| package["dependencies"].as_array()).flatten();
        for path in
            dependencies.filter_map(|it| Path::new(it["path"].as_str()?).canonicalize().ok())
        {
            if !found.contains(&path) {
                found.push(path);
            }
        }
        asked += 1;
    }
    found.into_iter().skip(1).collect()
}

fn is_source(file: &Path) -> bool {
    file.starts_with("src")
        || file.extension().is_some_and(|extension| extension == "rs")
        || ["Cargo.toml", "Cargo.lock"].iter().any(|name| file.ends_with(name))
}

/// Both commands run in the project, which may choose a toolchain of its own.
fn require_target(folder: &Path, yes: bool) -> anyhow::Result<()> {
    let libraries = Command::new(std::env::var_os("RUSTC").unwrap_or_else(|| "rustc".into()))
        .args(["--print", "target-libdir", "--target", TARGET])
        .current_dir(folder)
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run rustc; install Rust with rustup")?;
    ensure!(libraries.status.success(), "rustc cannot build for {TARGET}; try `rustup update`");
    if Path::new(String::from_utf8_lossy(&libraries.stdout).trim_end()).is_dir() {
        return Ok(());
    }
    let missing = format!("Rust's {TARGET} target is not installed");
    let command = format!("`rustup target add {TARGET}`");
    ensure!(
        yes || confirm(&format!("{missing}. Run {command}?")),
        "{missing}; run {command}, or build again with --yes"
    );
    let added = Command::new("rustup")
        .args(["target", "add", TARGET])
        .current_dir(folder)
        .status()
        .with_context(|| format!("{missing}, and rustup cannot be run to add it"))?;
    ensure!(added.success(), "{command} failed");
    Ok(())
}

/// With no terminal to ask on, the answer is no.
fn confirm(question: &str) -> bool {
    if !stdin().is_terminal() || !stderr().is_terminal() {
        return false;
    }
    eprint!("{question} [Y/n] ");
    let mut answer = String::new();
    stdin().read_line(&mut answer).is_ok_and(|bytes| bytes > 0)
        && matches!(answer.trim().to_lowercase().as_str(), "" | "y" | "yes")
}
