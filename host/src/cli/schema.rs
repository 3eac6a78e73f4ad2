//! `gatewright schema`.

pub(super) fn run() -> anyhow::Result<()> {
    anyhow::bail!("this command is not available")
}
