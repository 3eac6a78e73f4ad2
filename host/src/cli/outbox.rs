//! `gatewright outbox`.

#[derive(clap::Subcommand)]
pub(super) enum Outbox {
    List,
}

impl Outbox {
    pub(super) async fn run(self, _: &super::ConfigFile) -> anyhow::Result<()> {
        anyhow::bail!("this command is not available")
    }
}
