//! Looks at the files of the last load, for the [`Schedule`].
//!
//! It compares their stamps, which detects in-place writes, renames and switched symlinks on any
//! file system. `writers.rs` tells whether a file is still open for writing. All of it runs on
//! a thread of its own: there may be thousands of files, or a file system that hangs, and the
//! caller's thread also accepts connections.

use std::io;
use std::time::Instant;

use tokio::sync::{mpsc, oneshot};

use super::schedule::{Look, Schedule};
use super::writers::Writers;
use crate::config::inputs::Inputs;
use crate::runtime::background;
use crate::telemetry::log;

/// The thread ends when this is dropped.
pub(super) struct Watcher(mpsc::Sender<Job>);

type Job = Box<dyn FnOnce(&mut Files) + Send>;

struct Files {
    /// The files as the last load read them.
    loaded: Inputs,
    /// The files at the last look.
    seen: Inputs,
    writers: Writers,
    told_of_writer: bool,
}

impl Watcher {
    pub(super) fn start(loaded: Inputs) -> io::Result<Self> {
        let (mut files, (jobs, mut queue)) = (Files::new(loaded), mpsc::channel::<Job>(1));
        background::spawn("watcher", async move || {
            while let Some(job) = queue.recv().await {
                job(&mut files);
            }
        })?;
        Ok(Self(jobs))
    }

    /// Switches to the files that a load has read or tried to read.
    pub(super) async fn follow(&self, loaded: Inputs) {
        self.run(|files| files.follow(loaded)).await;
    }

    /// If a load is due, gives the stamps that must still hold once it has read the configuration.
    pub(super) async fn look(&self, schedule: &mut Schedule) -> Option<Inputs> {
        let mut next = schedule.clone();
        let (due, next) = self.run(move |files| (files.look(&mut next), next)).await;
        *schedule = next;
        due
    }

    async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Files) -> T + Send + 'static,
    ) -> T {
        let (done, outcome) = oneshot::channel();
        let _ = self.0.send(Box::new(|files| drop(done.send(job(files))))).await;
        outcome.await.expect("the watcher's thread ends early only by a panic")
    }
}

impl Files {
    fn new(loaded: Inputs) -> Self {
        let mut writers = Writers::new();
        writers.follow(loaded.paths());
        Self { seen: loaded.clone(), loaded, writers, told_of_writer: false }
    }

    fn follow(&mut self, loaded: Inputs) {
        self.writers.follow(loaded.paths());
        (self.seen, self.loaded, self.told_of_writer) = (loaded.clone(), loaded, false);
    }

    fn look(&mut self, schedule: &mut Schedule) -> Option<Inputs> {
        let now = self.loaded.renewed();
        let look = Look {
            changed_since_load: now != self.loaded,
            changed_since_last_look: now != self.seen,
        };
        if look.changed_since_last_look {
            // A symlink may now point into another folder, which needs its own watch.
            self.writers.follow(now.paths());
            self.seen = now;
        }
        schedule.look(look, || self.are_all_closed(), Instant::now()).then(|| self.seen.clone())
    }

    fn are_all_closed(&mut self) -> bool {
        let Some(file) = self.seen.paths().find(|file| self.writers.is_being_written(file)) else {
            return true;
        };
        if !std::mem::replace(&mut self.told_of_writer, true) {
            log!(Warn, "reload waits: a file is still being written", file = file.display());
        }
        false
    }
}
