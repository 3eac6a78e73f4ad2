//! Source files, read so that every checkout gives the same.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

/// Contents by relative path.
pub(super) type Sources = BTreeMap<String, Vec<u8>>;

/// The manifest, build script and `src/` of the crate in `base/folder`, named from `base`.
pub(super) fn of_crate(base: &Path, folder: &str) -> Result<Sources> {
    let mut sources = Sources::new();
    for part in ["Cargo.toml", "src"] {
        add(&mut sources, base, &Path::new(folder).join(part))?;
    }
    let script = Path::new(folder).join("build.rs");
    if base.join(&script).exists() {
        add(&mut sources, base, &script)?;
    }
    Ok(sources)
}

/// Adds a file, or all of a folder but what editors and file managers leave behind.
pub(super) fn add(sources: &mut Sources, base: &Path, relative: &Path) -> Result<()> {
    let path = base.join(relative);
    let unreadable = || format!("cannot read {}", path.display());
    if !path.is_dir() {
        let content = match String::from_utf8(fs::read(&path).with_context(unreadable)?) {
            Ok(text) => text.replace("\r\n", "\n").into_bytes(),
            Err(binary) => binary.into_bytes(),
        };
        sources.insert(relative.to_string_lossy().into_owned(), content);
        return Ok(());
    }
    for entry in fs::read_dir(&path).with_context(unreadable)? {
        let name = entry.with_context(unreadable)?.file_name();
        let text = name.to_string_lossy();
        if !text.starts_with(['.', '#']) && !text.ends_with('~') {
            add(sources, base, &relative.join(name))?;
        }
    }
    Ok(())
}
