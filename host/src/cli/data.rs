//! `gatewright data`

use std::path::PathBuf;

use clap::Subcommand;

use super::config_file::own_data_dir;
use super::{ConfigFile, print};
use crate::app::{Moved, Storage};
use crate::state::DataDir;

#[derive(Subcommand)]
pub(super) enum Data {
    /// Copy the API keys and logouts to where the configuration keeps them
    Move {
        /// A configuration that says where they are, if not in the data folder
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
    },
    /// Go on without the API keys and logouts of the place that was used before
    Abandon,
}

impl Data {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let config = file.load().await?;
        let storage = Storage::of(&config, own_data_dir(&config)?)?;
        match self {
            Self::Move { from } => {
                let source = earlier_storage(from).await?;
                let Moved { keys, logouts } = storage.move_from(source.as_ref()).await?;
                print(format_args!("keys written: {keys}, logouts written: {logouts}"));
            }
            Self::Abandon => {
                storage.record_place().map_err(anyhow::Error::msg)?;
                print(format_args!("the gateway can load {file}, and carries no API keys over"));
            }
        }
        print("a gateway whose reload was refused reloads by itself; reload any other now");
        Ok(())
    }
}

/// The owner of its data folder is not checked: it is usually a copy under another name.
async fn earlier_storage(path: Option<PathBuf>) -> anyhow::Result<Option<Storage>> {
    let Some(path) = path else { return Ok(None) };
    let config = ConfigFile { path }.load().await?;
    Ok(Some(Storage::of(&config, DataDir::new(config.data_dir()))?))
}
