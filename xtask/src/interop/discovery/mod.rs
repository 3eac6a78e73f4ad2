//! Real registries.

use anyhow::Result;

use super::rig::Rig;

pub(super) fn eureka(_: &Rig) -> Result<()> {
    anyhow::bail!("this part has no checks")
}

pub(super) fn consul(_: &Rig) -> Result<()> {
    anyhow::bail!("this part has no checks")
}

pub(super) fn kubernetes(_: &Rig) -> Result<()> {
    anyhow::bail!("this part has no checks")
}
