//! What handlers work with.

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::history::History;
use super::token::Verifier;
use crate::config::{Config, ConfigError, Located, Location, RouteOverview, Secret};
use crate::gateway::usage::UsageWriter;
use crate::gateway::{Generation, ProcessState};
use crate::server::{Certificates, ServerTls};

/// Receives the outcome of the next reload.
pub(crate) type ReloadAnswer = oneshot::Sender<Result<(), ConfigError>>;

/// Receives the outcome of an upgrade.
pub(crate) type UpgradeAnswer = oneshot::Sender<Result<Successor, String>>;

/// The process that has taken the listeners over.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Successor {
    pub(crate) version: String,
    pub(crate) pid: u32,
}

/// The running gateway.
pub(crate) struct Process {
    pub(crate) generations: Arc<ArcSwap<Generation>>,
    pub(crate) state: ProcessState,
    pub(crate) history: Mutex<History>,
    /// Those of the configuration that is being served.
    pub(crate) certificates: ArcSwap<Certificates>,
    /// Asks for a reload. Closed once the gateway is stopping.
    pub(crate) reloads: mpsc::Sender<ReloadAnswer>,
    /// Asks for an upgrade. Closed likewise.
    pub(crate) upgrades: mpsc::Sender<UpgradeAnswer>,
    pub(crate) usage: tokio::sync::Mutex<UsageWriter>,
}

/// What one load of the file gives the admin listener.
pub(crate) struct Settings {
    pub(super) address: Located<SocketAddr>,
    pub(super) token: Option<Secret>,
    pub(super) tls: Option<ServerTls>,
    pub(super) routes: Vec<RouteOverview>,
    /// The whole file, whose `redact` knows every variable.
    pub(super) document: Location,
}

pub(super) struct InForce {
    pub(super) settings: Settings,
    pub(super) verifier: Verifier,
    /// Ends the connections that were accepted under these TLS rules.
    pub(super) outdated: CancellationToken,
}

/// A handler gets it with `State(context): State<Context>`.
#[derive(Clone)]
pub(super) struct Context {
    pub(super) process: Arc<Process>,
    pub(super) in_force: Arc<ArcSwap<InForce>>,
}

impl Process {
    pub(crate) async fn write_usage(&self) {
        let state = self.generations.load().services.state.clone();
        self.usage.lock().await.write(&state).await;
    }
}

impl Settings {
    /// Reads the certificates, and binds and writes nothing. None if there is no `[admin]`.
    pub(crate) fn load(config: &Config) -> Result<Option<Self>, ConfigError> {
        let Some(admin) = &config.admin else { return Ok(None) };
        let load = |settings| ServerTls::load(settings, &["http/1.1", "http/1.0"], None);
        Ok(Some(Self {
            address: admin.address.clone(),
            token: admin.token.clone(),
            tls: admin.tls.as_ref().map(load).transpose()?,
            routes: config.route_overviews(),
            document: config.location.clone(),
        }))
    }
}

impl Context {
    /// The one that is being served.
    pub(super) fn generation(&self) -> Arc<Generation> {
        self.process.generations.load_full()
    }

    /// Replaces the values that came from variables by their references.
    pub(super) fn redact(&self, text: &str) -> String {
        self.in_force.load().settings.document.redact(text)
    }
}
