//! `cargo xtask lint`: formatting, clippy, rustdoc and the other languages. A warning is an error.

use anyhow::{Context, Result, bail};
use xtask_common::command::Run;
use xtask_common::system;
use xtask_common::workspace::{ALL_BUT_HOST, HOST, WASM_TARGET, cargo, root, target_dir};

use crate::{dist, fuzz, scripts, templates};

const BENCH_FILTERS: &str = "xtask/bench-filters/Cargo.toml";
const CHECKSTYLE: system::Tool = system::Tool::new("checkstyle");
const GUESTS: [&str; 2] = ["--exclude=xtask*", "--exclude=gatewright-sdk-macros"];

pub(crate) fn run(arguments: &[String]) -> Result<()> {
    system::require_component("rustfmt", "fmt")?;
    system::require_component("clippy", "clippy")?;
    system::require_wasm_target()?;

    let formatted = cargo("fmt").args(["--all", "--check"]).run();
    formatted.context("the formatting is off; run `cargo fmt --all`")?;

    for manifest in ["fuzz/Cargo.toml", BENCH_FILTERS] {
        cargo("fmt").args(["--check", "--all", "--manifest-path", manifest]).run()?;
    }

    tests_share_the_build()?;
    templates::lint()?;
    scripts::lint()?;
    system::require(&[system::LUACHECK, CHECKSTYLE])?;
    system::LUACHECK.command().current_dir(root()).args(["--quiet", "host", "xtask"]).run()?;
    CHECKSTYLE.command().current_dir(root()).args(["-c", "xtask/checkstyle.xml", "xtask"]).run()?;

    let clippy = |selection: &[&[&str]]| {
        let selection = selection.concat();
        cargo("clippy").args(selection).args(arguments).args(["--", "--deny=warnings"]).run()
    };
    clippy(&[&ALL_BUT_HOST, &["--all-targets"]])?;
    // The SDK is other code on Wasm. Tests stay native, as they run on its fake host.
    clippy(&[&ALL_BUT_HOST, &GUESTS, &["--target", WASM_TARGET]])?;
    let folder = target_dir().join("lint/bench-filters");
    let apart = ["--workspace", "--target-dir", &folder.to_string_lossy()];
    clippy(&[&apart, &["--manifest-path", BENCH_FILTERS, "--target", WASM_TARGET]])?;
    clippy(&[&HOST, &["--all-targets"]])?;
    fuzz::lint()?;

    cargo("doc")
        .args(dist::SDK.map(|name| format!("--package={name}")))
        .arg("--no-deps")
        .args(arguments)
        .env("RUSTDOCFLAGS", "--deny=warnings")
        .run()
}

/// A dev-dependency that adds a feature to one of the gateway's crates makes the tests build that
/// crate, and all that depends on it, a second time.
fn tests_share_the_build() -> Result<()> {
    let tree = ["--prefix=none", "--format={p} [{f}]", "--edges"];
    let crates = |edges: &str| cargo("tree").args(HOST).args(tree).arg(edges).read();
    let (alone, with_tests) = (crates("normal,build")?, crates("normal,build,dev")?);
    match alone.lines().find(|line| !with_tests.contains(line.trim_end_matches(" (*)"))) {
        Some(line) => bail!("the tests add a feature to {line}; turn it on in [dependencies] too"),
        None => Ok(()),
    }
}
