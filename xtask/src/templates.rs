//! Lints and type-checks the JavaScript and Python that the binary carries: the dashboard, and what
//! `plugin new` writes, with the tools and settings of a new project. No component is built.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xtask_common::command::Run;
use xtask_common::server::empty_folder;
use xtask_common::system::{self, NODE, NPM};
use xtask_common::venv::Venv;
use xtask_common::workspace;

pub(crate) fn lint() -> Result<()> {
    javascript(&stage_dashboard()?)?;
    javascript(&stage("js", "probe.js")?)?;
    python()
}

fn javascript(project: &Path) -> Result<()> {
    system::require(&[NODE, NPM])?;
    let npm = |line: &str| NPM.command().current_dir(project).args(line.split(' ')).run();
    npm("install --include=dev --prefer-offline --no-audit --no-fund --loglevel=error")?;
    npm("run --silent check").context("the JavaScript checks need Node.js 20.19 or later")
}

fn python() -> Result<()> {
    let project = stage("python", "probe.py")?;
    let venv = Venv::at(&project.join(".venv"))?;
    venv.pip_install().current_dir(&project).args(["-r", "requirements-dev.txt"]).run()?;
    for (program, line) in [
        ("componentize-py", "--quiet --wit-path wit --world full-plugin bindings bindings"),
        ("ruff", "format --check"),
        ("ruff", "check"),
        ("mypy", "--no-error-summary"),
    ] {
        venv.command(program).current_dir(&project).args(line.split(' ')).run()?;
    }
    Ok(())
}

/// A copy, so that no tool is installed among the files that are packaged.
fn stage_dashboard() -> Result<PathBuf> {
    let project = workspace::target_dir().join("lint/dashboard");
    for folder in ["src", "styles"] {
        empty_folder(project.join(folder))?;
    }
    copy_files(&workspace::root().join("host/dashboard"), &project)?;
    Ok(project)
}

/// A copy of a template, with the filter that `interop` uses. Installed tools stay between runs.
fn stage(language: &str, probe: &str) -> Result<PathBuf> {
    let root = workspace::root();
    let project = workspace::target_dir().join("lint").join(language);
    for folder in ["src", "wit", "bindings"] {
        empty_folder(project.join(folder))?;
    }
    copy_files(&root.join("host/templates").join(language), &project)?;
    // The tools refuse a package whose name is still the placeholder.
    for manifest in ["package.json", "pyproject.toml"].map(|name| project.join(name)) {
        if let Ok(text) = fs::read_to_string(&manifest) {
            fs::write(manifest, text.replace("{{name}}", "sample"))?;
        }
    }
    copy_files(&root.join("wit"), &project.join("wit"))?;
    let probes = root.join("xtask/interop/src/languages");
    fs::copy(probes.join(probe), project.join("src").join(probe))?;
    Ok(project)
}

fn copy_files(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from).with_context(|| format!("cannot list {}", from.display()))? {
        let entry = entry?;
        if entry.file_name() == "node_modules" {
            continue;
        }
        let copy = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_files(&entry.path(), &copy)?;
        } else {
            fs::copy(entry.path(), copy)?;
        }
    }
    Ok(())
}
