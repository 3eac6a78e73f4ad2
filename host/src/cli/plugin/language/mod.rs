//! What the commands need to know of each language that a filter can be written in.

/// A new project's file, and its content: the file of that name in a folder of `host/templates`, or
/// another one there.
macro_rules! template {
    ($path:literal in $folder:literal) => {
        template!($path, concat!($folder, "/", $path))
    };
    ($path:literal, $source:expr) => {
        ($path, include_str!(concat!("../../../../templates/", $source)))
    };
}

mod go;
mod javascript;
mod python;
mod rust;
mod tools;

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use serde_json::{Value, json};

use crate::sandbox::manifest::Manifest;

pub(super) static RUST: &Language = &rust::LANGUAGE;
pub(super) static ALL: &[Language] =
    &[rust::LANGUAGE, go::LANGUAGE, javascript::LANGUAGE, javascript::TYPESCRIPT, python::LANGUAGE];

pub(super) struct Language {
    /// As `--lang` takes it.
    pub(super) name: &'static str,
    /// The file by which a folder is known to be a project in this language.
    manifest: &'static str,
    /// A new project, but for the gateway.toml and cases.toml that all languages share. Its filter
    /// must do what those two expect. `{{name}}` stands for its name, like `[a-z][a-z0-9-]*`.
    pub(super) templates: &'static [(&'static str, &'static str)],
    /// A tar archive to unpack into a new project's `sdk` folder.
    pub(super) sdk: Option<&'static [u8]>,
    /// The command that runs a new project's unit tests, if it has any.
    pub(super) unit_tests: Option<&'static str>,
    /// What the user should know about a project that was just written.
    pub(super) caveat: fn(&Path) -> Option<String>,
    /// Builds the project, with the tools' own output on stderr, and gives the component's bytes.
    /// With `yes`, it may install what it lacks outside the project without asking.
    pub(super) build: fn(&Path, yes: bool) -> anyhow::Result<Vec<u8>>,
    /// What the project's files say of the plugin. The settings' schema comes from the component.
    pub(super) describe: fn(&Path) -> anyhow::Result<Manifest>,
    /// The folders of the packages that the project names by their paths, for `--watch`.
    pub(super) path_dependencies: fn(&Path) -> Vec<PathBuf>,
    /// Whether `--watch` builds again when this file changes. The path is relative to the project.
    /// Hidden folders, and those of caches and installed packages, are never looked into.
    pub(super) is_source: fn(&Path) -> bool,
}

pub(super) fn of_project(folder: &Path) -> anyhow::Result<&'static Language> {
    const FIX: &str = "name a project's folder, or start one with `gatewright plugin new DIR`";
    ensure!(folder.is_dir(), "there is no folder {}; {FIX}", folder.display());
    ALL.iter().find(|it| folder.join(it.manifest).is_file()).ok_or_else(|| {
        let mut manifests: Vec<_> = ALL.iter().map(|it| it.manifest).collect();
        manifests.dedup();
        let folder = std::path::absolute(folder).unwrap_or_else(|_| folder.into());
        anyhow!("{} has no {}; {FIX}", folder.display(), manifests.join(" or "))
    })
}

/// `package` has the name, version and description. `own` is its table for the gateway, at `place`.
fn manifest_of(package: &Value, own: &Value, place: &str) -> anyhow::Result<Manifest> {
    let text = |key| package[key].as_str().map(String::from);
    if let Some(key) =
        own.as_object().into_iter().flatten().map(|(key, _)| key).find(|key| *key != "needs")
    {
        return Err(anyhow!("{place} has the unknown key `{key}`; it takes only `needs`"));
    }
    let needs = serde_json::from_value(own.get("needs").cloned().unwrap_or(json!({})));
    let needs = needs.with_context(|| format!("cannot read `needs` in {place}"))?;
    Ok(Manifest {
        name: text("name"),
        version: text("version"),
        description: text("description"),
        needs,
        settings: None,
    })
}
