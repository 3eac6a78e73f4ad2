//! Knows which files have been written to and not yet closed. Only Linux tells; elsewhere a file
//! counts as whole once it is quiet.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

use crate::telemetry::log;

pub(super) struct Writers {
    notifier: Option<RecommendedWatcher>,
    folders: BTreeSet<PathBuf>,
    open: Arc<Mutex<HashSet<PathBuf>>>,
}

impl Writers {
    pub(super) fn new() -> Self {
        let open = Arc::<Mutex<HashSet<PathBuf>>>::default();
        let noted = open.clone();
        let note = move |event: notify::Result<Event>| {
            event.into_iter().for_each(|it| note(it, &mut noted.lock()))
        };
        let config =
            Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let notifier = cfg!(target_os = "linux").then(|| RecommendedWatcher::new(note, config));
        Self {
            notifier: notifier.and_then(|made| made.inspect_err(complain).ok()),
            folders: BTreeSet::new(),
            open,
        }
    }

    pub(super) fn follow<'a>(&mut self, files: impl Iterator<Item = &'a PathBuf>) {
        let Some(notifier) = &mut self.notifier else { return };
        let folders: BTreeSet<PathBuf> = files.filter_map(|file| real_folder(file)).collect();
        for folder in self.folders.difference(&folders) {
            let _ = notifier.unwatch(folder);
        }
        // All of them, since one that was removed and made again has lost its watch.
        for folder in &folders {
            if let Err(error) = notifier.watch(folder, RecursiveMode::NonRecursive)
                && !self.folders.contains(folder)
            {
                complain(&error);
            }
        }
        self.open
            .lock()
            .retain(|file| file.parent().is_some_and(|folder| folders.contains(folder)));
        self.folders = folders;
    }

    pub(super) fn is_open(&self, file: &Path) -> bool {
        file.canonicalize().is_ok_and(|real| self.open.lock().contains(&real))
    }
}

fn real_folder(file: &Path) -> Option<PathBuf> {
    let file = file.canonicalize().or_else(|_| std::path::absolute(file)).ok()?;
    file.parent()?.canonicalize().ok()
}

fn note(event: Event, open: &mut HashSet<PathBuf>) {
    match (event.kind, event.paths.as_slice()) {
        // Events were lost, and a close may be among them.
        _ if event.need_rescan() => open.clear(),
        (EventKind::Modify(ModifyKind::Data(_)), [file]) => drop(open.insert(file.clone())),
        (EventKind::Modify(ModifyKind::Name(RenameMode::Both)), [from, to])
            if open.remove(from) =>
        {
            open.insert(to.clone());
        }
        (
            EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Modify(ModifyKind::Name(RenameMode::To))
            | EventKind::Create(_)
            | EventKind::Remove(_),
            [file],
        ) => drop(open.remove(file)),
        _ => {}
    }
}

fn complain(error: &notify::Error) {
    log!(Warn, "cannot tell when a file is closed; replace files by renaming", cause = error);
}
