//! What every part is given: the gateway, folders of its own, and a way to report.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use xtask_common::server::{Server, empty_folder};
use xtask_common::workspace;

pub(super) struct Rig {
    binary: PathBuf,
    /// For configurations and logs. Each run starts with it empty.
    pub(super) folder: PathBuf,
    /// For what the part downloads or builds, which later runs may use again.
    pub(super) installed: PathBuf,
}

impl Rig {
    pub(super) fn new(part: &str, binary: &Path) -> Result<Self> {
        let home = workspace::target_dir().join("interop").join(part);
        let folder = empty_folder(home.join("run"))?;
        let installed = home.join("installed");
        fs::create_dir_all(&installed)?;
        Ok(Self { binary: binary.into(), folder, installed })
    }

    /// The gateway's program, in `folder`, with a compile cache that starts empty.
    pub(super) fn gatewright(&self) -> Command {
        self.gatewright_at(&self.binary)
    }

    /// The same for another build.
    pub(super) fn gatewright_at(&self, binary: &Path) -> Command {
        let mut command = Command::new(binary);
        command.current_dir(&self.folder).env("XDG_CACHE_HOME", self.folder.join("cache"));
        command
    }

    /// Its output goes to `NAME.log` in `folder`.
    pub(super) fn start(&self, name: &str, command: &mut Command) -> Result<Server> {
        Server::start(name, command, &self.folder.join(format!("{name}.log")))
    }

    /// Runs one check and prints how it went. A failure ends the part.
    pub(super) fn check<T>(&self, claim: &str, check: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = check();
        println!("  {:<6} {claim}", if outcome.is_ok() { "ok" } else { "FAILED" });
        outcome.with_context(|| format!("{claim} (the logs are in {})", self.folder.display()))
    }
}
