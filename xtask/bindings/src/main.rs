//! `cargo xtask bindings`: writes the SDK's bindings from the WIT. They are committed because
//! compiling their generator would be most of the first build of every filter.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};
use wit_bindgen_core::wit_parser::Resolve;
use wit_bindgen_core::{Files, WorldGenerator};
use wit_bindgen_rust::{Opts, Ownership};

const BINDINGS: &str = "sdk/src/sys/bindings.rs";
const HEADER: &str = "// @generated from the files in wit/ by `cargo xtask bindings`.\n";

fn main() -> Result<()> {
    fs::write(root().join(BINDINGS), generate()?)
        .with_context(|| format!("cannot write {BINDINGS}"))
}

fn root() -> PathBuf {
    let here = env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    Path::new(&here).join("../..")
}

fn generate() -> Result<String> {
    let mut resolve = Resolve::default();
    let (package, _) = resolve.push_path(root().join("wit"))?;
    let world = resolve.select_world(&[package], Some("briefed-plugin"))?;
    let options = Opts {
        format: true,
        ownership: Ownership::Borrowing { duplicate_if_necessary: false },
        pub_export_macro: true,
        ..Opts::default()
    };
    let mut files = Files::default();
    options.build().generate(&mut resolve, world, &mut files)?;
    let (_, source) = files.iter().next().context("the generator wrote no file")?;
    Ok(format!("{HEADER}{}", str::from_utf8(source)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committed_bindings_are_those_of_the_wit() {
        let committed = fs::read_to_string(root().join(BINDINGS)).unwrap();
        let is_current = committed.lines().eq(generate().unwrap().lines());
        assert!(is_current, "{BINDINGS} is stale; run `cargo xtask bindings`");
    }
}
