//! One gateway of either version, with its own data folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use xtask_common::command::Run;
use xtask_common::server::Server;

use crate::rig::Rig;

#[derive(Clone)]
pub(super) struct Node<'a> {
    pub(super) rig: &'a Rig,
    /// `None` is the gateway under test.
    pub(super) binary: Option<&'a Path>,
    pub(super) folder: PathBuf,
    pub(super) port: u16,
    pub(super) issuer: String,
    pub(super) payments_port: u16,
}

impl Node<'_> {
    /// The same, in a new folder. `tables` are added to its gateway.toml.
    pub(super) fn in_folder(&self, name: &str, tables: &str) -> Result<Self> {
        let folder = self.rig.folder.join(name);
        fs::create_dir(&folder)?;
        fs::write(folder.join("gateway.toml"), [include_str!("gateway.toml"), tables].concat())?;
        Ok(Self { folder, ..self.clone() })
    }

    pub(super) fn start(&self) -> Result<Server> {
        let name = if self.binary.is_some() { "old" } else { "new" };
        let log = self.folder.join(format!("{name}.log"));
        let mut server = Server::start(name, &mut self.command("run"), &log)?;
        server.wait_until("get ready", super::PATIENCE, |it| it.log().contains("\"ready\""))?;
        Ok(server)
    }

    pub(super) fn run(&self, line: &str) -> Result<String> {
        self.command(line).read()
    }

    pub(super) fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    fn command(&self, line: &str) -> Command {
        let mut command =
            self.binary.map_or_else(|| self.rig.gatewright(), |it| self.rig.gatewright_at(it));
        command.current_dir(&self.folder).args(line.split(' ')).env("ISSUER", &self.issuer);
        command.env("PORT", self.port.to_string());
        command.env("PAYMENTS_PORT", self.payments_port.to_string());
        command
    }
}
