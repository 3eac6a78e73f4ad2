//! What the commands need to know of each language that a filter can be written in.

mod javascript;
mod python;
mod rust;
mod tools;

use std::path::Path;

use anyhow::{anyhow, ensure};

/// The first is the default.
pub(super) static ALL: &[Language] = &[rust::LANGUAGE, javascript::LANGUAGE, python::LANGUAGE];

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
    /// Whether `--watch` builds again when this file changes. The path is relative to the project.
    /// Hidden folders, and those of caches and installed packages, are never looked into.
    pub(super) is_source: fn(&Path) -> bool,
}

pub(super) fn of_project(folder: &Path) -> anyhow::Result<&'static Language> {
    const FIX: &str = "name a project's folder, or start one with `gatewright plugin new DIR`";
    ensure!(folder.is_dir(), "there is no folder {}; {FIX}", folder.display());
    ALL.iter().find(|it| folder.join(it.manifest).is_file()).ok_or_else(|| {
        let manifests: Vec<_> = ALL.iter().map(|it| it.manifest).collect();
        let folder = std::path::absolute(folder).unwrap_or_else(|_| folder.into());
        anyhow!("{} has no {}; {FIX}", folder.display(), manifests.join(" or "))
    })
}
