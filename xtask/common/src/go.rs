//! A Go toolchain that can build filters.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::command::Run;
use crate::{conda, workspace};

/// What Coraza needs. Debian's Go is years older.
const OLDEST_MINOR: u32 = 26;

pub struct Go {
    /// The folder of `go` and `gofmt`.
    folder: PathBuf,
}

impl Go {
    /// The one on `PATH` if it will do, and else conda-forge's.
    pub fn find() -> Result<Self> {
        let own =
            Command::new("go").args(["env", "GOVERSION", "GOROOT"]).read().unwrap_or_default();
        let (version, root) = own.split_once('\n').unwrap_or_default();
        let minor = version.split('.').nth(1).and_then(|minor| minor.parse::<u32>().ok());
        if minor.is_some_and(|minor| minor >= OLDEST_MINOR) {
            return Ok(Self { folder: PathBuf::from(root).join("bin") });
        }
        let package = format!("go-nocgo>=1.{OLDEST_MINOR}");
        Ok(Self { folder: conda::install(&workspace::target_dir().join("go"), &[&package])? })
    }

    /// `go` or `gofmt`.
    pub fn command(&self, program: &str) -> Command {
        Command::new(self.folder.join(program))
    }

    /// For a command that runs `go` itself.
    pub fn put_on_path<'c>(&self, command: &'c mut Command) -> Result<&'c mut Command> {
        let others = env::var_os("PATH").unwrap_or_default();
        let folders = [self.folder.clone()].into_iter().chain(env::split_paths(&others));
        Ok(command.env("PATH", env::join_paths(folders)?))
    }
}
