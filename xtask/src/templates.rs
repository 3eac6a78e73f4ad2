//! Lints and type-checks the other languages that the binary carries: the dashboard, and what
//! `plugin new` writes, with the tools and settings of a new project. No component is built.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xtask_common::command::Run;
use xtask_common::go::Go;
use xtask_common::server::empty_folder;
use xtask_common::system::{self, NODE, NPM};
use xtask_common::venv::Venv;
use xtask_common::workspace;

pub(crate) fn lint() -> Result<()> {
    javascript(&stage_dashboard()?)?;
    let project = stage("js", "probe.js")?;
    fs::copy(workspace::root().join("host/templates/ts/filter.ts"), project.join("src/typed.ts"))?;
    javascript(&project)?;
    python()?;
    go()
}

/// The template, the probe in its place, the SDK and the example.
fn go() -> Result<()> {
    let (go, root) = (Go::find()?, workspace::root());
    let unformatted =
        go.command("gofmt").current_dir(&root).args(["-l", "host", "examples", "xtask"]).read()?;
    ensure!(unformatted.is_empty(), "the formatting is off; run `gofmt -w` on: {unformatted}");
    let project = empty_folder(workspace::target_dir().join("lint/go"))?;
    copy_files(&root.join("host/templates/go"), &project)?;
    let module = fs::read_to_string(project.join("go.mod.txt"))?;
    fs::write(project.join("go.mod"), module.replace("{{name}}", "sample"))?;
    fs::create_dir(project.join("probe"))?;
    fs::copy(root.join("xtask/interop/src/languages/probe.go"), project.join("probe/probe.go"))?;
    let vet = |folder: &Path, [system, processor]: [&str; 2], arguments: &[&str]| {
        let mut command = go.command("go");
        command.current_dir(folder).env("GOOS", system).env("GOARCH", processor);
        command.arg("vet").args(arguments).run()
    };
    // Editors check a filter natively.
    for target in [["wasip1", "wasm"], ["", ""]] {
        vet(&project, target, &["./...", "gatewright"])?;
    }
    vet(&root.join("examples/waf"), ["", ""], &["./..."])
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
