//! Where access lines go, and in which format.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Level, Line, log_once, sink};

/// logrotate renames a file and then makes the next. Making it in between would get in its way.
const WAIT_FOR_SUCCESSOR: Duration = Duration::from_secs(1);

static IS_COMBINED: AtomicBool = AtomicBool::new(false);
static HAS_FILE: AtomicBool = AtomicBool::new(false);
/// Stays open after a reload has removed the setting, for the lines that still wait.
pub(super) static FILE: Mutex<Option<AccessFile>> = Mutex::new(None);

/// A file that is opened again when its path leads elsewhere, so that a rotation needs no signal.
pub(crate) struct AccessFile {
    path: PathBuf,
    file: File,
    missing_since: Option<Instant>,
}

impl AccessFile {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        sink::start_for_access()?;
        Ok(Self { path: path.into(), file: open(path)?, missing_since: None })
    }

    pub(super) fn current(&mut self) -> &File {
        let identity = |it: std::fs::Metadata| (it.dev(), it.ino());
        let is_stale = match self.path.metadata().map(identity) {
            Ok(named) => self.file.metadata().map(identity).ok() != Some(named),
            Err(_) => {
                self.missing_since.get_or_insert_with(Instant::now).elapsed() >= WAIT_FOR_SUCCESSOR
            }
        };
        match is_stale.then(|| open(&self.path)) {
            Some(Ok(file)) => (self.file, self.missing_since) = (file, None),
            Some(Err(error)) => {
                log_once!(
                    Warn,
                    "log.access-file cannot be opened again, so the old one is written",
                    cause = error
                );
            }
            None => {}
        }
        &self.file
    }
}

/// Appending also keeps a file whole that is truncated under the gateway.
fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o640).open(path)
}

pub(crate) fn set_up(file: Option<AccessFile>, is_combined: bool) {
    IS_COMBINED.store(is_combined, Relaxed);
    let has_file = file.is_some();
    if has_file {
        *FILE.lock() = file;
    }
    HAS_FILE.store(has_file, Relaxed);
}

pub(crate) fn is_combined() -> bool {
    IS_COMBINED.load(Relaxed)
}

/// A file gets JSON, whatever stdout does.
pub(crate) fn begin_line(message: &str) -> Line {
    match HAS_FILE.load(Relaxed) {
        true => Line::in_format(false, Level::Info, message),
        false => Line::new(Level::Info, message),
    }
}

pub(crate) fn write(line: &[u8]) {
    sink::write_access(line, HAS_FILE.load(Relaxed));
}
