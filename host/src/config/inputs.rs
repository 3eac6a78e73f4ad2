//! The files that a load depends on.
//!
//! A load runs inside [`Inputs::record`]. Every read in `config::file` then notes its path, with the
//! file's stamp (inode, size and ctime, following symlinks) from just before the read. So whatever
//! a load reads or fails to read is watched, and no code has to list its files. Outside a
//! recording, noting does nothing.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::glob;

/// File times come from a coarse clock, so two writes this close together may share one.
const CLOCK_SLACK: Duration = Duration::from_millis(10);

tokio::task_local! {
    static RECORDING: RefCell<Recording>;
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Inputs(BTreeMap<PathBuf, Stamp>);

#[derive(Default)]
struct Recording {
    known: Inputs,
    read: Inputs,
    ignored: BTreeSet<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stamp {
    Missing,
    File {
        inode: (u64, u64),
        size: u64,
        changed: SystemTime,
    },
    /// A path with wildcards, whose folders can be listed. Its files have their own stamps.
    Pattern,
    /// The file may have changed while it was read. This differs from every real stamp.
    Unknown,
}

impl Inputs {
    pub(crate) fn of(path: &Path) -> Self {
        Self([(path.to_owned(), Stamp::of(path))].into())
    }

    /// Runs `load`, and also returns the files that it read. `self` has those that are already
    /// being watched.
    pub(crate) async fn record<T>(&self, load: impl Future<Output = T>) -> (T, Self) {
        let recording = Recording { known: self.clone(), ..Recording::default() };
        let load = async { (load.await, RECORDING.with(RefCell::take).read) };
        RECORDING.scope(recording.into(), load).await
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.0.keys()
    }

    /// The current stamps of the same files, plus those of new files that match a pattern.
    pub(crate) fn renewed(&self) -> Self {
        let patterns = self.0.iter().filter(|(_, stamp)| **stamp == Stamp::Pattern);
        let matches = patterns.flat_map(|(path, _)| glob::expand(path).unwrap_or_default());
        let paths = self.paths().cloned().chain(matches);
        Self(paths.map(|path| (path.clone(), Stamp::of(&path))).collect())
    }
}

/// Call this before the file is opened, or the pattern expanded.
pub(super) fn note(path: &Path) {
    let _ = RECORDING.try_with(|recording| {
        let Recording { known, read, ignored } = &mut *recording.borrow_mut();
        if !read.0.contains_key(path) && !ignored.contains(path) {
            let stamp = Stamp::of(path);
            let is_unsure = !known.0.contains_key(path) && stamp.has_just_changed();
            read.0.insert(path.to_owned(), if is_unsure { Stamp::Unknown } else { stamp });
        }
    });
}

/// Keeps a file that the load itself writes from causing the next load.
pub(crate) fn ignore(path: &Path) {
    let _ = RECORDING.try_with(|recording| recording.borrow_mut().ignored.insert(path.to_owned()));
}

impl Stamp {
    fn of(path: &Path) -> Self {
        if glob::is_pattern(path) && !path.exists() {
            return glob::expand(path).map_or(Self::Missing, |_| Self::Pattern);
        }
        std::fs::metadata(path).map_or(Self::Missing, |file| {
            let changed = Duration::new(file.ctime().unsigned_abs(), file.ctime_nsec() as u32);
            Self::File {
                inode: (file.dev(), file.ino()),
                size: file.size(),
                changed: UNIX_EPOCH + changed,
            }
        })
    }

    fn has_just_changed(self) -> bool {
        let Self::File { changed, .. } = self else { return false };
        changed.elapsed().unwrap_or_else(|ahead| ahead.duration()) <= CLOCK_SLACK
    }
}
