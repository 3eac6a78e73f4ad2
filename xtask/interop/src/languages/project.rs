//! A project as `plugin new` writes it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::go::Go;

use super::Rig;

pub(super) struct Project<'a> {
    rig: &'a Rig,
    pub(super) folder: PathBuf,
    go: Option<Go>,
}

impl<'a> Project<'a> {
    pub(super) fn new(rig: &'a Rig, language: &str) -> Result<Self> {
        rig.gatewright().args(["plugin", "new", "sample", "--lang", language]).read()?;
        let go = (language == "go").then(Go::find).transpose()?;
        Ok(Self { rig, folder: rig.folder.join("sample"), go })
    }

    /// A build fills the compile cache, so these commands have one of their own: gateways must
    /// meet each component for the first time.
    pub(super) fn gatewright(&self, line: &str) -> Command {
        let mut command = self.rig.gatewright();
        command.args(line.split(' ')).current_dir(&self.folder);
        command.env("XDG_CACHE_HOME", self.rig.installed.join("cache"));
        command.env("npm_config_cache", self.rig.installed.join("npm"));
        self.go.iter().for_each(|go| drop(go.put_on_path(&mut command)));
        command
    }

    pub(super) fn describes_itself(&self) -> Result<()> {
        let described = self.gatewright("plugin inspect").read()?;
        let parts = ["sample-filter", "0.1.0", "Refuses clients", "blocked-agents (required)"];
        ensure!(parts.iter().all(|part| described.contains(part)), "{described}");
        Ok(())
    }

    /// Builds, and leaves a copy of the component beside the project.
    pub(super) fn build(&self, copy: &str) -> Result<()> {
        self.gatewright("plugin build").read()?;
        fs::copy(self.folder.join("plugin.wasm"), self.rig.folder.join(copy))?;
        Ok(())
    }

    /// Replaces the first `old` in a file.
    pub(super) fn edit(&self, file: &str, old: &str, new: &str) -> Result<()> {
        let text = fs::read_to_string(self.folder.join(file))?;
        ensure!(text.contains(old), "{file} has no {old:?}");
        Ok(fs::write(self.folder.join(file), text.replacen(old, new, 1))?)
    }
}
