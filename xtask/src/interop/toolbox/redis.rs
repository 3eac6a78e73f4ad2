//! A Redis on loopback, with no password and nothing on disk.

use anyhow::Result;

use crate::interop::rig::Rig;
use crate::server::{Server, free_port};
use crate::system::{self, REDIS};

/// Also gives its port.
pub(in crate::interop) fn start(rig: &Rig) -> Result<(Server, u16)> {
    system::require(&[REDIS])?;
    let (port, mut command) = (free_port()?, REDIS.command());
    command.current_dir(&rig.folder).args(["--bind", "127.0.0.1", "--save", "", "--port"]);
    let mut server = rig.start("redis", command.arg(port.to_string()))?;
    server.wait_for_port(port)?;
    Ok((server, port))
}
