//! What the languages share whose build tools are installed into the project.

use std::fs;
use std::io::{ErrorKind, stderr};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};

use crate::cli::plugin::read_component;

pub(super) const WIT: (&str, &str) =
    ("wit/filter.wit", include_str!("../../../../../wit/filter.wit"));

/// Fails unless the folder has the files that `plugin new --lang LANG` wrote for the build.
pub(super) fn require_project(folder: &Path, script: &str, lang: &str) -> anyhow::Result<()> {
    ensure!(
        folder.join(script).is_file() && folder.join(WIT.0).is_file(),
        "{} is not a filter's project: it lacks {script} or wit/filter.wit; start one with \
         `gatewright plugin new DIR --lang {lang}`",
        std::path::absolute(folder)?.display()
    );
    Ok(())
}

/// Runs a tool with its output on stderr. `failure` is the error if the tool reports one.
pub(super) fn run(command: &mut Command, failure: &str) -> anyhow::Result<()> {
    let status = command.stdin(Stdio::null()).stdout(stderr()).status();
    let status = status.with_context(|| format!("cannot run {}", command.get_program().display()));
    ensure!(status?.success(), "{failure}");
    Ok(())
}

/// Fails with `fix` unless `program argument` works, and gives its major and minor numbers.
pub(super) fn version(program: &str, argument: &str, fix: &str) -> anyhow::Result<(u32, u32)> {
    let output = match Command::new(program).arg(argument).stdin(Stdio::null()).output() {
        Ok(output) => output,
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("{program} is not on PATH; {fix}")
        }
        Err(error) => bail!("cannot run {program}: {error}; {fix}"),
    };
    parse_version(&String::from_utf8_lossy(&output.stdout))
        .with_context(|| format!("`{program} {argument}` gives no version; {fix}"))
}

fn parse_version(text: &str) -> Option<(u32, u32)> {
    let mut numbers = text.trim_start_matches(|c: char| !c.is_ascii_digit()).split('.');
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

/// Runs `make`, unless it has finished before with the same `inputs`, which are files in `project`.
/// The note of that is kept in the folder `made`, so deleting the folder starts afresh.
pub(super) fn when_changed(
    project: &Path,
    inputs: &[&str],
    made: &str,
    make: impl FnOnce() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let note = project.join(made).join(".gatewright-inputs");
    let read = || -> Vec<u8> {
        inputs.iter().flat_map(|file| fs::read(project.join(file)).unwrap_or_default()).collect()
    };
    if fs::read(&note).is_ok_and(|noted| noted == read()) {
        return Ok(());
    }
    make()?;
    // Read again, as an installer may write its lock file.
    fs::write(&note, read()).with_context(|| format!("cannot write {}", note.display()))
}

/// Runs a tool whose last argument is the file to write, and gives that file's bytes.
pub(super) fn component_from(command: &mut Command, failure: &str) -> anyhow::Result<Vec<u8>> {
    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    let component = std::path::absolute(scratch.path())?.join("plugin.wasm");
    run(command.arg(&component), failure)?;
    read_component(&component)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_read_whatever_comes_before_it() {
        assert_eq!(parse_version("v20.19.2\n"), Some((20, 19)));
        assert_eq!(parse_version("Python 3.14.0rc1\n"), Some((3, 14)));
        assert_eq!(parse_version("no such version"), None);
    }

    #[test]
    fn an_install_is_repeated_only_after_a_failure_or_a_change() {
        let project = tempfile::tempdir().unwrap();
        fs::create_dir(project.path().join("made")).unwrap();
        let installs = |succeeds: bool| {
            let mut ran = false;
            let _ = when_changed(project.path(), &["list"], "made", || {
                ran = true;
                succeeds.then_some(()).context("failed")
            });
            ran
        };
        assert_eq!([installs(false), installs(true), installs(true)], [true, true, false]);
        fs::write(project.path().join("list"), "more").unwrap();
        assert!(installs(true));
    }
}
