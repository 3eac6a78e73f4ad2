//! `cargo xtask install-check`: installs the gateway in each way that a stranger may, and uses it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask_common::command::Run;
use xtask_common::options::Options;
use xtask_common::server::{Server, TIME_TO_START, free_port};
use xtask_common::system::{self, CURL, GIT};
use xtask_common::workspace;

use crate::dist;

const NOBODY: u32 = 65_534;

pub(crate) fn run(arguments: &[String]) -> Result<()> {
    Options::parse(arguments, &[], &[])?;
    system::require(&[CURL, GIT])?;
    // Another user must be able to enter it, which $TMPDIR may not allow.
    let open_to_all = Permissions::from_mode(0o755);
    let outside = tempfile::Builder::new().permissions(open_to_all).tempdir_in("/tmp")?;
    let outside = outside.path();

    let url = format!("file://{}", commit_working_tree(&outside.join("repository"))?.display());
    let from_git = install(&outside.join("git"), &["--git", &url, "gatewright"])?;
    let packages = dist::build(&from_git, &outside.join("dist"))?;
    let archive = unpack(&packages.archive, &outside.join("archive"))?;
    for file in ["LICENSE", "completions/gatewright.bash"] {
        ensure!(archive.join(file).is_file(), "the archive lacks {file}");
    }
    let source = unpack(&packages.gateway_crate, &outside.join("source"))?;
    let rules = unpack(&packages.rules_crate, &outside.join("rules"))?;
    // The registry does not have this version of the rules yet, so their package stands in.
    let patch = format!("--config=patch.crates-io.{}.path='{}'", dist::RULES, rules.display());
    let from_crate =
        install(&outside.join("crate"), &["--path", &source.to_string_lossy(), &patch])?;
    fs::remove_dir_all(source)?;
    fs::remove_dir_all(rules)?;

    let installed =
        [("git", from_git), ("crate", from_crate), ("archive", archive.join("gatewright"))];
    for (origin, binary) in installed {
        let stranger = Stranger::new(binary, outside.join(format!("home-{origin}")))?;
        stranger.uses_it().with_context(|| format!("the gateway from the {origin} fails"))?;
        println!("ok: demo, init, run and plugin new, from the {origin}");
    }
    Ok(())
}

/// A repository of its own has the uncommitted changes too, and cargo cannot fetch from a shallow one.
fn commit_working_tree(repository: &Path) -> Result<&Path> {
    let git = || {
        let mut git = GIT.command();
        git.env("GIT_CONFIG_GLOBAL", "/dev/null").arg("--git-dir").arg(repository);
        git.args(["-c", "user.name=install-check", "-c", "user.email=install-check@example.com"]);
        git
    };
    git().args(["init", "--bare"]).read()?;
    for line in ["add --all", "commit --message=Install"] {
        git().current_dir(workspace::root()).arg("--work-tree=.").args(line.split(' ')).read()?;
    }
    Ok(repository)
}

/// A debug build in the project's target folder, whose dependencies are built already.
fn install(root: &Path, source: &[&str]) -> Result<PathBuf> {
    let mut cargo = workspace::cargo("install");
    cargo.args(["--locked", "--debug"]).args(source).arg("--root").arg(root);
    cargo.arg("--target-dir").arg(workspace::target_dir()).run()?;
    Ok(root.join("bin/gatewright"))
}

fn unpack(package: &Path, folder: &Path) -> Result<PathBuf> {
    fs::create_dir(folder)?;
    Command::new("tar")
        .arg("--strip-components=1")
        .arg("-xzf")
        .arg(package)
        .current_dir(folder)
        .run()?;
    Ok(folder.into())
}

/// A user who is not root, with an empty home and nothing in the environment but that.
struct Stranger {
    binary: PathBuf,
    home: PathBuf,
    id: Option<u32>,
}

impl Stranger {
    fn new(binary: PathBuf, home: PathBuf) -> Result<Self> {
        let id = rustix::process::geteuid().is_root().then_some(NOBODY);
        fs::create_dir(&home)?;
        chown(&home, id, id)?;
        Ok(Self { binary, home, id })
    }

    fn gatewright(&self, line: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(line.split(' ')).current_dir(&self.home).env_clear().env("HOME", &self.home);
        if let Some(id) = self.id {
            command.uid(id).gid(id);
        }
        command
    }

    fn serve(&self, line: &str, sign: &str) -> Result<Server> {
        let mut server = Server::start(line, &mut self.gatewright(line), &self.home.join("log"))?;
        server.wait_until("get ready", TIME_TO_START, |server| server.log().contains(sign))?;
        Ok(server)
    }

    fn uses_it(&self) -> Result<()> {
        self.tries_the_demo()?;
        self.runs_from_a_read_only_folder()?;
        self.gatewright("plugin new my-filter").read()?;
        let manifest = fs::read_to_string(self.home.join("my-filter/Cargo.toml"))?;
        let checkout = workspace::root().display().to_string();
        ensure!(!manifest.contains(&checkout), "a new plugin depends on the checkout");
        let mut metadata = workspace::cargo("metadata");
        metadata.current_dir(self.home.join("my-filter")).arg("--format-version=1").read().map(drop)
    }

    fn tries_the_demo(&self) -> Result<()> {
        let demo = self.serve("demo --port 0", "Ctrl-C stops it")?;
        let log = demo.log();
        let line = log.lines().skip_while(|line| !line.starts_with("# 200")).nth(1);
        let answer = Command::new("sh").args(["-c", line.context("no curl line")?]).read()?;
        ensure!(answer.starts_with("HTTP/1.1 200"), demo.report(&format!("answered {answer}")));
        Ok(())
    }

    fn runs_from_a_read_only_folder(&self) -> Result<()> {
        self.gatewright("init -c etc/gateway.toml").read()?;
        let (folder, port) = (self.home.join("etc"), free_port()?);
        let file = folder.join("gateway.toml");
        let config = fs::read_to_string(&file)?.replace(":8080", &format!(":{port}"));
        // The admin token is the one thing that it has to write.
        fs::write(&file, config.replace(":9901", ":0") + "\n[server]\ndata-dir = \"../data\"\n")?;
        fs::set_permissions(&file, Permissions::from_mode(0o444))?;
        fs::set_permissions(&folder, Permissions::from_mode(0o555))?;
        let answer = self.serve("run -c etc/gateway.toml", "\"ready\"").and_then(|_running| {
            CURL.command().args(["-sS", &format!("http://127.0.0.1:{port}/hello")]).read()
        });
        fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
        ensure!(answer?.contains("Hello from Gatewright"), "/hello has another answer");
        Ok(())
    }
}
