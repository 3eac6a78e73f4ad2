//! A real Keycloak.

use anyhow::Result;

use super::rig::Rig;

pub(super) fn run(_: &Rig) -> Result<()> {
    anyhow::bail!("this part has no checks")
}
