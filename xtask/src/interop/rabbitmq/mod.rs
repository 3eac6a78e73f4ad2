//! Publishing to RabbitMQ, and the outbox.

use anyhow::{Result, bail};

use super::rig::Rig;

pub(super) fn run(_: &Rig) -> Result<()> {
    bail!("this part has no checks")
}
