//! A configuration, or a plugin, that comes from a server.

mod access;
pub(super) mod artifacts;
pub(super) mod bus;
mod copy;
mod follower;
pub(super) mod plugins;
mod server;

use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(super) use self::follower::{Follower, at};
pub(crate) use self::server::ConfigServer;
use crate::config::include::Documents;
use crate::config::origin::is_url;
use crate::config::{self, ConfigError, Draft};

/// What `-c` names.
#[derive(Clone)]
pub(crate) enum ConfigSource {
    File(PathBuf),
    Server(Arc<ConfigServer>),
}

/// What one load reads.
#[derive(Clone)]
pub(crate) enum ConfigSnapshot {
    File(PathBuf),
    Fetched(Arc<ConfigServer>, Arc<Documents>),
}

impl ConfigSource {
    pub(crate) fn new(given: &Path) -> anyhow::Result<Self> {
        let text = given.to_string_lossy();
        Ok(match is_url(&text) {
            true => Self::Server(Arc::new(ConfigServer::new(&text)?)),
            false => Self::File(given.to_owned()),
        })
    }

    /// What it holds now. For commands, which ask a server only once.
    pub(crate) async fn snapshot(self) -> Result<ConfigSnapshot, ConfigError> {
        Ok(match self {
            Self::File(path) => ConfigSnapshot::File(path),
            Self::Server(server) => {
                ConfigSnapshot::Fetched(server.clone(), server.read_once().await?)
            }
        })
    }
}

impl ConfigSnapshot {
    /// Has no credentials in it.
    pub(crate) fn name(&self) -> &Path {
        match self {
            Self::File(path) => path,
            Self::Fetched(server, _) => server.origin.name(),
        }
    }

    pub(crate) fn read(&self) -> Result<Draft, ConfigError> {
        match self {
            Self::File(path) => Draft::load(path, &config::environment),
            Self::Fetched(server, documents) => Draft::from_documents(documents, &server.origin),
        }
    }

    fn server(&self) -> Option<&ConfigServer> {
        match self {
            Self::File(_) => None,
            Self::Fetched(server, _) => Some(server),
        }
    }
}

/// The file appears whole or not at all, for its owner alone, and outlasts a loss of power.
fn write_whole(path: &Path, content: &[u8]) -> Result<(), String> {
    let write = || -> io::Result<()> {
        let folder = path.parent().unwrap_or(Path::new("."));
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        draft.write_all(content)?;
        draft.as_file().sync_all()?;
        draft.persist(path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|cause| format!("cannot write {}: {cause}", path.display()))
}

/// Up to a tenth shorter, so that gateways that started together do not ask a server together.
fn with_jitter(interval: Duration) -> Duration {
    interval.mul_f64(1.0 - fastrand::f64() / 10.0)
}
