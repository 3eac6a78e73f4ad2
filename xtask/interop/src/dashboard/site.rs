//! The gateway that the dashboard shows.

use std::fs;
use std::process::Command;

use anyhow::Result;
use xtask_common::command::Run;
use xtask_common::server::{Server, free_port};
use xtask_common::system;
use xtask_common::workspace::{self, WASM_TARGET};

use super::traffic::{self, SHOP_KEY};
use crate::rig::Rig;
use crate::toolbox::http::Call;

const CONFIG: &str = include_str!("gateway.toml");
/// A custom section named `v`, which gives a component another hash and changes nothing else.
const EMPTY_SECTION: &[u8] = b"\0\x02\x01v";

pub(crate) struct Site<'a> {
    rig: &'a Rig,
    pub(crate) port: u16,
    /// The admin listener's, with a slash at its end.
    pub(crate) url: String,
    pub(crate) token: String,
    config: &'static str,
    gateway: Server,
}

impl<'a> Site<'a> {
    pub(crate) fn start(rig: &'a Rig) -> Result<Self> {
        let ports = [("WELL_PORT", traffic::backend(200)?), ("SICK_PORT", traffic::backend(503)?)];
        Self::serving(rig, CONFIG, &ports)
    }

    /// `config` may name the three files `filter-N.wasm`, and these ports as variables.
    pub(super) fn serving(
        rig: &'a Rig,
        config: &'static str,
        ports: &[(&str, u16)],
    ) -> Result<Self> {
        let mut filter = misbehaving_filter()?;
        for version in 1..=3 {
            fs::write(rig.folder.join(format!("filter-{version}.wasm")), &filter)?;
            filter.extend(EMPTY_SECTION);
        }
        let (port, admin_port) = (free_port()?, free_port()?);
        fs::write(rig.folder.join("gateway.toml"), config)?;
        let ports = [&[("PORT", port), ("ADMIN_PORT", admin_port)], ports].concat();
        // File times are this coarse, and the gateway reloads for a file that changed as it started.
        std::thread::sleep(std::time::Duration::from_millis(15));
        let mut command = rig.gatewright();
        command.arg("run").env("SHOP_KEY", SHOP_KEY);
        command.envs(ports.iter().map(|(name, port)| (name, port.to_string())));
        let mut gateway = rig.start("gateway", &mut command)?;
        let url = format!("http://127.0.0.1:{admin_port}/");
        Call::get(&format!("{url}actuator/health")).wait_for(&mut gateway)?;
        let token = fs::read_to_string(rig.folder.join("data/admin-token"))?.trim().to_owned();
        Ok(Self { rig, port, url, token, config, gateway })
    }

    /// The status of a client's request.
    pub(crate) fn ask(&self, path: &str, headers: &[(&str, &str)]) -> Result<u16> {
        let call = Call::get(&format!("http://127.0.0.1:{}{path}", self.port));
        let call = headers.iter().fold(call, |call, (name, value)| call.header(name, value));
        Ok(call.send()?.status)
    }

    /// A call of the admin API.
    pub(super) fn api(&self, method: &str, topic: &str) -> Call {
        let call = Call::new(method, &format!("{}api/v1/{topic}", self.url));
        call.header("Authorization", &format!("Bearer {}", self.token))
    }

    pub(super) fn signal(&self, name: &str) -> Result<()> {
        Command::new("kill").args(["-s", name, &self.gateway.id().to_string()]).read().map(drop)
    }

    /// Replaces what was added to the file before. The gateway notices by itself.
    pub(crate) fn add_to_config(&self, text: &str) -> Result<()> {
        Ok(fs::write(self.rig.folder.join("gateway.toml"), format!("{}\n{text}", self.config))?)
    }
}

/// Built where the tests build it.
fn misbehaving_filter() -> Result<Vec<u8>> {
    system::require_wasm_target()?;
    let target = workspace::target_dir().join("guests");
    workspace::cargo("build")
        .args(["--package", "gatewright-guest-misbehaving", "--profile", "guest"])
        .args(["--target", WASM_TARGET, "--target-dir"])
        .arg(&target)
        .read()?;
    Ok(fs::read(target.join(WASM_TARGET).join("guest/misbehaving.wasm"))?)
}
