//! Notices changes to a project's sources. It polls: they are few, and that also works on the
//! shared and network folders that send no events.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::language::Language;

const INTERVAL: Duration = Duration::from_millis(200);

/// Each source file's length and time of change, by its path in the project.
type Stamps = BTreeMap<PathBuf, (u64, Option<SystemTime>)>;

pub(super) fn stamps(project: &Path, language: &Language) -> Stamps {
    let (mut stamps, mut folders) = (Stamps::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        let entries = fs::read_dir(project.join(&folder)).into_iter().flatten().flatten();
        for entry in entries.filter(|entry| !is_scratch(&entry.file_name().to_string_lossy())) {
            let relative = folder.join(entry.file_name());
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                if !is_made_by_tools(&entry.path()) {
                    folders.push(relative);
                }
            } else if (language.is_source)(&relative)
                && let Ok(file) = fs::metadata(entry.path())
            {
                stamps.insert(relative, (file.len(), file.modified().ok()));
            }
        }
    }
    stamps
}

/// Returns once the files differ from `built`, and have stopped changing.
pub(super) fn wait_for_change(project: &Path, language: &Language, built: &Stamps) {
    let mut last = built.clone();
    loop {
        std::thread::sleep(INTERVAL);
        let now = stamps(project, language);
        if now != *built && now == last {
            return;
        }
        last = now;
    }
}

fn is_scratch(name: &str) -> bool {
    name.starts_with(['.', '#']) || name.ends_with('~')
}

fn is_made_by_tools(folder: &Path) -> bool {
    ["target", "node_modules", "__pycache__"].iter().any(|name| folder.ends_with(name))
        || ["CACHEDIR.TAG", "pyvenv.cfg"].iter().any(|marker| folder.join(marker).exists())
}
