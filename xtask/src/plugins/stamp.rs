//! A hash of all that the bundled files are made from. Their own bytes differ between toolchains,
//! so only this can tell whether they are current.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};
use toml::de::{DeTable, DeValue};
use xtask_common::command::Run;
use xtask_common::workspace;

use super::components::OPT_LEVELS;
use super::sources::{self, Sources};
use super::{NAMES, packages, sdk};

pub(super) fn of(root: &Path) -> Result<String> {
    let mut inputs = files(root)?;
    inputs.insert("(dependencies)".into(), locked_dependencies(root)?.into_bytes());
    Ok(hash(&inputs))
}

fn files(root: &Path) -> Result<Sources> {
    let mut inputs = sdk::files(root)?;
    for name in NAMES.into_iter().chain(["common"]) {
        let plugin = sources::of_crate(root, &format!("plugins/{name}"))?;
        inputs.extend(plugin.into_iter().filter(|(path, _)| !is_test(path)));
    }
    inputs.insert("(settings)".into(), build_settings(root)?.into_bytes());
    inputs.insert("(levels)".into(), format!("{OPT_LEVELS:?}").into_bytes());
    Ok(inputs)
}

fn is_test(path: &str) -> bool {
    path.ends_with("/tests.rs") || path.contains("/tests/")
}

fn hash(inputs: &Sources) -> String {
    let mut hash = Sha256::new();
    for (name, content) in inputs {
        hash.update(format!("{name}\n{}\n", content.len()));
        hash.update(content);
    }
    hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The edition, and the guest profile with what it inherits from the release profile.
fn build_settings(root: &Path) -> Result<String> {
    let text = fs::read_to_string(root.join("Cargo.toml")).context("cannot read Cargo.toml")?;
    let manifest = DeTable::parse(&text).context("cannot parse Cargo.toml")?;
    let mut values = BTreeMap::new();
    flatten(manifest.get_ref(), "", &text, &mut values);
    let mut settings = BTreeMap::new();
    for prefix in ["workspace.package.edition", "profile.release.", "profile.guest."] {
        let below =
            values.iter().filter_map(|(key, value)| Some((key.strip_prefix(prefix)?, value)));
        settings.extend(below);
    }
    Ok(settings.iter().map(|(key, value)| format!("{key}={value}\n")).collect())
}

fn flatten(table: &DeTable<'_>, prefix: &str, text: &str, values: &mut BTreeMap<String, String>) {
    for (key, value) in table {
        let key = format!("{prefix}{}", key.get_ref());
        if let DeValue::Table(inner) = value.get_ref() {
            flatten(inner, &format!("{key}."), text, values);
        } else {
            values.insert(key, text[value.span()].split_whitespace().collect());
        }
    }
}

/// The plugins' part of Cargo.lock, with features. Cargo has to work it out: the file itself also
/// links a shared crate to whatever the host's features make it depend on.
fn locked_dependencies(root: &Path) -> Result<String> {
    let tree = workspace::cargo("tree")
        .current_dir(root)
        .args(packages())
        .args(["--target=all", "--edges=normal,build", "--prefix=none", "--color=never"])
        .arg("--format=[{f}] {p}")
        .read()?;
    // After the features, the name and the version come remarks, such as a local path.
    let package = |line: &str| line.split(' ').take(3).collect::<Vec<_>>().join(" ") + "\n";
    Ok(tree.lines().map(package).collect::<BTreeSet<_>>().into_iter().collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plugins::BUNDLED;

    const MANIFEST: &str = "[dependencies]\nhyper = \"1\"\n[profile.guest]\nlto = true\n";

    /// The hash of a small workspace's files after `edits`.
    fn hash_with(edits: &[(&str, &str)]) -> String {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, content: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        };
        let plugins = NAMES.map(|name| format!("plugins/{name}"));
        for folder in plugins.iter().map(String::as_str).chain([
            "plugins/common",
            "sdk",
            "sdk/macros",
            "sdk/rules",
        ]) {
            write(&format!("{folder}/Cargo.toml"), "[package]\n");
            write(&format!("{folder}/src/lib.rs"), "a\nb\n");
        }
        let rest = [("Cargo.toml", MANIFEST), ("LICENSE", ""), ("wit/filter.wit", "")];
        for (path, content) in rest.iter().chain(edits) {
            write(path, content);
        }
        hash(&files(root.path()).unwrap())
    }

    #[test]
    fn the_bundled_files_were_made_from_the_current_sources() {
        let root = workspace::root();
        let stamp = fs::read_to_string(root.join(BUNDLED).join("stamp")).unwrap_or_default();
        assert!(
            stamp.trim_end() == of(&root).unwrap(),
            "{BUNDLED} is stale: the plugins, the SDK, the WIT or their dependencies have changed; \
             run `cargo xtask plugins` and commit the result"
        );
    }

    #[test]
    fn whatever_shapes_a_bundled_file_changes_the_stamp() {
        for edit in [
            ("plugins/logging/src/lib.rs", "c"),
            ("plugins/api-key/src/more/new.rs", ""),
            ("plugins/rate-limit/build.rs", ""),
            ("sdk/src/lib.rs", "c"),
            ("sdk/macros/src/lib.rs", "c"),
            ("sdk/rules/src/lib.rs", "c"),
            ("wit/filter.wit", "c"),
            ("Cargo.toml", &MANIFEST.replace("true", "false")),
            ("Cargo.toml", &format!("{MANIFEST}[profile.release]\nopt-level = 2")),
        ] {
            assert_ne!(hash_with(&[edit]), hash_with(&[]), "{edit:?}");
        }
    }

    #[test]
    fn line_ends_docs_tests_and_the_hosts_settings_leave_the_stamp_alone() {
        for edit in [
            ("plugins/logging/src/lib.rs", "a\r\nb\r\n"),
            ("plugins/logging/NOTES.md", "c"),
            ("plugins/logging/src/tests.rs", "c"),
            ("sdk/src/.lib.rs.swp", "c"),
            ("sdk/tests/main.rs", "c"),
            ("sdk/examples/hello/src/lib.rs", "c"),
            ("Cargo.toml", &MANIFEST.replace("hyper", "h2").replace('\n', "\r\n")),
            ("Cargo.toml", &format!("{MANIFEST}[profile.release]\nlto = \"thin\"")),
        ] {
            assert_eq!(hash_with(&[edit]), hash_with(&[]), "{edit:?}");
        }
    }
}
