//! What all proxies of a run share: the folder, the cores, the upstream and the request's headers.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::credentials::Credentials;
use crate::machine::Cores;
use crate::server::Server;
use crate::system::{NGINX, TASKSET};

pub(super) struct Rig {
    pub(super) folder: PathBuf,
    pub(super) cores: Cores,
    pub(super) gateway: PathBuf,
    pub(super) credentials: Credentials,
    pub(super) upstream_port: u16,
}

/// A file of `configs/`, in which `@PORT@`, `@UPSTREAM_PORT@` and `@API_KEY@` are to be filled in.
pub(super) struct Config {
    pub(super) file: &'static str,
    pub(super) text: &'static str,
}

macro_rules! config {
    ($file:literal) => {
        $crate::bench::rig::Config { file: $file, text: include_str!(concat!("configs/", $file)) }
    };
}
pub(super) use config;

/// How to start a program on the configuration in a file.
pub(super) type Launch = fn(&Rig, &str) -> Command;

impl Rig {
    pub(super) fn start_upstream(&self) -> Result<Server> {
        self.write(&config!("nginx-common.conf"), self.upstream_port)?;
        let config = config!("upstream.conf");
        self.serve("the upstream", Self::nginx, &config, self.upstream_port, self.cores.load)
    }

    pub(super) fn serve(
        &self,
        name: &str,
        launch: Launch,
        config: &Config,
        port: u16,
        core: u32,
    ) -> Result<Server> {
        let log = self.write(config, port)?.with_extension("log");
        let mut command = self.pinned(core, &launch(self, config.file));
        let mut server = Server::start(name, &mut command, &log)?;
        server.wait_for_port(port)?;
        Ok(server)
    }

    pub(super) fn write(&self, config: &Config, port: u16) -> Result<PathBuf> {
        let text = config
            .text
            .replace("@PORT@", &port.to_string())
            .replace("@UPSTREAM_PORT@", &self.upstream_port.to_string())
            .replace("@API_KEY@", &self.credentials.api_key);
        let path = self.folder.join(config.file);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// `command` with all its threads and children on one core, run in the rig's folder.
    pub(super) fn pinned(&self, core: u32, command: &Command) -> Command {
        let mut pinned = TASKSET.command();
        pinned.current_dir(&self.folder).args(["-c", &core.to_string()]);
        pinned.arg(command.get_program()).args(command.get_args());
        pinned.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        pinned
    }

    pub(super) fn nginx(&self, config: &str) -> Command {
        let mut nginx = NGINX.command();
        nginx.arg("-p").arg(&self.folder).args(["-c", config]);
        nginx
    }

    pub(super) fn gatewright(&self, config: &str) -> Command {
        let mut gatewright = Command::new(&self.gateway);
        gatewright.args(["run", "-c", config]);
        gatewright
    }

    /// Every proxy gets these, whether it checks them or not.
    pub(super) fn headers(&self) -> Vec<String> {
        vec![
            "Accept: application/json".into(),
            "User-Agent: bench".into(),
            format!("X-API-Key: {}", self.credentials.api_key),
            format!("Authorization: Bearer {}", self.credentials.token),
        ]
    }
}
