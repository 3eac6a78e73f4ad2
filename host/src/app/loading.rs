//! Loads a configuration, and builds everything that is needed to serve it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tempfile::TempDir;
use tokio::sync::oneshot;

use super::central::artifacts::{Offers, Pulled};
use super::central::plugins::{self, Missing};
use super::central::{ConfigSnapshot, bus};
use super::storage::Storage;
use crate::acme;
use crate::admin::{self, Process};
use crate::config::inputs::Inputs;
use crate::config::{self, Config, ConfigError, Draft, Errors};
use crate::gateway::{Generation, ProcessState};
use crate::runtime::background;
use crate::sandbox::Runtime;
use crate::server::{Certificates, ListenerSettings};
use crate::state::DataDir;

pub(crate) struct Loaded {
    pub(crate) generation: Arc<Generation>,
    pub(crate) listeners: Vec<ListenerSettings>,
    pub(super) admin: Option<admin::Settings>,
    pub(super) storage: Storage,
    pub(super) certificates: Certificates,
    pub(super) acme: Vec<acme::Plan>,
    pub(super) log: config::Log,
    /// None without an admin listener.
    pub(super) slow_request: Option<Duration>,
    pub(super) central: config::central::Central,
    /// The files of the plugins that are downloaded.
    pub(super) downloaded: Vec<PathBuf>,
    /// Those of them that come from OCI registries.
    pub(super) pulled: Pulled,
}

/// How a reload's load has ended.
pub(super) struct Attempt {
    pub(super) result: Result<Loaded, ConfigError>,
    /// A plugin could not be downloaded, so the same files may load later.
    pub(super) lacks_plugin: bool,
    /// How long until a refused certificate is valid. The CA's clock may be ahead.
    pub(super) valid_in: Option<Duration>,
}

pub(crate) fn process_state(config: &Config) -> anyhow::Result<ProcessState> {
    let runtime = Runtime::for_server(&config.server)?;
    Ok(ProcessState::new(runtime, DataDir::of(config)))
}

impl Loaded {
    /// Binds and contacts nothing. Fails with `errors`, if there are any, and with its own.
    pub(crate) async fn build(
        config: &Config,
        process_state: &ProcessState,
        mut errors: Errors,
    ) -> Result<Self, ConfigError> {
        errors.check(config.central.bus.as_ref().map(bus::dialer).transpose());
        let listeners = config
            .listeners
            .iter()
            .map(|it| ListenerSettings::load(it, config, &process_state.acme));
        let listeners = listeners.filter_map(|listener| errors.check(listener)).collect();
        let admin = errors.check(admin::Settings::load(config)).flatten();
        let downloaded = config.plugins.iter().flat_map(config::Plugin::downloaded);
        Ok(Self {
            listeners,
            admin,
            generation: Arc::new(Generation::load(config, process_state, errors).await?),
            storage: Storage::of(config, process_state.data_dir.clone())?,
            certificates: Certificates::read(config),
            acme: acme::Plan::of_all(&config.listeners),
            log: config.log.clone(),
            slow_request: config.admin.as_ref().map(|admin| admin.slow_request),
            central: config.central.clone(),
            downloaded: downloaded.map(|file| file.to_path_buf()).collect(),
            pulled: Pulled::new(),
        })
    }
}

/// Loads on a low-priority thread, and gives the files that were read. There is no attempt if the
/// files changed after `before` was taken, since the loader may have read a mix of old and new.
pub(super) async fn reload(
    snapshot: ConfigSnapshot,
    before: Inputs,
    offers: Offers,
    process: Arc<Process>,
) -> (Option<Attempt>, Inputs) {
    let (done, outcome) = oneshot::channel();
    let (name, unchanged) = (snapshot.name().to_owned(), before.clone());
    let started = background::spawn("load", async move || {
        let load = async {
            match snapshot.read() {
                _ if before != before.renewed() => None,
                Ok(draft) => Some(attempt(draft, &snapshot, &offers, &process).await),
                Err(error) => Some(Attempt::failed(error)),
            }
        };
        let _ = done.send(before.record(load).await);
    });
    match outcome.await {
        Ok((Some(attempt), inputs)) => (Some(attempt), inputs),
        // It stopped before it read the plugins and certificates, which must stay watched.
        Ok((None, _)) => (None, unchanged),
        Err(_) => {
            let cannot_start = started.err().map(|error| format!("cannot start a thread: {error}"));
            let cause = cannot_start.unwrap_or_else(|| "the loader crashed".into());
            (Some(Attempt::failed(ConfigError::in_file(&name, cause))), unchanged)
        }
    }
}

async fn attempt(
    mut draft: Draft,
    snapshot: &ConfigSnapshot,
    offers: &Offers,
    process: &Process,
) -> Attempt {
    let data = &process.state.data_dir;
    let provided = plugins::provide(&mut draft, snapshot, data, offers, Missing::Keep).await;
    // A start does not refuse a certificate for its dates: there is no earlier configuration to
    // keep, and other listeners and upstreams can still work.
    let in_use = process.certificates.load_full();
    let valid_in = Certificates::read(&draft.config).refuse_invalid(&in_use, &mut draft.errors);
    let result = Loaded::build(&draft.config, &process.state, draft.errors).await;
    let result = result.map(|loaded| Loaded { pulled: provided.pulled, ..loaded });
    Attempt { result, lacks_plugin: !provided.is_whole, valid_in }
}

impl Attempt {
    fn failed(error: ConfigError) -> Self {
        Self { result: Err(error), lacks_plugin: false, valid_in: None }
    }
}

/// Loads everything, binds nothing and leaves the data folder as it is.
pub(crate) async fn dry_run(
    mut draft: Draft,
    snapshot: &ConfigSnapshot,
    may_download: bool,
) -> anyhow::Result<(Config, Arc<Generation>)> {
    let process_state = process_state(&draft.config)?;
    let _downloads = provide_plugins(&mut draft, snapshot, may_download).await?;
    let loaded = Loaded::build(&draft.config, &process_state, draft.errors).await?;
    Ok((draft.config, loaded.generation))
}

/// Leads each plugin that is downloaded to the copy that a gateway has kept, or else to one in the
/// folder that this gives. The data folder is left as it is.
pub(crate) async fn provide_plugins(
    draft: &mut Draft,
    snapshot: &ConfigSnapshot,
    may_download: bool,
) -> anyhow::Result<Option<TempDir>> {
    let has_downloads = draft.config.plugins.iter().any(|it| it.downloaded().count() > 0);
    let scratch = (may_download && has_downloads).then(tempfile::tempdir).transpose();
    let scratch = scratch.context("cannot make a temporary folder")?;
    let missing = scratch.as_ref().map_or(Missing::Refuse, |it| Missing::DownloadTo(it.path()));
    plugins::provide(draft, snapshot, &DataDir::of(&draft.config), &Offers::new(), missing).await;
    Ok(scratch)
}
