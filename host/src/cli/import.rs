//! `gatewright import`.

#[derive(clap::Subcommand)]
pub(super) enum Import {
    Spring,
}

impl Import {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        anyhow::bail!("this command is not available")
    }
}
