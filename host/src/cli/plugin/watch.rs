//! Notices changes to a project's sources. It polls: they are few, and that also works on the
//! shared and network folders that send no events.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::language::Language;

const INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Sources<'a> {
    project: &'a Path,
    language: &'a Language,
    /// Each file's length and time of change.
    stamps: BTreeMap<PathBuf, (u64, Option<SystemTime>)>,
}

impl<'a> Sources<'a> {
    pub(super) fn of(project: &'a Path, language: &'a Language) -> Self {
        let mut sources = Self { project, language, stamps: BTreeMap::new() };
        sources.note(Path::new(""));
        sources
    }

    /// Returns once the files differ from these, and have stopped changing.
    pub(super) fn wait_for_change(self) {
        let mut last = self.stamps.clone();
        loop {
            std::thread::sleep(INTERVAL);
            let now = Self::of(self.project, self.language).stamps;
            if now != self.stamps && now == last {
                return;
            }
            last = now;
        }
    }

    fn note(&mut self, folder: &Path) {
        for entry in fs::read_dir(self.project.join(folder)).into_iter().flatten().flatten() {
            let name = entry.file_name();
            if is_scratch(&name.to_string_lossy()) {
                continue;
            }
            let relative = folder.join(name);
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                if !is_made_by_tools(&entry.path()) {
                    self.note(&relative);
                }
            } else if (self.language.is_source)(&relative)
                && let Ok(file) = fs::metadata(entry.path())
            {
                self.stamps.insert(relative, (file.len(), file.modified().ok()));
            }
        }
    }
}

fn is_scratch(name: &str) -> bool {
    name.starts_with(['.', '#']) || name.ends_with('~')
}

fn is_made_by_tools(folder: &Path) -> bool {
    ["target", "node_modules", "__pycache__"].iter().any(|name| folder.ends_with(name))
        || ["CACHEDIR.TAG", "pyvenv.cfg"].iter().any(|marker| folder.join(marker).exists())
}
