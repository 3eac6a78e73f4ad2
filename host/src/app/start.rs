//! The first load. A gateway whose configuration is on a server falls back on its last good copy.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use arc_swap::ArcSwap;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::mpsc;

use super::central::artifacts::{Offers, Tags};
use super::central::plugins::{self, Missing};
use super::schedule::Schedule;
use super::watcher::Watcher;
use super::{
    App, ConfigServer, ConfigSnapshot, ConfigSource, Follower, Loaded, process_state, set_up_log,
};
use crate::admin::history::History;
use crate::admin::{self, Process};
use crate::config::inputs::Inputs;
use crate::config::{Config, ConfigError};
use crate::gateway::ProcessState;
use crate::gateway::usage::UsageWriter;
use crate::runtime::{per_worker, random};
use crate::server::{Inherited, Server};
use crate::telemetry::{log, sink};

/// Further requests for a reload wait their turn.
const QUEUED_RELOADS: usize = 64;

/// What the process was started with.
pub(super) struct Launch {
    pub(super) inherited: Arc<Inherited>,
    pub(super) is_upgrade: bool,
}

impl App {
    pub(super) async fn start(path: &Path, launch: &Launch) -> anyhow::Result<Self> {
        match ConfigSource::new(path)? {
            ConfigSource::File(path) => {
                Self::serve(ConfigSnapshot::File(path.clone()), &Inputs::of(&path), None, launch)
                    .await
            }
            ConfigSource::Server(server) => Self::start_from(&server, launch).await,
        }
    }

    async fn start_from(server: &Arc<ConfigServer>, launch: &Launch) -> anyhow::Result<Self> {
        let copy = server.read_copy();
        let saved = copy.iter().flatten().next().map(|copy| copy.documents.clone());
        let serve = async |documents| {
            let follower = Follower::new(server.clone(), documents, saved.clone());
            Self::serve(follower.snapshot(), &Inputs::default(), Some(follower), launch).await
        };
        let fetched = server.fetch(saved.clone()).await;
        let error = match fetched.clone() {
            Ok(documents) => match serve(documents).await {
                Ok(app) => return Ok(app),
                Err(error) => error,
            },
            Err(error) => error.into(),
        };
        let copy = match copy {
            Ok(Some(copy)) if !fetched.as_ref().is_ok_and(|it| *it == copy.documents) => copy,
            Ok(None) if fetched.is_err() => {
                let (error, path) = (summary(&error), server.copy_path());
                return Err(anyhow!("{error}\nand there is no copy in {}", path.display()));
            }
            Ok(_) => return Err(error),
            Err(cause) => return Err(anyhow!("{}\nand {cause}", summary(&error))),
        };
        let mut app = serve(copy.documents).await.map_err(|second| {
            anyhow!("{}\nand the last good copy fails too: {}", summary(&error), summary(&second))
        })?;
        log!(
            Warn,
            "started from the last good copy",
            cause = summary(&error),
            saved_at = copy.saved_at
        );
        let error = error
            .downcast()
            .unwrap_or_else(|other| ConfigError::in_file(server.origin.name(), summary(&other)));
        app.process.history.lock().note_reload(Duration::ZERO, Some(&error));
        app.schedule.fetch_failed();
        Ok(app)
    }

    async fn serve(
        snapshot: ConfigSnapshot,
        before: &Inputs,
        follower: Option<Follower>,
        launch: &Launch,
    ) -> anyhow::Result<Self> {
        let (outcome, inputs) = before.record(first_load(&snapshot)).await;
        let (mut config, process_state, loaded) = outcome?;
        let (written_workers, workers) = set_up_process(&config)?;
        let server = Server::start(workers, loaded.generation.clone())
            .context("cannot start the workers")?;
        let (reloads, reload_requests) = mpsc::channel(QUEUED_RELOADS);
        let (upgrades, upgrade_requests) = mpsc::channel(1);
        let (generations, history) = (server.generations(), History::begin().into());
        let certificates = ArcSwap::default();
        let process = Arc::new(Process {
            generations,
            state: process_state,
            history,
            certificates,
            reloads,
            upgrades,
            usage: Default::default(),
        });
        config.server.workers = written_workers;
        let mut app = Self {
            snapshot,
            follower,
            admin: admin::Listener::new(process.clone()),
            process,
            server,
            watcher: Watcher::start(inputs).context("cannot start a thread")?,
            schedule: Schedule::new(config.server.watch, Instant::now()),
            reload_requests,
            upgrade_requests,
            inherited: launch.inherited.clone(),
            storage: None,
            refused_storage: None,
            waiting: Vec::new(),
            poll: None,
            tags: Tags::new(),
            at_start: config.server,
        };
        // Other routes can serve. The filter's own get 503 until its timer, which is retried, succeeds.
        // But a gateway that serves all its routes must not give way to one that does not.
        match loaded.generation.run_required_timers(&app.process.state).await {
            Err(error) if launch.is_upgrade => return Err(error.into()),
            _ => {}
        }
        app.apply(loaded).await?;
        tokio::spawn(app.process.state.memory.clone().keep_saving());
        let process = app.process.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UsageWriter::INTERVAL).await;
                process.write_usage().await;
            }
        });
        Ok(app)
    }
}

async fn first_load(snapshot: &ConfigSnapshot) -> anyhow::Result<(Config, ProcessState, Loaded)> {
    let mut draft = snapshot.read()?;
    // The process must not be set up by a file that cannot be served.
    if draft.errors.is_empty() {
        set_up_log(&draft.config.log);
        set_up_process(&draft.config)?;
    }
    let process_state = process_state(&draft.config)?;
    let (data, offers) = (&process_state.data_dir, Offers::new());
    let pulled = plugins::provide(&mut draft, snapshot, data, &offers, Missing::Keep).await.pulled;
    let loaded = Loaded::build(&draft.config, &process_state, draft.errors).await?;
    Ok((draft.config, process_state, Loaded { pulled, ..loaded }))
}

/// Gives `server.workers` as configured, and the resulting number of workers. Only the first call
/// does anything: the setup cannot be repeated when a start falls back on the last good copy.
fn set_up_process(config: &Config) -> anyhow::Result<(Option<usize>, usize)> {
    static WORKERS: OnceLock<(Option<usize>, usize)> = OnceLock::new();
    if let Some(workers) = WORKERS.get() {
        return Ok(*workers);
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let count = config.server.workers.unwrap_or(cores);
    per_worker::set_worker_count(count);
    sink::start().context("cannot start a thread")?;
    random::seed_in_the_background().context("cannot start a thread")?;
    // The usual soft limit of 1,024 descriptors is far below `server.limits.connections`.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    Ok(*WORKERS.get_or_init(|| (config.server.workers, count)))
}

pub(super) fn summary(error: &anyhow::Error) -> String {
    error.downcast_ref().map_or_else(|| format!("{error:#}"), ConfigError::summary)
}
