//! Notices changes to a project's sources. It polls: they are few, and that also works on the
//! shared and network folders that send no events.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::language::Language;

const INTERVAL: Duration = Duration::from_millis(200);

/// Each source file's length and time of change.
type Stamps = BTreeMap<PathBuf, (u64, Option<SystemTime>)>;

/// The sources of a project and of the packages that it names by path, as they were when this was made.
pub(super) struct Sources {
    roots: Vec<PathBuf>,
    language: &'static Language,
    built: Stamps,
}

impl Sources {
    pub(super) fn of(project: &Path, language: &'static Language) -> Self {
        let roots = [vec![project.to_owned()], (language.path_dependencies)(project)].concat();
        let sources = Self { roots, language, built: Stamps::new() };
        Self { built: sources.stamps(), ..sources }
    }

    /// Returns once the files have changed, and have stopped changing.
    pub(super) fn wait_for_change(&self) {
        let mut last = self.built.clone();
        loop {
            std::thread::sleep(INTERVAL);
            let now = self.stamps();
            if now != self.built && now == last {
                return;
            }
            last = now;
        }
    }

    fn stamps(&self) -> Stamps {
        let mut stamps = Stamps::new();
        let mut folders = Vec::from_iter(self.roots.iter().map(|root| (root, PathBuf::new())));
        while let Some((root, folder)) = folders.pop() {
            let entries = fs::read_dir(root.join(&folder)).into_iter().flatten().flatten();
            for entry in entries.filter(|entry| !is_scratch(&entry.file_name().to_string_lossy())) {
                let relative = folder.join(entry.file_name());
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    if !is_made_by_tools(&entry.path()) {
                        folders.push((root, relative));
                    }
                } else if (self.language.is_source)(&relative)
                    && let Ok(file) = fs::metadata(entry.path())
                {
                    stamps.insert(entry.path(), (file.len(), file.modified().ok()));
                }
            }
        }
        stamps
    }
}

fn is_scratch(name: &str) -> bool {
    name.starts_with(['.', '#']) || name.ends_with('~')
}

fn is_made_by_tools(folder: &Path) -> bool {
    ["target", "node_modules", "__pycache__"].iter().any(|name| folder.ends_with(name))
        || ["CACHEDIR.TAG", "pyvenv.cfg"].iter().any(|marker| folder.join(marker).exists())
}
