//! Finds what a task needs on this machine, and installs it where that takes no password.

use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::command::Run;
use crate::workspace::{self, WASM_TARGET};

pub const CHRT: Tool = Tool::new("chrt").package("util-linux");
pub const CURL: Tool = Tool::new("curl");
pub const FAKETIME: Tool = Tool::new("faketime").package("libfaketime").on_debian("faketime");
pub const GIT: Tool = Tool::new("git");
pub const H2LOAD: Tool = Tool::new("h2load").package("nghttp2").on_debian("nghttp2-client");
pub const LUACHECK: Tool = Tool::new("luacheck").on_debian("lua-check");
pub const NGINX: Tool = Tool::new("nginx");
pub const NODE: Tool = Tool::new("node").package("nodejs");
pub const NPM: Tool = Tool::new("npm");
pub const OPENSSL: Tool = Tool::new("openssl");
pub const PYTHON: Tool = Tool::new("python3").on_debian("python3-venv");
pub const REDIS: Tool = Tool::new("redis-server").package("redis").on_debian("redis-server");
pub const TASKSET: Tool = Tool::new("taskset").package("util-linux");
pub const UNSHARE: Tool = Tool::new("unshare").package("util-linux");
pub const WRK: Tool = Tool::new("wrk");

/// A program, and the system package that has it.
#[derive(Clone, Copy)]
pub struct Tool {
    program: &'static str,
    package: &'static str,
    debian_package: &'static str,
}

impl Tool {
    /// A program in a package of the same name.
    pub const fn new(program: &'static str) -> Self {
        Self { program, package: program, debian_package: program }
    }

    pub const fn package(self, package: &'static str) -> Self {
        Self { package, debian_package: package, ..self }
    }

    pub const fn on_debian(self, debian_package: &'static str) -> Self {
        Self { debian_package, ..self }
    }

    pub fn is_installed(&self) -> bool {
        find(self.program).is_some()
    }

    pub fn command(&self) -> Command {
        Command::new(find(self.program).unwrap_or_else(|| self.program.into()))
    }
}

/// Installs those of `tools` that are missing. Where it may not, the error names the command.
pub fn require(tools: &[Tool]) -> Result<()> {
    let missing: Vec<Tool> = tools.iter().copied().filter(|tool| !tool.is_installed()).collect();
    if missing.is_empty() { Ok(()) } else { install(&missing) }
}

/// Debian's Python cannot make a virtual environment without a package more.
pub fn require_python() -> Result<()> {
    match PYTHON.command().args(["-c", "import ensurepip, venv"]).read() {
        Ok(_) => Ok(()),
        Err(_) => install(&[PYTHON]),
    }
}

/// For what is no program, such as a module of nginx. Other systems package those differently.
pub fn require_debian_packages(packages: &[&'static str]) -> Result<()> {
    let is_missing =
        |package: &&str| Command::new("dpkg").args(["--status", package]).read().is_err();
    let missing = Vec::from_iter(packages.iter().copied().filter(is_missing).map(Tool::new));
    if missing.is_empty() { Ok(()) } else { install_packages(&missing) }
}

fn install(missing: &[Tool]) -> Result<()> {
    install_packages(missing)?;
    match missing.iter().find(|tool| !tool.is_installed()) {
        Some(tool) => bail!("{} was installed, but is not on PATH; add its folder", tool.program),
        None => Ok(()),
    }
}

fn install_packages(missing: &[Tool]) -> Result<()> {
    let names = missing.iter().map(|tool| tool.program).collect::<Vec<_>>().join(", ");
    let Some(manager) = MANAGERS.iter().find(|manager| find(manager.program).is_some()) else {
        bail!("missing: {names}; install with this system's package manager, and try again");
    };
    let advice = format!("missing: {names}; run `{}`, and try again", manager.by_hand(missing));
    let Some(prefix) = manager.privilege() else { bail!(advice) };
    eprintln!("Installing {names}. If that starts a system service, it is not needed.");
    manager.install(prefix, missing).context(advice)
}

pub fn require_wasm_target() -> Result<()> {
    require_target(WASM_TARGET)
}

pub fn require_target(target: &str) -> Result<()> {
    let libraries =
        workspace::rustc().args(["--print", "target-libdir", "--target", target]).read()?;
    if Path::new(&libraries).is_dir() { Ok(()) } else { rustup_add("target", target) }
}

/// Makes sure that `cargo SUBCOMMAND` works, which rustup's `component` provides.
pub fn require_component(component: &str, subcommand: &str) -> Result<()> {
    match workspace::cargo(subcommand).arg("--version").read() {
        Ok(_) => Ok(()),
        Err(_) => rustup_add("component", component),
    }
}

fn rustup_add(kind: &str, name: &str) -> Result<()> {
    let added =
        Command::new("rustup").current_dir(workspace::root()).args([kind, "add", name]).run();
    added.with_context(|| {
        format!("Rust lacks {name}; run `rustup {kind} add {name}`, and try again")
    })
}

fn find(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    // Servers are installed here, which is often on root's PATH only.
    let folders =
        env::split_paths(&path).chain(["/usr/local/sbin", "/usr/sbin"].map(PathBuf::from));
    folders.map(|folder| folder.join(program)).find(|file| {
        file.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    })
}

struct Manager {
    program: &'static str,
    install: &'static [&'static str],
}

const APT: &str = "apt-get";
const BREW: &str = "brew";

const MANAGERS: [Manager; 5] = [
    Manager { program: APT, install: &["install", "-y", "--no-install-recommends"] },
    Manager { program: "dnf", install: &["install", "-y"] },
    Manager { program: "apk", install: &["add", "--no-cache"] },
    Manager { program: "pacman", install: &["-S", "--needed", "--noconfirm"] },
    Manager { program: BREW, install: &["install"] },
];

impl Manager {
    /// What to put before its commands, or `None` if they would need a password.
    fn privilege(&self) -> Option<&'static [&'static str]> {
        if self.program == BREW || rustix::process::geteuid().is_root() {
            return Some(&[]);
        }
        Command::new("sudo").args(["-n", "true"]).read().ok().map(|_| &["sudo", "-n"][..])
    }

    fn install(&self, prefix: &[&str], tools: &[Tool]) -> Result<()> {
        let run = |arguments: &[&str]| {
            let unattended = ["env", "DEBIAN_FRONTEND=noninteractive"];
            let unattended = if self.program == APT { &unattended[..] } else { &[] };
            let words = [prefix, unattended, &[self.program], arguments].concat();
            Command::new(words[0]).args(&words[1..]).run()
        };
        // One broken source fails the update, though the packages may come from another.
        if self.program == APT
            && let Err(error) = run(&["update"])
        {
            eprintln!("warning: {error:#}");
        }
        run(&self.arguments(tools))
    }

    fn by_hand(&self, tools: &[Tool]) -> String {
        let install = format!("{} {}", self.program, self.arguments(tools).join(" "));
        match self.program {
            BREW => install,
            APT => format!("sudo {APT} update && sudo {install}"),
            _ => format!("sudo {install}"),
        }
    }

    fn arguments(&self, tools: &[Tool]) -> Vec<&'static str> {
        let package =
            |tool: &Tool| if self.program == APT { tool.debian_package } else { tool.package };
        self.install.iter().copied().chain(tools.iter().map(package)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_names_the_packages_as_each_system_does() {
        let [apt, dnf, .., brew] = MANAGERS.map(|manager| manager.by_hand(&[REDIS, CURL]));
        assert!(apt.ends_with("sudo apt-get install -y --no-install-recommends redis-server curl"));
        assert_eq!(dnf, "sudo dnf install -y redis curl");
        assert_eq!(brew, "brew install redis curl");
    }
}
