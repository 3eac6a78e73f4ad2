//! Installs the clients, and starts the gateway with three upstreams.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use xtask_common::command::Run;
use xtask_common::server::{Server, free_port};
use xtask_common::system::{self, CURL, H2LOAD, OPENSSL};
use xtask_common::venv::Venv;
use xtask_common::workspace;

use super::Rig;

const MAKE_CERTIFICATE: &str = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem \
    -subj /CN=gateway -addext subjectAltName=IP:127.0.0.1";

pub(super) struct Setup {
    pub(super) gateway: Server,
    /// Headers that pass the filters.
    pub(super) user: Vec<String>,
    /// Those of a caller who lacks the role.
    pub(super) guest: Vec<String>,
    venv: Venv,
    plain_port: u16,
    tls_port: u16,
    _upstreams: Vec<Server>,
}

impl Setup {
    pub(super) fn start(rig: &Rig) -> Result<Self> {
        system::require(&[CURL, H2LOAD, OPENSSL])?;
        let venv = venv(rig)?;
        OPENSSL.command().current_dir(&rig.folder).args(MAKE_CERTIFICATE.split(' ')).read()?;
        fs::write(rig.folder.join("gateway.toml"), include_str!("gateway.toml"))?;

        let (plain_port, tls_port) = (free_port()?, free_port()?);
        let mut ports = vec![("PLAIN_PORT".to_owned(), plain_port), ("TLS_PORT".into(), tls_port)];
        let mut upstreams = Vec::new();
        for name in ["http", "grpc", "websocket"] {
            let port = free_port()?;
            let mut command = python(&venv, &format!("{name}_server.py"));
            let mut server = rig.start(name, command.arg(port.to_string()))?;
            server.wait_for_port(port)?;
            ports.push((format!("{}_PORT", name.to_uppercase()), port));
            upstreams.push(server);
        }
        let gatewright = |line: &str| {
            let mut command = rig.gatewright();
            command.args(line.split(' '));
            command.envs(ports.iter().map(|(name, port)| (name, port.to_string())));
            command
        };
        let credentials = |role: &str| -> Result<_> {
            let token = gatewright("token --issuer test --subject ada --roles").arg(role).read()?;
            Ok(vec!["ApiKey: the-key-of-the-shop".into(), format!("Authorization: Bearer {token}")])
        };
        let (user, guest) = (credentials("USER")?, credentials("GUEST")?);
        let mut gateway = rig.start("gateway", &mut gatewright("run"))?;
        gateway.wait_for_port(tls_port)?;
        Ok(Self { gateway, user, guest, venv, plain_port, tls_port, _upstreams: upstreams })
    }

    pub(super) fn address(&self, tls: bool) -> String {
        format!("127.0.0.1:{}", if tls { self.tls_port } else { self.plain_port })
    }

    pub(super) fn url(&self, scheme: &str, target: &str) -> String {
        format!("{scheme}://{}{target}", self.address(matches!(scheme, "https" | "wss")))
    }

    /// Headers that pass the rate limit once.
    pub(super) fn once(&self, bucket: &str) -> Vec<String> {
        [&self.user[..], &[format!("X-Once: {bucket}")]].concat()
    }

    pub(super) fn python(&self, script: &str) -> Command {
        python(&self.venv, script)
    }
}

fn sources() -> PathBuf {
    workspace::root().join("xtask/interop/src/clients")
}

/// Has the packages that the scripts in this folder need.
pub(crate) fn venv(rig: &Rig) -> Result<Venv> {
    let venv = Venv::at(&rig.installed.join("venv"))?;
    venv.pip_install().arg("-r").arg(sources().join("requirements.txt")).run()?;
    Ok(venv)
}

pub(crate) fn python(venv: &Venv, script: &str) -> Command {
    let mut python = venv.command("python");
    python.arg(sources().join(script));
    python
}
