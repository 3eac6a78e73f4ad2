//! Packs the SDK for `gatewright plugin new`, as a crate that builds outside this workspace.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::sources::{self, Sources};

const WORKSPACE_LINTS: &str = "[lints]\nworkspace = true";

/// Any fixed time will do, but some tools take zero for a missing one.
const MODIFIED: u64 = 1_000_000_000;

/// The archive's files, with the SDK's `Cargo.toml` at the top.
pub(super) fn files(root: &Path) -> Result<Sources> {
    let sdk = root.join("sdk");
    let mut files = sources::of_crate(&sdk, "")?;
    files.extend(sources::of_crate(&sdk, "macros")?);
    files.extend(sources::of_crate(&sdk, "rules")?);
    sources::add(&mut files, root, Path::new("wit"))?;
    sources::add(&mut files, root, Path::new("LICENSE"))?;
    for (path, content) in files.iter_mut().filter(|(path, _)| path.ends_with("Cargo.toml")) {
        let manifest = standalone(&String::from_utf8_lossy(content));
        *content = manifest.with_context(|| format!("cannot pack sdk/{path}"))?.into_bytes();
    }
    Ok(files)
}

pub(super) fn archive(root: &Path) -> Result<Vec<u8>> {
    let mut archive = tar::Builder::new(Vec::new());
    for (path, content) in files(root)? {
        let mut header = tar::Header::new_ustar();
        header.set_entry_type(tar::EntryType::Regular);
        header.set_size(content.len() as u64);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(MODIFIED);
        archive.append_data(&mut header, path, content.as_slice())?;
    }
    Ok(archive.into_inner()?)
}

fn standalone(manifest: &str) -> Result<String> {
    let manifest = manifest.trim_end();
    let manifest = manifest.strip_suffix(WORKSPACE_LINTS).unwrap_or(manifest).trim_end();
    ensure!(
        !manifest.contains("workspace = true"),
        "it inherits from the workspace, which only a final [lints] table may; spell the value out"
    );
    Ok(format!("{manifest}\n"))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use xtask_common::command::Run;
    use xtask_common::workspace;

    #[test]
    fn the_packed_sdk_is_a_crate_outside_the_workspace() {
        let folder = tempfile::tempdir().unwrap();
        let packed = archive(&workspace::root()).unwrap();
        tar::Archive::new(packed.as_slice()).unpack(folder.path()).unwrap();

        for manifest in ["Cargo.toml", "macros/Cargo.toml", "rules/Cargo.toml"] {
            let mut load = workspace::cargo("metadata");
            load.args(["--no-deps", "--format-version=1", "--manifest-path"]);
            load.arg(folder.path().join(manifest)).read().unwrap();
        }
        assert!(fs::symlink_metadata(folder.path().join("wit")).unwrap().is_dir());
        assert!(folder.path().join("wit/filter.wit").is_file());
        assert!(!folder.path().join("examples").exists() && !folder.path().join("tests").exists());
    }

    #[test]
    fn a_manifest_that_needs_the_workspace_is_refused() {
        let manifest = "[dependencies]\nserde.workspace = true\n\n[lints]\nworkspace = true\n";
        assert!(standalone(manifest).unwrap_err().to_string().contains("spell the value out"));
    }
}
