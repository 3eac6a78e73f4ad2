//! Starts the tasks that have a package of their own, and are built only when they are asked for.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use xtask_common::command::Run;
use xtask_common::workspace;

pub(crate) const BENCH: &str = "xtask-bench";
pub(crate) const INTEROP: &str = "xtask-interop";

pub(crate) fn interop(arguments: &[String]) -> Result<()> {
    replace_process(program(INTEROP)?.args(arguments))
}

pub(crate) fn bench(arguments: &[String]) -> Result<()> {
    replace_process(program(BENCH)?.args(arguments))
}

/// Builds and runs `package`. Add its arguments.
fn program(package: &str) -> Result<Command> {
    let mut cargo = workspace::cargo("run");
    // A relative path among the arguments starts at the user's folder.
    cargo.current_dir(env::current_dir().context("cannot find the current folder")?);
    cargo.args(["--quiet", "--package", package, "--"]);
    Ok(cargo)
}

/// The program gets this process's signals, and gives its exit code. Returns only on failure.
fn replace_process(program: &mut Command) -> Result<()> {
    Err(program.exec()).with_context(|| format!("cannot start `{}`", program.line()))
}
