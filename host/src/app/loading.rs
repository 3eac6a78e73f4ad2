//! From a file to everything that is needed to serve it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::oneshot;

use super::watcher::Stamps;
use crate::config::{self, Config, ConfigError};
use crate::gateway::{Generation, Lasting};
use crate::server::ListenerSettings;
use crate::state::DataDir;
use crate::wasm::Runtime;
use crate::{admin, background};

pub(crate) struct Loaded {
    pub(crate) generation: Arc<Generation>,
    pub(crate) listeners: Vec<ListenerSettings>,
    pub(super) admin: Option<admin::Settings>,
    pub(super) log: config::Log,
}

pub(super) struct Attempt {
    /// Every file that the outcome depends on.
    pub(super) stamps: Stamps,
    pub(super) result: Option<Result<Loaded, ConfigError>>,
}

pub(crate) fn lasting(config: &Config) -> anyhow::Result<Lasting> {
    let runtime = Runtime::new(config.server.cache_dir.as_deref())?;
    Ok(Lasting::new(runtime, DataDir::new(config.data_dir())))
}

impl Loaded {
    /// Binds and contacts nothing.
    pub(crate) async fn build(
        config: &Config,
        lasting: &Lasting,
        previous: Option<&Generation>,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            listeners: config
                .listeners
                .iter()
                .map(ListenerSettings::load)
                .collect::<Result<_, _>>()?,
            admin: admin::Settings::load(config)?,
            generation: Arc::new(Generation::load(config, lasting, previous).await?),
            log: config.log,
        })
    }
}

/// Loads on a thread of low priority. There is no result if the files have changed since `before`
/// by the time the configuration is read: it may then be half of one.
pub(super) async fn reload(
    path: &Path,
    before: Stamps,
    lasting: &Lasting,
    previous: Arc<Generation>,
) -> Attempt {
    let (done, attempt) = oneshot::channel();
    let (file, lasting) = (path.to_owned(), lasting.clone());
    let started = background::spawn("load", async move || {
        let (config, stamps) = read(&file, &before);
        let result = match config {
            _ if !before.still_hold() => None,
            Ok(config) => Some(Loaded::build(&config, &lasting, Some(&previous)).await),
            Err(error) => Some(Err(error)),
        };
        let _ = done.send(Attempt { stamps, result });
    });
    attempt.await.unwrap_or_else(|_| {
        let cause = started
            .err()
            .map_or("the loader crashed".into(), |error| format!("cannot start a thread: {error}"));
        Attempt { stamps: Stamps::of(path), result: Some(Err(ConfigError::in_file(path, cause))) }
    })
}

/// The configuration, and a stamp for each file from before it is or was read.
pub(super) fn read(path: &Path, before: &Stamps) -> (Result<Config, ConfigError>, Stamps) {
    let (began, mut read) = (SystemTime::now(), Vec::new());
    let config = Config::load(path, &config::environment, &mut read);
    let stamps = before.succeeded_by(read, began, config.iter().flat_map(named_files));
    (config, stamps)
}

/// The files that building the configuration will read.
fn named_files(config: &Config) -> impl Iterator<Item = PathBuf> {
    let plugins = config
        .plugins
        .iter()
        .flat_map(|it| it.path.iter().chain(it.candidate.iter().map(|it| &it.path)));
    let public = config.listeners.iter().map(|listener| &listener.tls);
    let listeners =
        public.chain(config.admin.iter().map(|admin| &admin.tls)).flatten().flat_map(|tls| {
            let own = tls.certificates.iter().flat_map(|it| [&it.cert, &it.key]);
            own.chain(tls.client_auth.iter().map(|auth| &auth.ca))
        });
    let upstreams = config.upstreams.iter().flat_map(|upstream| upstream.tls.files());
    let issuers = config.issuers.iter().filter_map(|issuer| issuer.ca.as_ref());
    let files = plugins.chain(listeners).chain(upstreams).chain(issuers);
    files.chain(config.discovery.files()).map(|file| file.to_path_buf())
}
