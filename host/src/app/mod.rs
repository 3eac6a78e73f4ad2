//! The gateway's lifecycle: start, reload, upgrade and shutdown.

mod central;
mod loading;
mod schedule;
mod start;
mod stop;
mod storage;
mod upgrade;
mod watcher;
mod writers;

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use http::uri::Scheme;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use self::central::artifacts::Tags;
pub(crate) use self::central::{ConfigServer, ConfigSnapshot, ConfigSource};
use self::central::{Follower, plugins};
pub(crate) use self::loading::{Loaded, dry_run, process_state, provide_plugins};
use self::schedule::Schedule;
use self::start::Launch;
use self::storage::Prepared;
pub(crate) use self::storage::{Moved, Storage};
use self::upgrade::Predecessor;
use self::watcher::Watcher;
use crate::admin::{self, Process, ReloadAnswer, Successor, UpgradeAnswer};
use crate::config::inputs::Inputs;
use crate::config::{self, AccessFormat, ConfigError, LogFormat};
use crate::gateway::{Generation, trails};
use crate::runtime::background;
use crate::server::{Binder, Inherited, ListenerSettings, Server};
use crate::telemetry::access::{self, AccessFile};
use crate::telemetry::{self, Level, Line, log, sink};

const MOST_LOGGED_CHANGES: usize = 50;
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
/// Idle plugin instances and upstream connections are dropped after one to two of these intervals.
const TRIM_INTERVAL: Duration = Duration::from_secs(30);
/// A reload that a filter's required timer has failed is tried again after this.
const TIMER_RETRY_INTERVAL: Duration = Duration::from_secs(5);

struct App {
    /// What the gateway started with.
    snapshot: ConfigSnapshot,
    /// Present if the configuration is on a server.
    follower: Option<Follower>,
    tags: Tags,
    process: Arc<Process>,
    server: Server,
    admin: admin::Listener,
    watcher: Watcher,
    schedule: Schedule,
    reload_requests: mpsc::Receiver<ReloadAnswer>,
    upgrade_requests: mpsc::Receiver<UpgradeAnswer>,
    inherited: Arc<Inherited>,
    /// None until it is known where the API keys and logouts are stored.
    storage: Option<Storage>,
    /// The storage of the last reload, if it was refused and `gatewright data` can resolve that.
    refused_storage: Option<Storage>,
    /// Reply channels of the reload requests that are still unanswered.
    waiting: Vec<ReloadAnswer>,
    /// How often to poll the configuration server, and registries. None with `server.watch = false`.
    poll: Option<Duration>,
    /// The settings that the process started with, some of which only a restart can change.
    at_start: config::Server,
}

/// Serves the file or URL until SIGTERM, SIGINT or an upgrade. `on_ready` is told the listeners'
/// addresses.
pub(crate) async fn run(path: &Path, on_ready: impl FnOnce(&[SocketAddr])) -> anyhow::Result<()> {
    let listen = |kind| signal(kind).context("cannot listen for signals");
    // Handle these first, since by default they would kill the process during startup.
    let (mut hangup, mut replace) =
        (listen(SignalKind::hangup())?, listen(SignalKind::user_defined2())?);
    scopeguard::defer!(sink::flush());
    let (predecessor, inherited) =
        match Predecessor::find().context("cannot take the listeners over")? {
            Some((predecessor, inherited)) => (Some(predecessor), inherited),
            None => (None, Inherited::from_systemd().context("cannot use systemd's sockets")?),
        };
    let launch = Launch { inherited: Arc::new(inherited), is_upgrade: predecessor.is_some() };
    let mut app = match App::start(path, &launch).await {
        Ok(app) => app,
        Err(error) => {
            predecessor.into_iter().for_each(|it| it.answer(Some(start::summary(&error))));
            return Err(error);
        }
    };
    for address in app.inherited.settle() {
        log!(Warn, "no listener has the address of a socket from systemd", address = address);
    }
    let (mut terminate, mut interrupt) =
        (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    let mut stop = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    log!(
        Info,
        "ready",
        version = env!("CARGO_PKG_VERSION"); routes = app.server.generation().route_count()
    );
    on_ready(&app.server.addresses());
    match predecessor {
        Some(predecessor) => predecessor.answer(None),
        None => drop(sd_notify::notify(&[sd_notify::NotifyState::Ready])),
    }

    let serving = async {
        let mut reports = tokio::time::interval(REPORT_INTERVAL);
        let mut trims = tokio::time::interval(TRIM_INTERVAL);
        trims.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let mut upgraded = None;
            tokio::select! {
                _ = replace.recv() => upgraded = app.upgrade(None).await,
                Some(answer) = app.upgrade_requests.recv() => upgraded = app.upgrade(Some(answer)).await,
                _ = hangup.recv() => app.request_by_operator(),
                () = app.tags.moved() => app.schedule.request(),
                Some(answer) = app.reload_requests.recv() => app.queue(answer),
                fetched = next_fetch(app.follower.as_mut()) => match fetched {
                    Ok(has_changed) => app.schedule.fetched(has_changed),
                    Err(error) => {
                        if app.schedule.fetch_failed() {
                            app.report_reload(Duration::ZERO, Err(&error));
                        }
                    }
                },
                () = Storage::settled(app.refused_storage.as_ref()) => {
                    app.refused_storage = None;
                    app.schedule.request();
                }
                () = central::at(app.schedule.next_look()) => {
                    if let Some(before) = app.watcher.look(&mut app.schedule).await {
                        app.reload(before).await;
                    }
                }
                _ = reports.tick() => app.server.generation().plugins.report_trials(),
                _ = trims.tick() => {
                    app.server.generation().trim();
                    app.process.state.runtime.trim();
                }
            }
            if let Some(upgraded) = upgraded {
                return upgraded;
            }
        }
    };
    let upgraded = tokio::select! {
        () = stop() => None,
        upgraded = serving => Some(upgraded),
    };
    match upgraded {
        Some(upgraded) => app.give_way(upgraded, stop).await,
        None => app.stop(stop).await,
    }
    Ok(())
}

impl App {
    fn queue(&mut self, answer: ReloadAnswer) {
        self.waiting.retain(|earlier| !earlier.is_closed());
        self.waiting.push(answer);
        self.request_by_operator();
    }

    fn request_by_operator(&mut self) {
        self.tags.ask_now(&self.process.state.data_dir);
        self.schedule.request_by_operator();
    }

    /// `before` has the files as they were when the load became due.
    async fn reload(&mut self, before: Inputs) {
        // One load serves every reload request that arrived before it reads the files.
        while let Ok(answer) = self.reload_requests.try_recv() {
            self.queue(answer);
        }
        let (started, replaced) = (Instant::now(), self.server.generation());
        let Some(outcome) = self.load_and_apply(before).await else { return };
        self.report_reload(started.elapsed(), outcome.as_ref().map(|()| &*replaced));
        for answer in self.waiting.drain(..) {
            let _ = answer.send(outcome.clone());
        }
        if outcome.is_ok() {
            replaced.plugins.report_trials();
            retire(replaced);
        }
    }

    /// Returns None if the load was discarded. The schedule then repeats it.
    async fn load_and_apply(&mut self, before: Inputs) -> Option<Result<(), ConfigError>> {
        if let Some(follower) = self.follower.as_mut().filter(|_| self.schedule.must_fetch()) {
            match follower.fetch_now().await {
                Ok(has_changed) => self.schedule.fetched(has_changed),
                Err(error) => {
                    self.schedule.cancelled();
                    return Some(Err(error));
                }
            }
        }
        let snapshot =
            self.follower.as_ref().map_or_else(|| self.snapshot.clone(), Follower::snapshot);
        let (attempt, inputs) =
            loading::reload(snapshot, before, self.tags.offers.clone(), self.process.clone()).await;
        self.watcher.follow(inputs).await;
        let Some(attempt) = attempt else {
            self.schedule.discarded(Instant::now());
            return None;
        };
        let mut pause = self.poll.filter(|_| attempt.lacks_plugin).or(attempt.valid_in);
        let mut result = attempt.result;
        if let Ok(loaded) = &result
            && let Err(error) = loaded.generation.run_required_timers(&self.process.state).await
        {
            (result, pause) = (Err(error), Some(TIMER_RETRY_INTERVAL));
        }
        self.schedule.loaded(pause.map(|pause| Instant::now() + pause));
        Some(match result {
            Ok(loaded) => self.apply(loaded).await,
            Err(error) => Err(error),
        })
    }

    /// `outcome` has the generation that was replaced.
    fn report_reload(&self, took: Duration, outcome: Result<&Generation, &ConfigError>) {
        let generation = self.server.generation();
        let changes =
            outcome.map(|replaced| generation.changes_since(replaced)).unwrap_or_default();
        let mut history = self.process.history.lock();
        history.note_reload(took, outcome.err());
        if let Err(error) = outcome {
            log!(
                Error,
                "reload failed",
                cause = error.summary(); serving_generation = history.generation
            );
            return;
        }
        history.restart_needed = needing_a_restart(&generation.server, &self.at_start);
        for setting in &history.restart_needed {
            log!(Warn, "a changed setting needs a restart", setting = setting);
        }
        if Level::Info.is_enabled() {
            let mut listed =
                Vec::from_iter(changes.iter().take(MOST_LOGGED_CHANGES).map(ToString::to_string));
            if changes.len() > listed.len() {
                listed.push(format!("and {} more", changes.len() - listed.len()));
            }
            let mut line = Line::new(Level::Info, "reloaded");
            line.scalar("generation", history.generation);
            line.scalar("routes", generation.route_count());
            line.scalar("duration_ms", took.as_millis());
            line.list("changes", &listed);
            sink::write(&mut line);
        }
    }

    /// Switches to the loaded configuration. On an error, the current one keeps serving.
    async fn apply(&mut self, loaded: Loaded) -> Result<(), ConfigError> {
        let was_recorded = loaded.storage.is_recorded();
        let prepared = loaded.storage.prepare(self.storage.as_ref()).await;
        self.refused_storage = (prepared.is_err() && !was_recorded).then(|| loaded.storage.clone());
        let prepared = prepared?;
        let access_file = open_access_file(&loaded.log)?;
        let mut closing = self.server.closing(&loaded.listeners);
        closing.extend(self.admin.closing(loaded.admin.as_ref()));
        let binder = Binder { closing, inherited: &self.inherited };
        let (acme, redis) = (&self.process.state.acme, loaded.generation.services.state.redis());
        acme.prepare(&loaded.acme, redis).await;
        let admin = match loaded.admin {
            Some(settings) => Some(self.admin.prepare(settings, &binder).await?),
            None => None,
        };
        let scheme =
            |it: &ListenerSettings| if it.is_secure() { Scheme::HTTPS } else { Scheme::HTTP };
        let schemes: Vec<Scheme> = loaded.listeners.iter().map(scheme).collect();
        self.server.apply(loaded.generation.clone(), loaded.listeners, &binder)?;
        drop(binder);
        acme.follow(&loaded.acme, redis);
        access::set_up(access_file, loaded.log.access_format == AccessFormat::Combined);
        trails::keep_slower_than(loaded.slow_request);
        loaded.generation.activate(&self.process.state);
        self.process.state.timers.follow(loaded.generation.plugin_entries());
        let listeners = Vec::from_iter(self.server.addresses().into_iter().zip(schemes));
        loaded.generation.discovery.announce(&listeners);
        self.admin.commit(admin);
        match prepared {
            Prepared::Done => loaded.storage.commit(self.storage.replace(loaded.storage.clone())),
            Prepared::Postponed => drop(tokio::spawn(loaded.storage.clone().finish_later())),
        }
        set_up_log(&loaded.log);
        let warnings = loaded.generation.warnings.iter().cloned();
        for warning in warnings.chain(loaded.certificates.warnings()) {
            log!(Warn, "the configuration may not do what is meant", cause = warning.one_line());
        }
        self.process.certificates.store(Arc::new(loaded.certificates));
        self.poll = self.at_start.watch.then_some(loaded.central.poll);
        if let Some(follower) = &mut self.follower {
            let port = self.server.addresses().first().map_or(0, SocketAddr::port);
            follower.commit(self.poll, loaded.central.bus, port).await;
        }
        let (data, in_use) = (self.process.state.data_dir.clone(), loaded.downloaded);
        self.tags.commit(loaded.pulled, self.poll, &data);
        if !in_use.is_empty() {
            let _ = tokio::task::spawn_blocking(move || plugins::prune(&data, &in_use)).await;
        }
        Ok(())
    }

    /// None if it failed, and this process serves on.
    async fn upgrade(
        &self,
        answer: Option<UpgradeAnswer>,
    ) -> Option<(Successor, Option<UpgradeAnswer>)> {
        log!(Info, "upgrading");
        let sockets = Vec::from_iter(self.server.sockets().chain(self.admin.socket()));
        match upgrade::start_successor(&sockets).await {
            Ok(successor) => Some((successor, answer)),
            Err(error) => {
                log!(Error, "upgrade failed", cause = format!("{error:#}"));
                let _ =
                    answer.map(|it| it.send(Err(format!("{error:#}; the old process serves on"))));
                None
            }
        }
    }
}

async fn next_fetch(follower: Option<&mut Follower>) -> Result<bool, ConfigError> {
    match follower {
        Some(follower) => follower.next_fetch().await,
        None => std::future::pending().await,
    }
}

fn needing_a_restart(now: &config::Server, at_start: &config::Server) -> Vec<String> {
    let fixed = [
        ("server.workers", now.workers != at_start.workers),
        ("server.watch", now.watch != at_start.watch),
        ("server.perf-map", now.perf_map != at_start.perf_map),
        ("server.cache-dir", now.cache_dir != at_start.cache_dir),
        ("server.data-dir", now.data_dir != at_start.data_dir),
    ];
    fixed.into_iter().filter(|(_, changed)| *changed).map(|(key, _)| key.to_owned()).collect()
}

/// Drops an old generation on a background thread after a short delay, to spare the workers that
/// cost. If a request outlasts the delay, that request frees the generation.
fn retire<T: Send + Sync + 'static>(generation: Arc<T>) {
    const REQUESTS_END_WITHIN: Duration = Duration::from_millis(250);
    let _ = background::spawn("retire", async move || {
        tokio::time::sleep(REQUESTS_END_WITHIN).await;
        drop(generation);
    });
}

fn open_access_file(log: &config::Log) -> Result<Option<AccessFile>, ConfigError> {
    let open = |path: &config::FilePath| {
        AccessFile::open(path).map_err(|cause| {
            let error = path.location.error(format!("cannot write {path}: {cause}"));
            error.with_fix("make its folder, and let the gateway's user write there")
        })
    };
    log.access_file.as_ref().map(open).transpose()
}

fn set_up_log(log: &config::Log) {
    telemetry::set_level(log.level);
    telemetry::set_readable(match log.format {
        LogFormat::Auto => std::io::stdout().is_terminal(),
        LogFormat::Json => false,
        LogFormat::Text => true,
    });
}
