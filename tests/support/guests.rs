//! The test guests and the SDK's examples, built once for each run of the tests.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;

/// Components by the name of their crate's folder, or what cargo said against them.
type Built = Result<HashMap<String, Vec<u8>>, String>;

/// A path in the repository.
pub(crate) fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The component of `tests/guests/NAME`.
pub(crate) fn guest(name: &str) -> &'static [u8] {
    static GUESTS: LazyLock<Built> = LazyLock::new(|| build("tests/guests"));
    pick(&GUESTS, name)
}

/// The component of `sdk/examples/NAME`.
pub(crate) fn example(name: &str) -> &'static [u8] {
    static EXAMPLES: LazyLock<Built> = LazyLock::new(|| build("sdk/examples"));
    pick(&EXAMPLES, name)
}

/// `probe`, reporting `number` as its version in four digits. Each version has to be compiled
/// once, so tests keep to 0, 1 and 2.
pub(crate) fn probe_version(number: usize) -> Vec<u8> {
    const MARKER: &[u8] = b"PROBE-VERSION-";
    let mut component = guest("probe").to_vec();
    let digits = memchr::memmem::find(&component, MARKER).unwrap() + MARKER.len();
    component[digits..digits + 4].copy_from_slice(format!("{number:04}").as_bytes());
    component
}

fn pick(built: &'static Built, name: &str) -> &'static [u8] {
    let built = built.as_ref().unwrap_or_else(|errors| panic!("cannot build {name}:\n{errors}"));
    built.get(name).unwrap_or_else(|| panic!("there is no component named {name}"))
}

fn build(parent: &str) -> Built {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(repository(""));
    cargo.args(["build", "--profile", "guest", "--target", "wasm32-wasip2"]);
    cargo.args(["--message-format", "json-render-diagnostics"]);
    // A folder of its own has a lock of its own.
    cargo.arg("--target-dir").arg(Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("guests"));
    for folder in fs::read_dir(repository(parent)).unwrap() {
        if let Ok(manifest) = fs::read_to_string(folder.unwrap().path().join("Cargo.toml")) {
            let manifest: toml::Table = manifest.parse().unwrap();
            cargo.args(["--package", manifest["package"]["name"].as_str().unwrap()]);
        }
    }
    let output = cargo.output().unwrap();
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    Ok(String::from_utf8_lossy(&output.stdout).lines().filter_map(component).collect())
}

fn component(cargo_message: &str) -> Option<(String, Vec<u8>)> {
    let message: Value = serde_json::from_str(cargo_message).ok()?;
    let mut files = message["filenames"].as_array()?.iter().filter_map(Value::as_str);
    let file = files.find(|file| file.ends_with(".wasm"))?;
    let folder = Path::new(message["manifest_path"].as_str()?).parent()?.file_name()?;
    Some((folder.to_str()?.to_owned(), fs::read(file).unwrap()))
}
