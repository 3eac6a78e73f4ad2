//! Tracks which files are still being written, using inotify. On systems other than Linux, a file
//! counts as complete once it stops changing.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

use crate::telemetry::log;

/// How long to wait after a modification if the file is either open or resized, but not both.
const WAIT_IF_UNSURE: Duration = Duration::from_secs(10);

pub(super) struct Writers {
    notifier: Option<RecommendedWatcher>,
    folders: BTreeSet<PathBuf>,
    files: Arc<Mutex<HashMap<PathBuf, Activity>>>,
}

/// What has happened to a file since a writer last closed it.
#[derive(Default)]
struct Activity {
    /// The file's size at that close, if known.
    whole_size: Option<u64>,
    /// Opens minus closes. Only a hint, since inotify merges consecutive identical events.
    open_count: u32,
    last_modified: Option<Instant>,
}

impl Writers {
    pub(super) fn new() -> Self {
        let files = Arc::<Mutex<HashMap<PathBuf, Activity>>>::default();
        let noted = files.clone();
        let note = move |event: notify::Result<Event>| {
            event.into_iter().for_each(|it| note(it, &mut noted.lock()))
        };
        let config = Config::default().with_event_kinds(EventKindMask::ALL);
        let notifier = cfg!(target_os = "linux").then(|| RecommendedWatcher::new(note, config));
        Self {
            notifier: notifier.and_then(|made| made.inspect_err(warn_unwatched).ok()),
            folders: BTreeSet::new(),
            files,
        }
    }

    pub(super) fn follow<'a>(&mut self, files: impl Iterator<Item = &'a PathBuf>) {
        let Some(notifier) = &mut self.notifier else { return };
        let files = Vec::from_iter(files);
        let folders: BTreeSet<PathBuf> = files.iter().filter_map(|it| real_folder(it)).collect();
        for folder in self.folders.difference(&folders) {
            let _ = notifier.unwatch(folder);
        }
        // Watch every folder again, since one that was deleted and recreated has lost its watch.
        for folder in &folders {
            if let Err(error) = notifier.watch(folder, RecursiveMode::NonRecursive)
                && !self.folders.contains(folder)
            {
                warn_unwatched(&error);
            }
        }
        let mut known = self.files.lock();
        known.retain(|file, _| file.parent().is_some_and(|folder| folders.contains(folder)));
        for file in files.into_iter().filter_map(|file| file.canonicalize().ok()) {
            let (size, activity) = (size_of(&file), known.entry(file).or_default());
            if activity.last_modified.is_none() {
                activity.whole_size = activity.whole_size.or(size);
            }
        }
        self.folders = folders;
    }

    /// Linux also reports `touch -c -m` and `truncate(2)` as modifications, and no close follows
    /// those. A real writer shows two more signs: the file is open, and its size has changed.
    pub(super) fn is_being_written(&self, file: &Path) -> bool {
        let (Ok(file), known) = (file.canonicalize(), self.files.lock()) else { return false };
        let Some(Activity { whole_size, open_count, last_modified: Some(modified) }) =
            known.get(&file)
        else {
            return false;
        };
        match (*open_count > 0, size_of(&file) != *whole_size) {
            (true, true) => true,
            (false, false) => false,
            _ => modified.elapsed() < WAIT_IF_UNSURE,
        }
    }
}

fn size_of(file: &Path) -> Option<u64> {
    file.metadata().ok().map(|metadata| metadata.len())
}

fn real_folder(file: &Path) -> Option<PathBuf> {
    let file = file.canonicalize().or_else(|_| std::path::absolute(file)).ok()?;
    file.parent()?.canonicalize().ok()
}

fn note(event: Event, files: &mut HashMap<PathBuf, Activity>) {
    match (event.kind, event.paths.as_slice()) {
        // Events were lost, and a close may be among them.
        _ if event.need_rescan() => files.clear(),
        (EventKind::Access(AccessKind::Open(_)), [file]) => {
            let activity = files.entry(file.clone()).or_default();
            activity.open_count = activity.open_count.saturating_add(1);
        }
        (EventKind::Access(AccessKind::Close(AccessMode::Read)), [file]) => {
            if let Some(activity) = files.get_mut(file) {
                activity.open_count = activity.open_count.saturating_sub(1);
            }
        }
        (EventKind::Modify(ModifyKind::Data(_)), [file]) => {
            files.entry(file.clone()).or_default().last_modified = Some(Instant::now());
        }
        (
            EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Modify(ModifyKind::Name(RenameMode::To)),
            [file],
        ) => match size_of(file) {
            None => drop(files.remove(file)),
            whole_size => {
                files.insert(file.clone(), Activity { whole_size, ..Activity::default() });
            }
        },
        (EventKind::Modify(ModifyKind::Name(RenameMode::Both)), [from, to]) => {
            let unfinished = files.remove(from).filter(|it| it.last_modified.is_some());
            files.extend(unfinished.map(|activity| (to.clone(), activity)));
        }
        (EventKind::Create(_) | EventKind::Remove(_), [file]) => drop(files.remove(file)),
        _ => {}
    }
}

fn warn_unwatched(error: &notify::Error) {
    log!(Warn, "cannot tell when a file is closed; replace files by renaming", cause = error);
}
