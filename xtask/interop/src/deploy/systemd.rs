//! The systemd unit.

use std::fs;

use anyhow::{Result, ensure};
use xtask_common::server::free_port;
use xtask_common::system::{self, Tool};

use super::{Gateway, check_config, command, file};
use crate::rig::Rig;

const ANALYZE: Tool = Tool::new("systemd-analyze").package("systemd");

pub(super) fn check(rig: &Rig) -> Result<()> {
    system::require(&[ANALYZE])?;
    rig.check("systemd-analyze has nothing to say against the units", || {
        // It insists that the program exists.
        let program = rig.gatewright().get_program().to_string_lossy().into_owned();
        let unit = fs::read_to_string(file("systemd/gatewright.service"))?;
        let copy = rig.folder.join("gatewright.service");
        fs::write(&copy, unit.replace("/usr/local/bin/gatewright", &format!("{program:?}")))?;
        let socket = rig.folder.join("gatewright.socket");
        fs::copy(file("systemd/gatewright.socket"), &socket)?;
        let output = ANALYZE.command().arg("verify").args([copy, socket]).output()?;
        // An unknown key is only remarked on.
        let said = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success() && !said.contains("gatewright.s"), "{said}");
        Ok(())
    })?;
    rig.check("the unit's configuration serves, and takes the unit's reload", || {
        check_config(rig, &file("systemd/gateway.toml"), &Vec::new())?;
        let config = fs::read_to_string(file("systemd/gateway.toml"))?;
        let config = config.replace(":8081", &format!(":{}", free_port()?));
        let _gateway = Gateway::start(rig, &config, &Vec::new())?;
        command(rig, "reload", &Vec::new()).map(drop)
    })
}
