//! `cargo xtask dist`: the packages of a release.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};
use xtask_common::command::Run;
use xtask_common::options::Options;
use xtask_common::server::empty_folder;
use xtask_common::workspace::{self, cargo};

const VERSION: &str = env!("CARGO_PKG_VERSION");
pub(crate) const RULES: &str = "gatewright-rules";
/// The SDK's crates, in the order in which they are published. The gateway needs the first.
pub(crate) const SDK: [&str; 3] = [RULES, "gatewright-sdk-macros", "gatewright-sdk"];
const COMPLETIONS: [(&str, &str); 3] =
    [("bash", "gatewright.bash"), ("zsh", "_gatewright"), ("fish", "gatewright.fish")];

pub(crate) struct Packages {
    pub(crate) archive: PathBuf,
    pub(crate) gateway_crate: PathBuf,
    pub(crate) rules_crate: PathBuf,
}

pub(crate) fn run(arguments: &[String]) -> Result<()> {
    let options = Options::parse(arguments, &["--binary"], &[])?;
    let binary = workspace::release_gateway(options.binary())?;
    let folder = workspace::target_dir().join("dist");
    build(&binary, &folder)?;
    println!("The packages are in {}.", folder.display());
    Ok(())
}

pub(crate) fn build(binary: &Path, folder: &Path) -> Result<Packages> {
    empty_folder(folder.into())?;
    let package =
        |flags: &[&str]| cargo("package").args(["--locked", "--allow-dirty"]).args(flags).run();
    package(&["--package", SDK[0], "--package", SDK[1], "--package", SDK[2]])?;
    // `install-check` builds this one. Cargo finds an unpublished dependency only among the
    // packages of the same command.
    package(&["--package", RULES, "--package", "gatewright", "--no-verify"])?;
    let crate_file = |name: &str| format!("{name}-{VERSION}.crate");
    let mut files = Vec::from(["gatewright", SDK[0], SDK[1], SDK[2]].map(crate_file));
    for file in &files {
        fs::copy(workspace::target_dir().join("package").join(file), folder.join(file))?;
    }
    let archive = archive(binary, folder)?;
    files.push(archive.clone());

    let line = |file: &String| -> Result<String> {
        Ok(format!("{:x}  {file}\n", Sha256::digest(fs::read(folder.join(file))?)))
    };
    fs::write(folder.join("SHA256SUMS"), files.iter().map(line).collect::<Result<String>>()?)?;
    Ok(Packages {
        archive: folder.join(archive),
        gateway_crate: folder.join(crate_file("gatewright")),
        rules_crate: folder.join(crate_file(RULES)),
    })
}

/// Gives the name of the file that it writes in `folder`.
fn archive(binary: &Path, folder: &Path) -> Result<String> {
    let target = workspace::host_target()?;
    let name = format!("gatewright-{VERSION}-{target}");
    let content = folder.join(&name);
    fs::create_dir_all(content.join("completions"))?;
    fs::copy(binary, content.join("gatewright")).context("cannot copy the binary")?;
    for file in ["LICENSE", "README.md", "CHANGELOG.md"] {
        fs::copy(workspace::root().join(file), content.join(file))?;
    }
    for (shell, file) in COMPLETIONS {
        let script = Command::new(binary).args(["completions", shell]).read()?;
        fs::write(content.join("completions").join(file), script + "\n")?;
    }
    let file = format!("{name}.tar.gz");
    Command::new("tar").current_dir(folder).args(["-czf", &file, &name]).run()?;
    fs::remove_dir_all(content)?;
    Ok(file)
}
