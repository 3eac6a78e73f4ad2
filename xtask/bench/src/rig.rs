//! What all proxies of a run share: the folder, the cores, the upstream and the requests.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use xtask_common::command::Run;
use xtask_common::credentials::Credentials;
use xtask_common::machine::Cores;
use xtask_common::server::{self, Server, free_port};
use xtask_common::system::{self, CURL, H2LOAD, NGINX, OPENSSL, REDIS, TASKSET, WRK};
use xtask_common::workspace;

use super::load::Load;

/// The usual request's path.
pub(super) const ORDER: &str = "/api/orders/42";

pub(super) struct Rig {
    /// Each run starts with it empty.
    pub(super) folder: PathBuf,
    /// For what is downloaded or built, which later runs may use again.
    pub(super) installed: PathBuf,
    pub(super) cores: Cores,
    pub(super) gateway: PathBuf,
    /// A second gateway to compare with, such as the build before a change.
    pub(super) other_build: Option<PathBuf>,
    pub(super) credentials: Credentials,
    pub(super) rounds: u32,
    pub(super) seconds: u32,
    upstream_port: u16,
    nginx_modules: String,
}

#[derive(Clone, Copy)]
pub(super) struct Ports {
    pub(super) plain: u16,
    pub(super) tls: u16,
}

/// A file of `configs/`. [`Rig::write`] fills in its `@NAMES@`.
macro_rules! config {
    ($file:literal) => {
        include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/configs/", $file))
    };
}
pub(super) use config;

impl Ports {
    pub(super) fn free() -> Result<Self> {
        Ok(Self { plain: free_port()?, tls: free_port()? })
    }
}

impl Rig {
    /// Checks the machine, and installs what is missing.
    fn prepare_machine() -> Result<Cores> {
        ensure!(cfg!(target_os = "linux"), "this needs Linux, to pin and to time processes");
        let cores = Cores::choose()?;
        system::require(&[NGINX, WRK, H2LOAD, CURL, OPENSSL, REDIS, TASKSET])?;
        system::require_debian_packages(&["libnginx-mod-http-lua", "lua-cjson"])?;
        Ok(cores)
    }

    pub(super) fn set_up(gateway: PathBuf, rounds: u32, seconds: u32) -> Result<Self> {
        let cores = Self::prepare_machine()?;
        let most = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
        let home = workspace::target_dir().join("bench");
        let folder = server::empty_folder(home.join("run"))?;
        let build = String::from_utf8(NGINX.command().arg("-V").output()?.stderr)?;
        let modules = build.split(' ').find_map(|flag| flag.strip_prefix("--modules-path="));
        let rig = Self {
            credentials: Credentials::make(&folder)?,
            folder,
            installed: home.join("installed"),
            cores,
            gateway,
            other_build: None,
            rounds,
            seconds,
            upstream_port: free_port()?,
            nginx_modules: modules.context("nginx names no folder of modules")?.into(),
        };
        let certify = "req -x509 -key private.pem -out certificate.pem -subj /CN=localhost";
        OPENSSL.command().current_dir(&rig.folder).args(certify.split(' ')).read()?;
        for (file, text) in [
            ("nginx-common.conf", config!("nginx-common.conf")),
            ("nginx-forward.conf", config!("nginx-forward.conf")),
            ("guard.lua", config!("guard.lua")),
            ("wrk.lua", config!("wrk.lua")),
        ] {
            rig.write(file, text, Ports { plain: 0, tls: 0 })?;
        }
        Ok(rig)
    }

    pub(super) fn start_upstream(&self) -> Result<Server> {
        let ports = Ports { plain: self.upstream_port, tls: 0 };
        self.write("upstream.conf", config!("upstream.conf"), ports)?;
        let mut command = self.pinned(&[self.cores.load], &self.nginx("upstream.conf"));
        let mut server =
            Server::start("the upstream", &mut command, &self.folder.join("upstream.log"))?;
        server.wait_for_port(self.upstream_port)?;
        Ok(server)
    }

    pub(super) fn write(&self, file: &str, text: &str, ports: Ports) -> Result<()> {
        let text = text
            .replace("@NAME@", file)
            .replace("@PORT@", &ports.plain.to_string())
            .replace("@TLS_PORT@", &ports.tls.to_string())
            .replace("@UPSTREAM_PORT@", &self.upstream_port.to_string())
            .replace("@NGINX_MODULES@", &self.nginx_modules)
            .replace("@API_KEY@", &self.credentials.api_key);
        fs::write(self.folder.join(file), text).with_context(|| format!("cannot write {file}"))
    }

    /// `command` with all its threads and children on these cores, run in the rig's folder.
    pub(super) fn pinned(&self, cores: &[u32], command: &Command) -> Command {
        let mut pinned = TASKSET.command();
        let cores = Vec::from_iter(cores.iter().map(u32::to_string)).join(",");
        pinned.current_dir(&self.folder).args(["-c", &cores]);
        pinned.arg(command.get_program()).args(command.get_args());
        pinned.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        pinned
    }

    pub(super) fn nginx(&self, config: &str) -> Command {
        let mut nginx = NGINX.command();
        nginx.arg("-p").arg(&self.folder).args(["-c", config]);
        nginx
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

    /// `line` is a method and a path.
    pub(super) fn request(&self, line: &str) -> String {
        format!("{line} HTTP/1.1\r\nHost: shop.test\r\n{}\r\n\r\n", self.headers().join("\r\n"))
    }

    /// In the form that `wrk.lua` reads.
    pub(super) fn write_requests(
        &self,
        name: &str,
        requests: impl IntoIterator<Item = String>,
    ) -> Result<PathBuf> {
        let path = self.folder.join(format!("{name}.requests"));
        fs::write(&path, String::from_iter(requests.into_iter().map(|request| request + "\0")))?;
        Ok(path)
    }

    pub(super) fn usual_load(&self) -> Result<Load> {
        self.usual_requests().map(Load::Repeated)
    }

    pub(super) fn usual_requests(&self) -> Result<PathBuf> {
        self.write_requests("usual", [self.request(&format!("GET {ORDER}"))])
    }
}
