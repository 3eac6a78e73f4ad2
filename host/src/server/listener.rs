//! Accepts the connections of one address, and hands them to the workers.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use http::StatusCode;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::permits::{self, Permits};
use super::signal::{Signal, Stage};
use super::socket::Socket;
use super::tls::ServerTls;
use super::workers::Workers;
use super::{closing, connection, counts, tls};
use crate::acme::Acme;
use crate::config::{self, Config, ConfigError, Located};
use crate::exchange::ListenerFacts;
use crate::gateway::Generation;
use crate::runtime::descriptors::BUDGET;
use crate::telemetry::{log, log_once};

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);
const MAX_REFUSALS: usize = 128;

/// Limits how many refused connections stay open until their clients have read the 503.
static REFUSALS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(MAX_REFUSALS.min(BUDGET.spare)));

pub(crate) struct ListenerSettings {
    pub(super) address: Located<SocketAddr>,
    pub(super) half_close: bool,
    pub(super) tls: Option<ServerTls>,
    pub(super) proxy_protocol: bool,
    /// None if no request depends on them.
    pub(super) facts: Option<Arc<ListenerFacts>>,
}

/// What a listener's connections share.
pub(super) struct Shared {
    pub(super) generation: Arc<ArcSwap<Generation>>,
    pub(super) settings: ArcSwap<ListenerSettings>,
    pub(super) signal: Signal,
}

pub(super) struct Listener {
    pub(super) socket: Socket,
    shared: Arc<Shared>,
    _accepting: DropGuard,
}

impl ListenerSettings {
    pub(crate) fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    /// Reads the certificates, and binds nothing.
    pub(crate) fn load(
        listener: &config::Listener,
        config: &Config,
        acme: &Acme,
    ) -> Result<Self, ConfigError> {
        let load =
            |settings| ServerTls::load(settings, &["h2", "http/1.1", "http/1.0"], Some(acme));
        let facts = ListenerFacts::of(listener, &config.listeners);
        Ok(Self {
            address: listener.address.clone(),
            half_close: listener.half_close,
            proxy_protocol: listener.proxy_protocol,
            facts: facts.matters().then(|| facts.into()),
            tls: listener.tls.as_ref().map(load).transpose()?,
        })
    }
}

impl Shared {
    pub(super) fn new(generation: &Arc<ArcSwap<Generation>>, settings: ListenerSettings) -> Self {
        let settings = ArcSwap::from_pointee(settings);
        Self { generation: generation.clone(), settings, signal: Signal::default() }
    }

    /// Applies new settings. Open connections keep their old ones, but are rechecked against new
    /// TLS rules.
    pub(super) fn update(&self, settings: ListenerSettings, drain_timeout: Duration) {
        let are_same = tls::same_rules(self.settings.load().tls.as_ref(), settings.tls.as_ref());
        self.settings.store(Arc::new(settings));
        if !are_same {
            *self.signal.drain_timeout.lock() = drain_timeout;
            self.signal.announce_new_rules();
        }
    }

    /// Starts draining the connections of a listener that a reload has removed.
    pub(super) fn shut_out_clients(&self, drain_timeout: Duration) {
        *self.signal.drain_timeout.lock() = drain_timeout;
        self.signal.advance(Stage::Refusing);
    }
}

impl Listener {
    /// Accepts connections until the listener is dropped or closed.
    pub(super) fn start(socket: Socket, shared: Arc<Shared>, workers: &Arc<Workers>) -> Self {
        let scheme = if shared.settings.load().is_secure() { "https" } else { "http" };
        log!(Info, "listening", address = socket.address, scheme = scheme);
        let closed = CancellationToken::new();
        tokio::spawn(accept(socket.clone(), shared.clone(), workers.clone(), closed.clone()));
        Self { socket, shared, _accepting: closed.drop_guard() }
    }

    pub(super) fn configured(&self) -> SocketAddr {
        *self.shared.settings.load().address
    }

    pub(super) fn shared(&self) -> &Shared {
        &self.shared
    }

    /// Stops accepting. Open connections stay open, and the caller decides whether to drain them.
    pub(super) fn close(self) -> Arc<Shared> {
        self.shared
    }
}

async fn accept(
    socket: Socket,
    shared: Arc<Shared>,
    workers: Arc<Workers>,
    closed: CancellationToken,
) {
    let complain =
        |cause: &dyn Fn() -> String| log_once!(Warn, "connections are refused", cause = cause());
    let shortage = || permits::shortage(&shared.generation.load().server);
    while let Some(accepted) = closed.run_until_cancelled(socket.accept()).await {
        match accepted {
            Ok((stream, peer)) => {
                if !admit(stream, peer, &shared, &workers).await {
                    complain(&shortage);
                }
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            // Out of descriptors, most likely. Trying again at once would spin.
            Err(error) => {
                complain(&|| error.to_string());
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
    for (stream, peer) in socket.queued() {
        if !admit(stream, peer, &shared, &workers).await {
            complain(&shortage);
        }
    }
}

/// Returns false if there is no room for the connection.
async fn admit(
    stream: TcpStream,
    peer: SocketAddr,
    shared: &Arc<Shared>,
    workers: &Workers,
) -> bool {
    let server = &shared.generation.load_full().server;
    if shared.settings.load().proxy_protocol && !server.trusts(peer.ip()) {
        let cause =
            "the listener has proxy-protocol, and this peer is not in server.trusted-proxies";
        log!(Info, "connection refused", client_ip = peer.ip().to_canonical(), cause = cause);
        return true;
    }
    let Some(permits) = Permits::acquire(peer, server).await else {
        counts::REFUSED.add(1);
        if !shared.settings.load().is_secure() {
            refuse(stream);
        }
        return false;
    };
    // A tokio socket is tied to its runtime, so it moves to a worker as a std socket.
    if let Ok(stream) = stream.into_std() {
        workers.assign(|counted| connection::serve(stream, peer, counted, permits, shared.clone()));
    }
    true
}

fn refuse(stream: TcpStream) {
    let status = StatusCode::SERVICE_UNAVAILABLE;
    match REFUSALS.try_acquire() {
        Ok(place) => drop(tokio::spawn(async move {
            closing::linger(stream, Some(status)).await;
            drop(place);
        })),
        Err(_) => closing::answer_and_close(stream, status),
    }
}
