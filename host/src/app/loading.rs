//! Loads a configuration, and builds everything that is needed to serve it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Context;
use tokio::sync::oneshot;

use super::central::plugins::{self, Missing};
use super::central::{ConfigSnapshot, bus};
use super::storage::Storage;
use super::watcher::Stamps;
use crate::config::{self, Config, ConfigError, Location};
use crate::gateway::{Generation, ProcessState};
use crate::runtime::background;
use crate::sandbox::Runtime;
use crate::server::{Certificates, ListenerSettings};
use crate::state::DataDir;
use crate::{admin, filters};

pub(crate) struct Loaded {
    pub(crate) generation: Arc<Generation>,
    pub(crate) listeners: Vec<ListenerSettings>,
    pub(super) admin: Option<admin::Settings>,
    pub(super) storage: Storage,
    pub(super) certificates: Certificates,
    pub(super) log: config::Log,
    pub(super) central: config::central::Central,
    /// The files of the plugins that are given by URL.
    pub(super) downloaded: Vec<PathBuf>,
}

pub(super) struct Attempt {
    /// Every file that the outcome depends on.
    pub(super) stamps: Stamps,
    pub(super) result: Option<Result<Loaded, ConfigError>>,
    /// The load failed because a plugin could not be downloaded, so a later retry may succeed.
    pub(super) lacks_plugin: bool,
}

pub(crate) fn process_state(config: &Config) -> anyhow::Result<ProcessState> {
    let runtime = Runtime::new(config.server.cache_dir.as_deref())?;
    Ok(ProcessState::new(runtime, DataDir::of(config)))
}

impl Loaded {
    /// Binds and contacts nothing.
    pub(crate) async fn build(
        config: &Config,
        process_state: &ProcessState,
        previous: Option<&Generation>,
    ) -> Result<Self, ConfigError> {
        refuse_replaced_built_ins(config)?;
        config.central.bus.as_ref().map(bus::dialer).transpose()?;
        let downloaded = config.plugins.iter().flat_map(config::Plugin::downloaded);
        Ok(Self {
            listeners: config
                .listeners
                .iter()
                .map(ListenerSettings::load)
                .collect::<Result<_, _>>()?,
            admin: admin::Settings::load(config)?,
            generation: Arc::new(Generation::load(config, process_state, previous).await?),
            storage: Storage::of(config, process_state.data_dir.clone())?,
            certificates: Certificates::read(config),
            log: config.log,
            central: config.central.clone(),
            downloaded: downloaded.map(|file| file.to_path_buf()).collect(),
        })
    }
}

/// Loads on a low-priority thread. There is no result if the files changed after `before` was
/// taken, since the loader may have read a mix of old and new.
pub(super) async fn reload(
    snapshot: ConfigSnapshot,
    before: Stamps,
    process_state: &ProcessState,
    previous: Arc<Generation>,
) -> Attempt {
    let (done, attempt) = oneshot::channel();
    let (name, unchanged, process_state) =
        (snapshot.name().to_owned(), before.clone(), process_state.clone());
    let started = background::spawn("load", async move || {
        let (config, stamps) = read(&snapshot, &before);
        let (result, lacks_plugin) = match config {
            _ if !before.still_hold() => (None, false),
            Ok(mut config) => {
                let data = &process_state.data_dir;
                match plugins::provide(&mut config, &snapshot, data, Missing::Keep).await {
                    Ok(()) => {
                        (Some(Loaded::build(&config, &process_state, Some(&previous)).await), false)
                    }
                    Err(error) => (Some(Err(error)), true),
                }
            }
            Err(error) => (Some(Err(error)), false),
        };
        let _ = done.send(Attempt { stamps, result, lacks_plugin });
    });
    attempt.await.unwrap_or_else(|_| {
        let cause = started
            .err()
            .map_or("the loader crashed".into(), |error| format!("cannot start a thread: {error}"));
        let result = Some(Err(ConfigError::in_file(&name, cause)));
        Attempt { stamps: unchanged, result, lacks_plugin: false }
    })
}

/// Loads everything, binds nothing and leaves the data folder as it is.
pub(crate) async fn rehearse(
    config: &mut Config,
    snapshot: &ConfigSnapshot,
    may_download: bool,
) -> anyhow::Result<Arc<Generation>> {
    let process_state = process_state(config)?;
    let is_needed = may_download && config.plugins.iter().any(|it| it.downloaded().count() > 0);
    let scratch = is_needed.then(tempfile::tempdir).transpose();
    let scratch = scratch.context("cannot make a temporary folder")?;
    let missing = scratch.as_ref().map_or(Missing::Refuse, |it| Missing::Borrow(it.path()));
    plugins::provide(config, snapshot, &process_state.data_dir, missing).await?;
    Ok(Loaded::build(config, &process_state, None).await?.generation)
}

/// Reads the configuration. Also returns a stamp for each file that it depends on, as the file was
/// before being read.
pub(super) fn read(
    snapshot: &ConfigSnapshot,
    before: &Stamps,
) -> (Result<Config, ConfigError>, Stamps) {
    let (began, mut read) = (SystemTime::now(), Vec::new());
    let config = snapshot.read(&mut read);
    let stamps = before.succeeded_by(read, began, config.iter().flat_map(named_files));
    (config, stamps)
}

/// A plugin with a built-in's name replaces that filter on every route, so only the main file may
/// define one.
fn refuse_replaced_built_ins(config: &Config) -> Result<(), ConfigError> {
    let mut names = config.plugins.iter().map(|plugin| &plugin.name);
    let is_included = |place: &Location| place.origin().name() != config.location.origin().name();
    let Some(name) = names.find(|it| is_included(&it.location) && filters::is_built_in(it)) else {
        return Ok(());
    };
    let cause = format!("an included file cannot change the built-in `{}` for all routes", **name);
    Err(name.location.error(cause).with_fix("rename the plugin, or move it to the main file"))
}

/// The files that building the configuration will read.
fn named_files(config: &Config) -> impl Iterator<Item = PathBuf> {
    let plugins = config.plugins.iter().flat_map(config::Plugin::local_files);
    let public = config.listeners.iter().map(|listener| &listener.tls);
    let listeners =
        public.chain(config.admin.iter().map(|admin| &admin.tls)).flatten().flat_map(|tls| {
            let own = tls.certificates.iter().flat_map(|it| [&it.cert, &it.key]);
            own.chain(&tls.client_ca)
        });
    let registered = config.discovery.service_routes().map(|_| &config.default_upstream);
    let upstreams = config.upstreams.iter().chain(registered).flat_map(|it| it.tls.files());
    let bus = config.central.bus.iter().flat_map(|bus| bus.files());
    let issuers = config.issuers.iter().filter_map(|issuer| issuer.ca.as_ref());
    let redis = config.redis.iter().flat_map(|redis| redis.files());
    let collectors = config.tracing.iter().flat_map(|tracing| tracing.files());
    let files = plugins.chain(listeners).chain(upstreams).chain(issuers);
    let files = files.chain(redis).chain(collectors).chain(bus);
    files.chain(config.discovery.files()).map(|file| file.to_path_buf())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_authorities_of_registered_services_and_of_the_bus_are_watched() {
        let text = "listeners.address = '127.0.0.1:0'
            discovery.eureka = { urls = 'http://127.0.0.1:1', routes.include = '*' }
            defaults.upstream.tls.ca = 'services.pem'
            central.bus = { url = 'amqps://127.0.0.1:1', tls.ca = 'bus.pem' }";
        let config = Config::parse(text, "a.toml".as_ref(), &|_| None, &mut Vec::new()).unwrap();
        let watched = Vec::from_iter(named_files(&config));
        assert_eq!(watched, ["services.pem", "bus.pem"].map(PathBuf::from));
    }
}
