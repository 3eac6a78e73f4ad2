//! The gateway's life: start, reload, stop.

mod loading;
mod watcher;
mod writers;

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use http::uri::Scheme;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

pub(crate) use self::loading::{Loaded, lasting};
use self::watcher::{Stamps, Watcher};
use crate::config::{self, ConfigError, LogFormat, LogLevel};
use crate::gateway::Lasting;
use crate::server::{ListenerSettings, Server};
use crate::telemetry::{self, Level, log, sink};
use crate::{background, per_worker};

const REPORT_INTERVAL: Duration = Duration::from_secs(5);
/// Instances and upstream connections go after one to two of these without use.
const TRIM_INTERVAL: Duration = Duration::from_secs(30);

struct App<'a> {
    path: &'a Path,
    lasting: Lasting,
    server: Server,
    watcher: Watcher,
    /// The settings that the process started with, some of which only a restart can change.
    at_start: config::Server,
    generation_number: u64,
}

/// Serves the file until SIGTERM or SIGINT. `on_ready` is told the listeners' addresses.
pub(crate) async fn run(path: &Path, on_ready: impl FnOnce(&[SocketAddr])) -> anyhow::Result<()> {
    let listen = |kind| signal(kind).context("cannot listen for signals");
    // First of all: unhandled, a SIGHUP that comes during the start would end the process.
    let mut hangup = listen(SignalKind::hangup())?;
    scopeguard::defer!(sink::flush());
    let mut app = App::start(path).await?;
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

    let serving = async {
        let mut reports = tokio::time::interval(REPORT_INTERVAL);
        let mut trims = tokio::time::interval(TRIM_INTERVAL);
        trims.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = hangup.recv() => if app.watcher.ask() {
                    app.reload().await;
                },
                () = app.watcher.changed() => app.reload().await,
                _ = reports.tick() => app.server.generation().plugins.report_trials(),
                _ = trims.tick() => {
                    app.server.generation().trim();
                    app.lasting.runtime.trim();
                }
            }
        }
    };
    tokio::select! {
        () = stop() => {}
        never = serving => never,
    }

    let generation = app.server.generation();
    let patience = generation.server.drain_timeout;
    log!(Info, "draining", timeout = format!("{patience:?}"));
    generation.discovery.withdraw().await;
    // A second signal ends the wait.
    let cut = app.server.drain(async { drop(tokio::time::timeout(patience, stop()).await) }).await;
    generation.plugins.report_trials();
    log!(Info, "stopped"; connections_cut = cut);
    Ok(())
}

impl<'a> App<'a> {
    async fn start(path: &'a Path) -> anyhow::Result<Self> {
        let (config, stamps) = loading::read(path, &Stamps::of(path));
        let config = config?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = config.server.workers.unwrap_or(cores);
        per_worker::set_worker_count(workers);
        set_up_log(&config.log);
        sink::start().context("cannot start a thread")?;
        raise_descriptor_limit();

        let lasting = lasting(&config)?;
        let loaded = Loaded::build(&config, &lasting, None).await?;
        let mut server = Server::start(workers, loaded.generation.clone())
            .context("cannot start the workers")?;
        apply(loaded, &mut server, &lasting)?;
        let watcher = Watcher::new(stamps, config.server.watch);
        Ok(Self { path, lasting, server, watcher, at_start: config.server, generation_number: 1 })
    }

    async fn reload(&mut self) {
        let started = Instant::now();
        let previous = self.server.generation();
        let attempt =
            loading::reload(self.path, self.watcher.begin_load(), &self.lasting, previous.clone())
                .await;
        self.watcher.end_load(attempt.stamps, attempt.result.is_none());
        let Some(result) = attempt.result else { return };
        if let Err(error) = result.and_then(|loaded| apply(loaded, &mut self.server, &self.lasting))
        {
            log!(
                Error,
                "reload failed",
                cause = error.one_line(); serving_generation = self.generation_number
            );
            return;
        }
        self.generation_number += 1;
        let generation = self.server.generation();
        let (now, then) = (&generation.server, &self.at_start);
        let fixed = [
            ("server.workers", now.workers != then.workers),
            ("server.watch", now.watch != then.watch),
            ("server.cache-dir", now.cache_dir != then.cache_dir),
            ("server.data-dir", now.data_dir != then.data_dir),
        ];
        for (setting, _) in fixed.iter().filter(|(_, changed)| *changed) {
            log!(Warn, "a changed setting needs a restart", setting = setting);
        }
        log!(
            Info,
            "reloaded";
            generation = self.generation_number,
            routes = generation.route_count(),
            duration_ms = started.elapsed().as_millis(),
        );
        previous.plugins.report_trials();
        retire(previous);
    }
}

fn apply(loaded: Loaded, server: &mut Server, lasting: &Lasting) -> Result<(), ConfigError> {
    let secure = loaded.listeners.iter().map(ListenerSettings::is_secure).collect();
    server.apply(loaded.generation.clone(), loaded.listeners)?;
    loaded.generation.activate(lasting);
    loaded.generation.discovery.announce(&listeners_with_schemes(server, secure));
    set_up_log(&loaded.log);
    for warning in &loaded.generation.warnings {
        log!(Warn, "the configuration may not do what is meant", cause = warning.one_line());
    }
    Ok(())
}

fn listeners_with_schemes(server: &Server, secure: Vec<bool>) -> Vec<(SocketAddr, Scheme)> {
    let scheme = |is_secure| if is_secure { Scheme::HTTPS } else { Scheme::HTTP };
    server.addresses().into_iter().zip(secure.into_iter().map(scheme)).collect()
}

/// Frees a generation off the workers, if its requests end soon. If not, the last of them does.
fn retire<T: Send + Sync + 'static>(generation: Arc<T>) {
    const REQUESTS_END_WITHIN: Duration = Duration::from_millis(250);
    let _ = background::spawn("retire", async move || {
        tokio::time::sleep(REQUESTS_END_WITHIN).await;
        drop(generation);
    });
}

fn set_up_log(log: &config::Log) {
    telemetry::set_level(match log.level {
        LogLevel::Debug => Level::Debug,
        LogLevel::Info => Level::Info,
        LogLevel::Warn => Level::Warn,
        LogLevel::Error => Level::Error,
    });
    telemetry::set_readable(match log.format {
        LogFormat::Auto => std::io::stdout().is_terminal(),
        LogFormat::Json => false,
        LogFormat::Text => true,
    });
}

/// The usual soft limit of 1,024 is far below `server.limits.connections`.
fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
