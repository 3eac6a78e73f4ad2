//! `plugin build` when the toolchain is at fault. Scripts stand in for it; `walkthrough` has the
//! real one.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const CARGO: &str = r#"case $1 in
build) echo '{"manifest_path": "Cargo.toml", "filenames": ["built.wasm"]}' ;;
metadata) echo '{"packages": [{"manifest_path": "./Cargo.toml", "name": "probe"}]}' ;;
esac"#;

/// Its `rustc` has the target once `rustup` has run, and its `cargo` "builds" `built.wasm`.
fn project() -> Folder {
    let folder = Folder::new();
    folder.write("Cargo.toml", "");
    folder.write("built.wasm", guest("probe"));
    let scripts = [
        ("rustc", "echo \"$PWD/libraries\""),
        ("rustup", "echo \"$@\" > rustup-ran; mkdir libraries"),
        ("cargo", CARGO),
    ];
    for (name, script) in scripts {
        let path = format!("bin/{name}");
        folder.write(&path, format!("#!/bin/sh\n{script}\n"));
        fs::set_permissions(folder.path(&path), fs::Permissions::from_mode(0o755)).unwrap();
    }
    folder
}

fn build(folder: &Folder, flags: &[&str]) -> Outcome {
    let path = format!("{}:{}", folder.path("bin").display(), std::env::var("PATH").unwrap());
    let mut command = folder.command(&["plugin", "build"]);
    Outcome::of(command.args(flags).env("PATH", path).env_remove("RUSTC"))
}

#[test]
fn a_missing_target_is_added_only_with_consent() {
    let folder = project();

    let refused = build(&folder, &[]).assert_code(1);
    assert_contains(refused.stderr, "run `rustup target add wasm32-wasip2`");
    assert!(!folder.path("rustup-ran").exists());

    build(&folder, &["--yes"]).assert_code(0);
    assert_eq!(folder.read("rustup-ran"), "target add wasm32-wasip2\n");
    assert!(fs::read(folder.path("plugin.wasm")).unwrap().starts_with(guest("probe")));
}

#[test]
fn a_component_that_will_not_load_does_not_replace_the_last() {
    let folder = project();
    folder.write("plugin.wasm", "the last version");
    folder.write("built.wasm", wat::parse_str("(component)").unwrap());

    let refused = build(&folder, &["--yes"]).assert_code(1);

    assert_contains(refused.stderr, "plugin.wasm is left as it is: it is a component of another");
    assert_eq!(folder.read("plugin.wasm"), "the last version");
}

#[test]
fn a_package_that_gives_no_component_is_told_what_it_lacks() {
    let folder = project();
    folder.write("bin/cargo", "#!/bin/sh\n");
    assert_contains(build(&folder, &["--yes"]).assert_code(1).stderr, "cdylib");
}

#[test]
fn a_folder_without_a_project_is_refused() {
    let folder = Folder::new();
    assert_contains(folder.run(&["plugin", "build"]).assert_code(1).stderr, "has no Cargo.toml");
    let refused = folder.run(&["plugin", "build", "gone", "--watch"]).assert_code(1);
    assert_contains(refused.stderr, "there is no folder gone");
}
