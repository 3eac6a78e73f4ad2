//! A new user's way from nothing to a filter in a running gateway, with the real toolchain.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use crate::support::*;

/// The project is outside the checkout. Only its build output is kept, for the next run.
fn in_project(folder: &Folder, mut command: Command) -> Command {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("new-project");
    command.current_dir(folder.path("tenant")).env("CARGO_TARGET_DIR", target);
    command
}

/// Gives stdout. It waits for as long as a first build takes.
#[track_caller]
fn succeed(folder: &Folder, command: Command) -> String {
    let output = in_project(folder, command).output().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success() && !stderr.contains("warning"), "{stdout}\n{stderr}");
    stdout.into_owned()
}

/// The first block of the page in this language that has `part`.
fn block(page: &str, language: &str, part: &str) -> String {
    let blocks = code_blocks(&repository("docs").join(page), language);
    blocks.into_iter().find(|block| block.contains(part)).unwrap()
}

#[test]
fn a_new_project_is_tested_built_served_and_rebuilt_on_each_save() {
    let folder = Folder::new();
    folder.run(&["plugin", "new", "tenant"]).assert_code(0);
    // The versions that the other tests have fetched.
    fs::copy(repository("Cargo.lock"), folder.path("tenant/Cargo.lock")).unwrap();
    let plugin = |folder: &Folder, command| succeed(folder, folder.command(&["plugin", command]));

    let mut unit_tests = Command::new(env!("CARGO"));
    unit_tests.arg("test");
    assert_contains(succeed(&folder, unit_tests), "1 passed");
    assert_contains(plugin(&folder, "build"), "Built plugin.wasm");
    assert_contains(plugin(&folder, "test"), "2 passed, 0 failed");

    let described = plugin(&folder, "inspect");
    for part in
        ["0.1.0", "Refuses clients by their User-Agent", "blocked-agents (required): A client"]
    {
        assert_contains(&described, part);
    }
    assert_contains(succeed(&folder, folder.command(&["schema"])), "A client is refused if");

    let inode = || fs::metadata(folder.path("tenant/plugin.wasm")).unwrap().ino();
    let first = inode();
    assert_contains(plugin(&folder, "build"), "plugin.wasm is up to date");
    assert_eq!(inode(), first);

    let mut run = in_project(&folder, folder.command(&["run"]));
    run.env("PORT", "0");
    let gateway = Gateway::spawn(run, folder);
    let answer = gateway.get("/hello").send().assert_status(200);
    assert_eq!(answer.header("x-checked-by"), Some("tenant"));
    gateway.get("/hello").header("User-Agent", "BadBot/1").send().assert_status(403);

    watch_outlives_a_failed_build_and_a_panic_names_its_function(&gateway);

    a_need_is_reported_with_the_lines_that_grant_it(&gateway.folder);

    // The filters and cases in the docs belong together.
    let examples = [
        ("tenants: Vec<String>", "writing-filters.md"),
        ("directory: Upstream", "plugin-commands.md"),
    ];
    let folder = &gateway.folder;
    for (filter, page) in examples {
        folder.write("tenant/src/lib.rs", block("writing-filters.md", "rust", filter));
        folder.write("tenant/cases.toml", block(page, "toml", "[[cases]]"));
        plugin(folder, "build");
        assert_contains(plugin(folder, "test"), "2 passed, 0 failed");
    }
}

fn watch_outlives_a_failed_build_and_a_panic_names_its_function(gateway: &Gateway) {
    let folder = &gateway.folder;
    let source = folder.read("tenant/src/lib.rs");
    let printed = File::create(folder.path("tenant/watch.log")).unwrap();
    let mut watch = in_project(folder, folder.command(&["plugin", "build", "--watch"]));
    watch.stdout(printed.try_clone().unwrap()).stderr(printed);
    let _watching = scopeguard::guard(watch.spawn().unwrap(), |mut watch| {
        let _ = watch.kill();
        let _ = watch.wait();
    });
    let wait_for = |text| eventually(text, || folder.read("tenant/watch.log").contains(text));
    wait_for("Waiting for changes");

    let dependency = folder.read("tenant/sdk/src/lib.rs");
    folder.write("tenant/sdk/src/lib.rs", "not Rust");
    wait_for("cargo could not build the filter");
    gateway.get("/hello").send().assert_status(200);

    let panicking = source.replace("Ok(Verdict::Proceed)", "give_up()")
        + "#[inline(never)]\nfn give_up() -> Result<Verdict> { panic!(\"no way\") }\n";
    folder.write("tenant/src/lib.rs", panicking);
    folder.write("tenant/sdk/src/lib.rs", dependency);
    wait_for("Built plugin.wasm");
    eventually("the new version serves", || gateway.get("/hello").send().status() == 500);
    let line = gateway.log.wait_for("filter failed").to_string();
    ["no way", "src/lib.rs", "give_up"].iter().for_each(|part| assert_contains(&line, part));
}

fn a_need_is_reported_with_the_lines_that_grant_it(folder: &Folder) {
    let (manifest, config) = (folder.read("tenant/Cargo.toml"), folder.read("tenant/gateway.toml"));
    let needs = "needs = { identity = true, write = ['visits'] }";
    folder.write("tenant/Cargo.toml", manifest.replace("needs = {}", needs));
    succeed(folder, folder.command(&["plugin", "build"]));
    let check = || Outcome::of(&mut in_project(folder, folder.command(&["check"])));

    let lines = ["allow.write = [\"visits\"]", "allow.identity = true"];
    let refusal = check().assert_code(1).stderr;
    lines.iter().for_each(|line| assert_contains(&refusal, line));

    let table = "[plugins.tenant]";
    folder.write(
        "tenant/gateway.toml",
        config.replace(table, &format!("{table}\n{}", lines.join("\n"))),
    );
    check().assert_code(0);
    folder.write("tenant/Cargo.toml", manifest);
}
