//! `cargo xtask fuzz`: runs the targets in `fuzz`, with the project's own files as seeds.

use std::fs;

use anyhow::Result;
use xtask_common::command::Run;
use xtask_common::options::Options;
use xtask_common::system;
use xtask_common::workspace::{self, cargo};

/// Each with the folders that hold its seeds.
const TARGETS: [(&str, &[&str]); 9] = [
    ("config", &["config"]),
    ("patterns", &["fuzz/seeds/patterns"]),
    ("forwarding", &["fuzz/seeds/forwarding"]),
    ("proxy-protocol", &["fuzz/seeds/proxy-protocol"]),
    ("responses", &["fuzz/seeds/responses"]),
    ("framing", &["fuzz/seeds/framing"]),
    ("headers", &["fuzz/seeds/headers"]),
    ("file-names", &["fuzz/seeds/file-names"]),
    ("importer", &["tests/cli/import/spring"]),
];

pub(crate) fn run(arguments: &[String]) -> Result<()> {
    let options = Options::parse(arguments, &["--seconds"], &TARGETS.map(|(name, _)| name))?;
    let seconds = options.count("--seconds", 180)?;
    let (root, home) = (workspace::root(), workspace::target_dir().join("fuzz"));
    let program = home.join("bin/cargo-fuzz");
    if !program.exists() {
        cargo("install").args(["--locked", "--debug", "cargo-fuzz", "--root"]).arg(&home).run()?;
    }
    lock_versions()?;

    for (name, seeds) in TARGETS.into_iter().filter(|(name, _)| options.includes(name)) {
        let corpus = home.join("corpus").join(name);
        fs::create_dir_all(&corpus)?;
        let mut fuzz = std::process::Command::new(&program);
        // The parsers have no `unsafe`. Without a sanitizer, stable Rust will do.
        fuzz.current_dir(&root).args(["run", "--dev", "--sanitizer=none", "--target-dir"]);
        fuzz.arg(&home).arg(name).arg(corpus).args(seeds);
        fuzz.args(["--", "-timeout=20", "-max_len=8192", "-verbosity=0", "-print_final_stats=1"]);
        fuzz.arg(format!("-max_total_time={seconds}")).run()?;
    }
    Ok(())
}

pub(crate) fn lint() -> Result<()> {
    system::require(&[system::Tool::new("c++").package("gcc-c++").on_debian("g++")])?;
    lock_versions()?;
    let mut clippy = cargo("clippy");
    clippy.args(["--manifest-path", "fuzz/Cargo.toml", "--target-dir"]);
    clippy.arg(workspace::target_dir().join("lint/fuzz")).args(["--", "--deny=warnings"]);
    clippy.env("RUSTFLAGS", "--cfg fuzzing").run()
}

/// To the same as in the product.
fn lock_versions() -> Result<()> {
    let root = workspace::root();
    fs::copy(root.join("Cargo.lock"), root.join("fuzz/Cargo.lock"))?;
    Ok(())
}
