//! `cargo xtask test`: gets what the tests need, and runs them all.

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::go::Go;
use xtask_common::system::{self, CURL, FAKETIME, OPENSSL, REDIS, UNSHARE};
use xtask_common::workspace::{self, ALL_BUT_HOST, HOST, cargo};

use crate::delegate::{BENCH, INTEROP};
use crate::plugins;

/// The integration tests of the bundled plugins.
const PLUGIN_TESTS: [&str; 2] = ["plugins::", "policies::"];

/// Flags that `cargo build` shares with `cargo test`, and that select nothing.
const BUILD_FLAGS: [&str; 5] = ["--locked", "--frozen", "--offline", "--quiet", "-q"];
const NO_FAIL_FAST: &str = "--no-fail-fast";

pub(crate) fn run(arguments: &[String]) -> Result<()> {
    system::require(&[REDIS, CURL, FAKETIME, UNSHARE, OPENSSL])?;
    system::require_wasm_target()?;
    let go = Go::find()?;

    if names_packages(arguments) {
        return go.put_on_path(&mut cargo("test"))?.args(arguments).run();
    }
    let test = |packages: &[&str]| {
        go.put_on_path(&mut cargo("test"))?.args(packages).args(arguments).run()
    };
    let small_packages = [&ALL_BUT_HOST[..], &["--exclude", BENCH, "--exclude", INTEROP]].concat();
    let stages: [&dyn Fn() -> Result<()>; 4] =
        [&|| test(&small_packages), &|| test(&HOST), &|| test_fresh_plugins(arguments), &|| {
            test_bench_and_interop(arguments)
        }];
    let mut failures = Vec::new();
    for stage in stages {
        match stage() {
            Err(error) if arguments.iter().any(|argument| argument == NO_FAIL_FAST) => {
                failures.push(format!("{error:#}"));
            }
            outcome => outcome?,
        }
    }
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    Ok(())
}

/// Whether the arguments choose packages, or a target that only one package has.
fn names_packages(arguments: &[String]) -> bool {
    let selectors = ["--package", "--workspace", "--all", "--test", "--bin", "--example"];
    arguments.iter().take_while(|argument| *argument != "--").any(|argument| {
        let flag = argument.split_once('=').map_or(argument.as_str(), |(flag, _)| flag);
        flag.starts_with("-p") || selectors.contains(&flag)
    })
}

fn selects_every_test(arguments: &[String]) -> bool {
    let others = [NO_FAIL_FAST, "--release", "--", "--nocapture", "--no-capture", "--show-output"];
    arguments.iter().map(String::as_str).all(|argument| {
        BUILD_FLAGS.contains(&argument)
            || others.contains(&argument)
            || argument.starts_with("--test-threads=")
    })
}

/// The gateway embeds committed components. This shows that their sources, built by this
/// toolchain, behave the same.
fn test_fresh_plugins(arguments: &[String]) -> Result<()> {
    if !selects_every_test(arguments) {
        eprintln!("Freshly built plugins were not tested, as the arguments may select tests.");
        return Ok(());
    }
    let folder = workspace::target_dir().join("fresh-plugins");
    let flags = arguments.iter().map(String::as_str).filter(|flag| BUILD_FLAGS.contains(flag));
    plugins::build_into(&folder, &flags.collect::<Vec<_>>())?;

    let mut parts = arguments.splitn(2, |argument| argument == "--");
    let for_cargo = parts.next().unwrap_or_default();
    let for_tests = parts.next().unwrap_or_default();
    let tests = || {
        let mut tests = cargo("test");
        tests.args(HOST).arg("--test=gateway").args(for_cargo).arg("--").args(PLUGIN_TESTS);
        tests.env("GATEWRIGHT_TEST_BUNDLED", &folder);
        tests
    };
    let listed = tests().arg("--list").read()?;
    for module in PLUGIN_TESTS {
        ensure!(listed.contains(module), "no test matches `{module}`; update {}", file!());
    }
    tests().args(for_tests).run()
}

/// Runs their unit tests. A run of some of the gateway's tests should not wait for them to build.
fn test_bench_and_interop(arguments: &[String]) -> Result<()> {
    if !selects_every_test(arguments) {
        eprintln!("{BENCH} and {INTEROP} were not tested; choose one with --package.");
        return Ok(());
    }
    cargo("test").args(["--package", BENCH, "--package", INTEROP]).args(arguments).run()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<String> {
        line.split_whitespace().map(String::from).collect()
    }

    #[test]
    fn a_choice_of_package_or_target_is_left_to_cargo() {
        for line in ["-p xtask", "-pxtask", "--package=xtask", "--locked --test gateway reload"] {
            assert!(names_packages(&words(line)), "{line}");
        }
        for line in ["", "reload", "--tests", "--all-targets", "--profile dev", "-- --test"] {
            assert!(!names_packages(&words(line)), "{line}");
        }
    }

    #[test]
    fn fresh_plugins_are_tested_unless_tests_are_selected() {
        for line in ["", "--locked --no-fail-fast", "-- --nocapture --test-threads=1"] {
            assert!(selects_every_test(&words(line)), "{line}");
        }
        for line in ["reload", "--lib", "--no-run", "--locked -- --ignored"] {
            assert!(!selects_every_test(&words(line)), "{line}");
        }
    }
}
