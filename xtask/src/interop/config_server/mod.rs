//! A Spring Cloud Config Server, and its Bus.

use anyhow::{Result, bail};

use super::rig::Rig;

pub(super) fn run(_: &Rig) -> Result<()> {
    bail!("this part has no checks")
}
