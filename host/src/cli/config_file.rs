//! `-c`: the configuration, as the commands beside `run` read it.

use std::fmt;
use std::path::PathBuf;

use anyhow::bail;
use clap::Args;

use super::DEFAULT_FILE;
use crate::app::{ConfigSnapshot, ConfigSource};
use crate::config::admin::Access;
use crate::config::{self, Config, ConfigError, Draft};
use crate::state::DataDir;

// Displays without the secrets that a URL may hold.
#[derive(Args)]
pub(super) struct ConfigFile {
    /// The configuration: a file, or an http:// or https:// URL
    #[arg(
        short = 'c',
        long = "config",
        value_name = "FILE",
        default_value = DEFAULT_FILE,
        global = true
    )]
    pub(super) path: PathBuf,
}

impl ConfigFile {
    /// For the commands that work on the gateway's data.
    pub(super) async fn load(&self) -> anyhow::Result<Config> {
        let (config, snapshot) = self.current().await?;
        if let ConfigSnapshot::Fetched(server, _) = snapshot
            && config.data_dir().is_relative()
            && !server.copy_path().exists()
        {
            eprintln!(
                "warning: no gateway has served this URL from here, so {} may not be its data \
                 folder; run this in the gateway's folder, or name that in GATEWRIGHT_CONFIG_DIR",
                std::path::absolute(config.data_dir())?.display()
            );
        }
        Ok(config)
    }

    /// What a gateway would start with: the server's configuration, or else the last good copy.
    pub(super) async fn current(&self) -> anyhow::Result<(Config, ConfigSnapshot)> {
        let source = ConfigSource::new(&self.path)?;
        let error = match source.clone().snapshot().await.and_then(read) {
            Ok(current) => return Ok(current),
            Err(error) => error,
        };
        let ConfigSource::Server(server) = source else { return Err(error.into()) };
        let Ok(Some(copy)) = server.read_copy() else { return Err(error.into()) };
        let current =
            read(ConfigSnapshot::Fetched(server, copy.documents)).map_err(|_| error.clone())?;
        eprintln!("warning: using the copy of {}: {}", copy.saved_at, error.one_line());
        Ok(current)
    }

    /// The server's configuration and no other, or when `offline` the last good copy.
    pub(super) async fn exactly(&self, offline: bool) -> anyhow::Result<(Draft, ConfigSnapshot)> {
        let snapshot = match ConfigSource::new(&self.path)? {
            ConfigSource::Server(server) if offline => {
                let Some(copy) = server.read_copy().map_err(anyhow::Error::msg)? else {
                    let path = server.copy_path();
                    bail!("there is no copy of {self} in {}; leave out --offline", path.display());
                };
                ConfigSnapshot::Fetched(server, copy.documents)
            }
            source => source.snapshot().await?,
        };
        Ok((snapshot.read()?, snapshot))
    }

    /// How to reach the running gateway. The copy comes first, since it is what is being served.
    pub(super) async fn access(&self) -> anyhow::Result<Access> {
        let server = match ConfigSource::new(&self.path)? {
            ConfigSource::Server(server) => server,
            ConfigSource::File(path) => {
                let text = config::file::read_document(&path)?;
                return Ok(Access::parse(&text, &path.as_path().into())?);
            }
        };
        let documents = match server.read_copy() {
            Ok(Some(copy)) => copy.documents,
            _ => server.read_once().await?,
        };
        Ok(Access::parse(config::main_text(&documents, &server.origin), &server.origin)?)
    }
}

fn read(snapshot: ConfigSnapshot) -> Result<(Config, ConfigSnapshot), ConfigError> {
    Ok((snapshot.read()?.finish()?, snapshot))
}

/// Fails if the folder belongs to another configuration.
pub(super) fn own_data_dir(config: &Config) -> Result<DataDir, ConfigError> {
    let folder = DataDir::of(config);
    folder.check_owner().map(|()| folder)
}

impl fmt::Display for ConfigFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match ConfigSource::new(&self.path) {
            Ok(ConfigSource::File(path)) => path.display().fmt(f),
            Ok(ConfigSource::Server(server)) => server.origin.fmt(f),
            Err(_) => f.write_str("the URL"),
        }
    }
}
