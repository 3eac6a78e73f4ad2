//! The files that a path with wildcards stands for.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::wildcard::matches_part;

/// The watcher lists them all ten times a second.
const MAX_ENTRIES: usize = 10_000;

pub(crate) fn is_pattern(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().iter().any(|byte| matches!(byte, b'*' | b'?'))
}

/// Sorted by name, folder by folder. A wildcard matches no leading dot, which editors' drafts and
/// the inner folders of a Kubernetes mount have. The folder before the first wildcard must exist.
pub(crate) fn expand(pattern: &Path) -> Result<Vec<PathBuf>, String> {
    let base = pattern.ancestors().find(|path| !is_pattern(path)).unwrap_or(Path::new(""));
    let steps = pattern.iter().skip(base.iter().count());
    let mut steps: Vec<String> = steps.map(|step| step.to_string_lossy().into_owned()).collect();
    // Each would be a level of recursion that no folder stands for.
    steps.dedup_by(|step, before| step == "**" && before == "**");
    fs::read_dir(base.join(".")).map_err(|cause| cannot_list(base, &cause))?;
    let mut search = Search::default();
    search.descend(base, &steps)?;
    search.found.sort();
    search.found.dedup();
    Ok(search.found)
}

#[derive(Default)]
struct Search {
    found: Vec<PathBuf>,
    entries: usize,
}

impl Search {
    fn descend(&mut self, path: &Path, steps: &[String]) -> Result<(), String> {
        let Some((step, rest)) = steps.split_first() else {
            // A broken link counts, so that its routes do not vanish unnoticed.
            self.found.extend((!path.is_dir()).then(|| path.to_owned()));
            return Ok(());
        };
        if step == "**" && !rest.is_empty() {
            self.descend(path, rest)?;
        }
        for entry in self.list(path)? {
            let name = entry.file_name();
            let (child, name) = (path.join(&name), name.to_string_lossy());
            if name.starts_with('.') && !step.starts_with('.') {
                continue;
            }
            // `**` follows no link, which could lead in a circle.
            if step == "**" && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                self.descend(&child, steps)?;
            } else if (step != "**" || rest.is_empty()) && matches_part(step, &name) {
                self.descend(&child, rest)?;
            }
        }
        Ok(())
    }

    fn list(&mut self, folder: &Path) -> Result<Vec<fs::DirEntry>, String> {
        let listing = match fs::read_dir(folder.join(".")) {
            Ok(listing) => listing,
            Err(cause) if cause.kind() == ErrorKind::NotADirectory => return Ok(Vec::new()),
            Err(cause) => return Err(cannot_list(folder, &cause)),
        };
        let entries: Result<Vec<_>, _> = listing.take(MAX_ENTRIES + 1).collect();
        let entries = entries.map_err(|cause| cannot_list(folder, &cause))?;
        self.entries += entries.len();
        if self.entries > MAX_ENTRIES {
            return Err(format!("the pattern searches more than {MAX_ENTRIES} files and folders"));
        }
        Ok(entries)
    }
}

fn cannot_list(folder: &Path, cause: &std::io::Error) -> String {
    format!("cannot list {}: {cause}", folder.display())
}
