//! Spring Boot applications.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::command::Run;
use crate::java::{Jdk, QUICK_START};
use crate::server::empty_folder;

pub struct Application {
    jdk: Jdk,
    jar: PathBuf,
}

impl Application {
    /// Builds it in `folder`, unless an earlier run built the same. `pom` has the final name `app`
    /// and Spring Boot's plugin, and `class` is the source of a class called `Application`.
    pub fn build(folder: &Path, pom: &str, class: &str) -> Result<Self> {
        let jdk = Jdk::at_least(17)?;
        let (stamp, sources) = (folder.join("built-from.txt"), format!("{pom}{class}"));
        if !fs::read_to_string(&stamp).is_ok_and(|built| built == sources) {
            let classes = folder.join("src/main/java");
            fs::create_dir_all(&classes)?;
            fs::write(folder.join("pom.xml"), pom)?;
            fs::write(classes.join("Application.java"), class)?;
            jdk.maven(folder)?.args(["package", "-Dmaven.test.skip"]).run()?;
            fs::write(stamp, sources)?;
        }
        Ok(Self { jdk, jar: folder.join("target/app.jar") })
    }

    /// Builds a copy of the Maven module in `folder`. Its pom is as for `build`.
    pub fn build_module(folder: &Path, module: &Path) -> Result<Self> {
        let (jdk, copy) = (Jdk::at_least(17)?, empty_folder(folder.into())?);
        Command::new("cp").arg("-R").arg(module.join(".")).arg(&copy).run()?;
        jdk.maven(&copy)?.args(["package", "-Dmaven.test.skip"]).run()?;
        Ok(Self { jdk, jar: copy.join("target/app.jar") })
    }

    /// With the JVM's own defaults, which make it fast in the end.
    pub fn command_for_speed(&self) -> Command {
        let mut java = self.jdk.java();
        java.arg("-jar").arg(&self.jar);
        java
    }

    /// Serves on this port of loopback. Add properties as arguments: `--NAME=VALUE`.
    pub fn command(&self, port: u16) -> Command {
        let mut java = self.jdk.java();
        java.args(QUICK_START).arg("-jar").arg(&self.jar);
        java.args(["--server.address=127.0.0.1", "--spring.main.banner-mode=off"]);
        java.arg(format!("--server.port={port}"));
        java
    }
}
