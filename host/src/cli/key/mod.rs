//! `gatewright key`

use super::ConfigFile;

#[derive(clap::Subcommand)]
pub(super) enum Key {}

impl Key {
    pub(super) async fn run(self, _file: &ConfigFile) -> anyhow::Result<()> {
        match self {}
    }
}
