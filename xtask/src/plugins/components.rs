//! Compiles the plugins to components that say nothing of the machine that built them.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail};
use xtask_common::command::Run;
use xtask_common::system;
use xtask_common::workspace::{self, WASM_TARGET};

use super::{NAMES, packages};

/// Built for speed, these make `openapi` and `authorize` far larger, and so slower to load. In
/// Cargo.toml they would make the published crate warn of packages that it lacks.
pub(super) const OPT_LEVELS: [(&str, &str); 10] = [
    ("annotate-snippets", "z"),
    ("antlr4rust", "z"),
    ("fancy-regex", "z"),
    ("gatewright-plugin-openapi", "s"),
    ("granit-parser", "s"),
    ("jsonschema", "s"),
    ("referencing", "z"),
    ("regex-automata", "s"),
    ("regex-syntax", "z"),
    ("serde-saphyr", "s"),
];

pub(super) fn build(cargo_flags: &[&str]) -> Result<Vec<(&'static str, Vec<u8>)>> {
    system::require_wasm_target()?;
    let local = LocalPaths::find()?;
    workspace::cargo("build")
        .args(packages())
        .args(["--profile", "guest", "--target", WASM_TARGET, "--target-dir"])
        .arg(&local.target)
        .args(OPT_LEVELS.map(|(name, level)| {
            format!("--config=profile.guest.package.{name}.opt-level='{level}'")
        }))
        .args(cargo_flags)
        // This also displaces the user's own flags, which are not meant for a committed file.
        .env("CARGO_ENCODED_RUSTFLAGS", local.remapping().join("\x1f"))
        .run()?;
    let built = local.target.join(WASM_TARGET).join("guest");
    let read = |name: &'static str| {
        let path = built.join(name.replace('-', "_")).with_extension("wasm");
        let component =
            fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        if let Some(leak) = local.first_in(&component) {
            bail!("{name} holds the local path {}; look for `env!` in its sources", leak.display());
        }
        Ok((name, component))
    };
    NAMES.into_iter().map(read).collect()
}

struct LocalPaths {
    workspace: PathBuf,
    target: PathBuf,
    cargo_home: PathBuf,
    sysroot: PathBuf,
}

impl LocalPaths {
    fn find() -> Result<Self> {
        let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from);
        let cargo_home = cargo_home.or_else(|| Some(env::home_dir()?.join(".cargo")));
        Ok(Self {
            workspace: workspace::root(),
            target: workspace::target_dir().join("guests"),
            cargo_home: cargo_home.context("cannot find cargo's home; set CARGO_HOME")?,
            sysroot: workspace::rustc().args(["--print", "sysroot"]).read()?.into(),
        })
    }

    fn remapping(&self) -> Vec<String> {
        let mut stand_ins = vec![
            (self.workspace.clone(), "gatewright"),
            (self.target.clone(), "target"),
            (self.cargo_home.clone(), "cargo"),
            (self.sysroot.join("lib/rustlib/src/rust"), "rust"),
        ];
        // A registry's folder is named after its host, which may be a private mirror.
        let registries = fs::read_dir(self.cargo_home.join("registry/src")).into_iter().flatten();
        stand_ins.extend(registries.flatten().map(|registry| (registry.path(), "crates")));
        // The last match wins, and this puts a folder after any that contains it.
        stand_ins.sort();
        let flag = |(path, stand_in): (PathBuf, &str)| {
            format!("--remap-path-prefix={}={stand_in}", path.display())
        };
        stand_ins.into_iter().map(flag).collect()
    }

    fn first_in(&self, component: &[u8]) -> Option<PathBuf> {
        // A workspace at `/src` must not be found in `crates/http/src`, so look one level deeper.
        let below = |folder: &Path, names: &[&str]| -> Vec<PathBuf> {
            names.iter().map(|name| folder.join(name)).collect()
        };
        let telltales = [
            below(&self.workspace, &["plugins", "sdk", "wit"]),
            below(&self.target, &[""]),
            below(&self.cargo_home, &["registry", "git"]),
            below(&self.sysroot, &["lib/rustlib"]),
        ];
        let text = String::from_utf8_lossy(component);
        telltales.into_iter().flatten().find(|path| text.contains(&*path.to_string_lossy()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_local_path_is_found_among_other_bytes_and_a_remapped_one_is_not() {
        let local = LocalPaths {
            workspace: "/src".into(),
            target: "/src/target/guests".into(),
            cargo_home: "/home/dev/.cargo".into(),
            sysroot: "/opt/rust".into(),
        };
        assert_eq!(
            local.first_in(b"\0asm\xffcrates/http-1.0.0/src/lib.rs\xffsdk/src/lib.rs"),
            None
        );
        for leak in ["/src/sdk", "/home/dev/.cargo/registry", "/opt/rust/lib/rustlib"] {
            let component = [b"\0asm\xff", leak.as_bytes(), b"/lib.rs\xff"].concat();
            assert_eq!(local.first_in(&component), Some(leak.into()));
        }
    }
}
