//! A temporary folder, and the `gatewright` binary run in it.

use std::ffi::OsString;
use std::fs;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::eventually;

pub(crate) struct Folder(TempDir);

/// What a command left behind.
#[derive(Debug)]
pub(crate) struct Outcome {
    /// None if a signal ended it.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// `cargo xtask soak` names a release build.
fn binary() -> OsString {
    std::env::var_os("GATEWRIGHT_TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_gatewright").into())
}

/// Whether the gateway is the tests' own build, which is some twenty times slower than a release.
pub(crate) fn is_quick_build() -> bool {
    fs::canonicalize(binary()).unwrap()
        == fs::canonicalize(env!("CARGO_BIN_EXE_gatewright")).unwrap()
}

impl Folder {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes the file in place, and makes the folders that it needs.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Writes another file, and renames it over this one.
    pub(crate) fn replace(&self, name: &str, content: impl AsRef<[u8]>) {
        let draft = format!("{name}.draft");
        self.write(&draft, content);
        fs::rename(self.path(&draft), self.path(name)).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// All tests share one compile cache, as a debug build takes seconds to compile a component.
    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        self.prepared(Command::new(binary()), arguments)
    }

    /// As [`Self::command`], after these lines of `sh`, which may set limits or redirect.
    pub(crate) fn command_after(&self, script: &str, arguments: &[&str]) -> Command {
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!("{script}\nexec \"$0\" \"$@\"")).arg(binary());
        self.prepared(shell, arguments)
    }

    fn prepared(&self, mut command: Command, arguments: &[&str]) -> Command {
        command.args(arguments).current_dir(self.0.path()).stdin(Stdio::null());
        command.env("XDG_CACHE_HOME", Path::new(env!("CARGO_TARGET_TMPDIR")).join("cache"));
        command
    }

    /// Runs `gatewright` to its end.
    #[track_caller]
    pub(crate) fn run(&self, arguments: &[&str]) -> Outcome {
        Outcome::of(&mut self.command(arguments))
    }
}

impl Outcome {
    /// Runs a command to its end, and kills it if there is none.
    #[track_caller]
    pub(crate) fn of(command: &mut Command) -> Self {
        let files = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdout(files[0].try_clone().unwrap()).stderr(files[1].try_clone().unwrap());
        let mut child = scopeguard::guard(command.spawn().unwrap(), |mut child| {
            let _ = child.kill();
            let _ = child.wait();
        });
        eventually("the command ends", || child.try_wait().unwrap().is_some());
        let [stdout, stderr] = files.map(|mut file| {
            let mut text = String::new();
            file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
            text
        });
        Self { code: child.wait().unwrap().code(), stdout, stderr }
    }

    #[track_caller]
    pub(crate) fn assert_code(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }
}
