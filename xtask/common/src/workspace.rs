//! Where things are, and how to call cargo on them.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command::Run;

pub const WASM_TARGET: &str = "wasm32-wasip2";

/// Cargo's selection of the gateway's package.
pub const HOST: [&str; 2] = ["--package", "gatewright"];

/// Cargo's selection of every other package. Selected along with the host, they would add features
/// to its dependencies, and wasmtime would be built a second time.
pub const ALL_BUT_HOST: [&str; 3] = ["--workspace", "--exclude", "gatewright"];

pub fn root() -> PathBuf {
    // Checkouts that share a target directory also share this program, so ask at run time first.
    let package = env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    let xtask = Path::new(&package).ancestors().find(|folder| folder.ends_with("xtask"));
    xtask.and_then(Path::parent).expect("every task's package is inside xtask/").to_owned()
}

pub fn target_dir() -> PathBuf {
    let chosen = env::var_os("CARGO_TARGET_DIR").and_then(|dir| std::path::absolute(dir).ok());
    chosen.unwrap_or_else(|| root().join("target"))
}

pub fn cargo(subcommand: &str) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(root()).arg(subcommand);
    if env::var_os("CARGO_TARGET_DIR").is_some() {
        cargo.env("CARGO_TARGET_DIR", target_dir());
    }
    // `cargo run` describes xtask in these. A build script that watches one would run again each
    // time that a plain `cargo build` follows a task.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    cargo
}

pub fn rustc() -> Command {
    let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc.current_dir(root());
    rustc
}

pub fn host_target() -> Result<String> {
    rustc().args(["--print", "host-tuple"]).read()
}

/// Makes a release build of the gateway, unless a program was `chosen` in its place.
pub fn release_gateway(chosen: Option<&Path>) -> Result<PathBuf> {
    if let Some(binary) = chosen {
        return binary.canonicalize().with_context(|| format!("cannot find {}", binary.display()));
    }
    let target = target_dir();
    cargo("build").args(HOST).args(["--release", "--target-dir"]).arg(&target).run()?;
    Ok(target.join("release/gatewright"))
}
