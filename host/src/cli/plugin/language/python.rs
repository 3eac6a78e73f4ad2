//! Filters in Python, built by componentize-py.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};
use serde_json::Value;

use super::{Language, manifest_of, tools};
use crate::config::file;
use crate::sandbox::manifest::Manifest;

/// It only runs the tools. The filter runs on the Python that componentize-py brings.
const OLDEST_PYTHON: (u32, u32) = (3, 9);
const GET_PYTHON: &str = "install Python 3.9 or later";
const VENV: &str = ".venv";
const BINDINGS: &str = "bindings";
const PROJECT: &str = "pyproject.toml";
const MANIFEST: &str = "requirements.txt";
const TEMPLATES: [(&str, &str); 9] = [
    ("requirements.txt", include_str!("../../../../templates/python/requirements.txt")),
    ("requirements-dev.txt", include_str!("../../../../templates/python/requirements-dev.txt")),
    ("pyproject.toml", include_str!("../../../../templates/python/pyproject.toml")),
    ("src/filter.py", include_str!("../../../../templates/python/src/filter.py")),
    ("src/gatewright.py", include_str!("../../../../templates/python/src/gatewright.py")),
    ("src/hooks.py", include_str!("../../../../templates/python/src/hooks.py")),
    ("README.md", include_str!("../../../../templates/python/README.md")),
    (".gitignore", include_str!("../../../../templates/python/gitignore")),
    tools::WIT,
];

pub(super) const LANGUAGE: Language = Language {
    name: "python",
    manifest: MANIFEST,
    templates: &TEMPLATES,
    sdk: None,
    unit_tests: None,
    caveat: |_| None,
    build,
    describe,
    // pip copies a package that is given by its path, so a change to it would not be built in.
    path_dependencies: |_| Vec::new(),
    is_source,
};

/// Nothing is installed outside the project, so nothing needs consent.
fn build(folder: &Path, _yes: bool) -> anyhow::Result<Vec<u8>> {
    let folder = &folder.canonicalize()?;
    tools::require_project(folder, "src/hooks.py", "python")?;
    tools::when_changed(folder, &[MANIFEST], VENV, || install(folder))?;
    tools::when_changed(folder, &[MANIFEST, tools::WIT.0], BINDINGS, || write_bindings(folder))?;
    eprintln!("Building with componentize-py");
    tools::component_from(
        componentize_py(folder).args(["componentize", "hooks", "-p", "src", "--output"]),
        "componentize-py could not build the filter",
    )
}

fn describe(folder: &Path) -> anyhow::Result<Manifest> {
    if !folder.join(PROJECT).exists() {
        return Ok(Manifest::default());
    }
    let text = file::read(&folder.join(PROJECT), file::MAX_DOCUMENT_BYTES).and_then(file::text)?;
    let all: Value = toml::from_str(&text).context("cannot read pyproject.toml")?;
    manifest_of(&all["project"], &all["tool"]["gatewright"], "[tool.gatewright] of pyproject.toml")
}

fn is_source(file: &Path) -> bool {
    file.starts_with("src")
        || file.starts_with("wit")
        || [MANIFEST, PROJECT].iter().any(|it| file == Path::new(it))
}

fn install(folder: &Path) -> anyhow::Result<()> {
    let python @ (major, minor) = tools::version("python3", "--version", GET_PYTHON)?;
    ensure!(python >= OLDEST_PYTHON, "Python {major}.{minor} is too old; {GET_PYTHON}");
    eprintln!("Installing the packages of requirements.txt into {VENV}");
    tools::run(
        Command::new("python3").args(["-m", "venv", VENV]).current_dir(folder),
        "python3 could not make a virtual environment; on Debian and Ubuntu, install python3-venv",
    )?;
    let mut pip = python_in_venv(folder);
    pip.args(["-m", "pip", "install", "--quiet", "--disable-pip-version-check"]);
    pip.args(["--requirement", "requirements.txt"]);
    tools::run(&mut pip, "pip could not install the packages of requirements.txt")
}

/// For editors and type checkers; the build makes its own.
fn write_bindings(folder: &Path) -> anyhow::Result<()> {
    // componentize-py will not write over its earlier output.
    if folder.join(BINDINGS).join("wit_world").is_dir() {
        fs::remove_dir_all(folder.join(BINDINGS))?;
    }
    let mut generate = componentize_py(folder);
    tools::run(generate.args(["bindings", BINDINGS]), "componentize-py could not make bindings/")
}

fn componentize_py(folder: &Path) -> Command {
    // The script's first line names the folder that it was installed in, which may have moved.
    let mut command = python_in_venv(folder);
    command.arg(folder.join(VENV).join("bin/componentize-py"));
    command.args(["--quiet", "--wit-path", "wit", "--world", &world(folder)]);
    command
}

/// The last one in the project's own copy of the WIT, which includes those before it.
fn world(folder: &Path) -> String {
    let wit = fs::read_to_string(folder.join(tools::WIT.0)).unwrap_or_default();
    let last = wit.lines().rev().find_map(|line| line.strip_prefix("world ")?.split(' ').next());
    last.unwrap_or_default().to_owned()
}

fn python_in_venv(folder: &Path) -> Command {
    let venv = folder.join(VENV);
    let mut command = Command::new(venv.join("bin/python"));
    // componentize-py takes the filter's packages from the environment that this names.
    command.env("VIRTUAL_ENV", venv).current_dir(folder);
    command
}
