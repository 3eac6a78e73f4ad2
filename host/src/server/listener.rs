//! Binds an address once, and hands its connections to the workers.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio_rustls::TlsAcceptor;

use super::signal::{Signal, Stage};
use super::workers::Workers;
use super::{closing, connection, counts, tls};
use crate::config::{self, ConfigError, Located};
use crate::gateway::Generation;
use crate::telemetry::log;

const BACKLOG: u32 = 4096;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(1);

/// Connections over the limit that are being told so. Any more are only closed.
static REFUSALS: Semaphore = Semaphore::const_new(128);

pub(crate) struct ListenerSettings {
    pub(super) address: Located<SocketAddr>,
    pub(super) half_close: bool,
    pub(super) tls: Option<TlsAcceptor>,
}

/// What a listener's connections share.
pub(super) struct Shared {
    pub(super) generation: Arc<ArcSwap<Generation>>,
    pub(super) settings: ArcSwap<ListenerSettings>,
    pub(super) signal: Signal,
}

pub(super) struct Listener {
    pub(super) bound: SocketAddr,
    shared: Arc<Shared>,
    accepting: JoinHandle<()>,
}

impl ListenerSettings {
    pub(crate) fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    /// Reads the certificates, and binds nothing.
    pub(crate) fn load(listener: &config::Listener) -> Result<Self, ConfigError> {
        let acceptor = |settings| tls::acceptor(settings, &["h2", "http/1.1", "http/1.0"]);
        Ok(Self {
            address: listener.address.clone(),
            half_close: listener.half_close,
            tls: listener.tls.as_ref().map(acceptor).transpose()?,
        })
    }
}

pub(crate) fn bind(
    address: &Located<SocketAddr>,
) -> Result<(TcpListener, SocketAddr), ConfigError> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(**address)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?, bound))
    };
    bind().map_err(|error: std::io::Error| {
        let port = address.port();
        let (cause, fix) = match error.kind() {
            ErrorKind::AddrInUse => (
                format!("port {port} is already in use"),
                "stop what listens there, or choose another port",
            ),
            ErrorKind::PermissionDenied => (
                format!("this user may not use port {port}"),
                "choose a port from 1024 up, or give the gateway CAP_NET_BIND_SERVICE",
            ),
            _ => (error.to_string(), "use an address of this machine, or 0.0.0.0 for all of them"),
        };
        address.location.error(format!("cannot listen on {}: {cause}", **address)).with_fix(fix)
    })
}

impl Listener {
    pub(super) fn start(
        (socket, bound): (TcpListener, SocketAddr),
        settings: ListenerSettings,
        generation: &Arc<ArcSwap<Generation>>,
        workers: &Arc<Workers>,
    ) -> Self {
        log!(
            Info,
            "listening",
            address = bound,
            scheme = if settings.tls.is_some() { "https" } else { "http" }
        );
        let settings = ArcSwap::from_pointee(settings);
        let shared = Arc::new(Shared {
            generation: generation.clone(),
            settings,
            signal: Signal::default(),
        });
        Self {
            bound,
            accepting: tokio::spawn(accept(socket, shared.clone(), workers.clone())),
            shared,
        }
    }

    pub(super) fn configured(&self) -> SocketAddr {
        *self.shared.settings.load().address
    }

    /// Connections that are open keep the settings that they began with.
    pub(super) fn update(&self, settings: ListenerSettings) {
        self.shared.settings.store(Arc::new(settings));
    }

    pub(super) fn close(&self, stage: Stage) {
        self.accepting.abort();
        self.shared.signal.advance(stage);
    }

    pub(super) fn has_connections(&self) -> bool {
        Arc::strong_count(&self.shared) > 1
    }
}

async fn accept(socket: TcpListener, shared: Arc<Shared>, workers: Arc<Workers>) {
    let mut last_complaint: Option<Instant> = None;
    let mut complain = |cause: String| {
        if last_complaint.is_none_or(|last| last.elapsed() >= COMPLAINT_INTERVAL) {
            last_complaint = Some(Instant::now());
            log!(Warn, "connections are refused", cause = cause);
        }
    };
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let lack_of_room = |stream: &TcpStream| {
        let limit = shared.generation.load().server.limits.connections;
        if workers.connections() >= limit {
            return Some(format!("{limit} are open (server.limits.connections)"));
        }
        // A socket gets the lowest free number. The last quarter is kept for upstreams, reloads and
        // refusals: with none left, a new client would get no answer at all.
        (u64::from(stream.as_raw_fd().unsigned_abs()) >= descriptors / 4 * 3).then(|| {
            format!(
                "three quarters of {descriptors} file descriptors are in use; raise the hard limit \
                 (ulimit -Hn, or LimitNOFILE in systemd)"
            )
        })
    };
    loop {
        match socket.accept().await {
            Ok((stream, _)) if let Some(cause) = lack_of_room(&stream) => {
                counts::REFUSED.add(1);
                complain(cause);
                if shared.settings.load().tls.is_none() {
                    refuse(stream);
                }
            }
            // Moving to another runtime takes a detour through the standard library's socket.
            Ok((stream, peer)) => match stream.into_std() {
                Ok(stream) => {
                    workers.assign(|seat| connection::serve(stream, peer, seat, shared.clone()))
                }
                Err(error) => complain(error.to_string()),
            },
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            // Out of descriptors, most likely. Trying again at once would spin.
            Err(error) => {
                complain(error.to_string());
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

fn refuse(stream: TcpStream) {
    if let Ok(place) = REFUSALS.try_acquire() {
        tokio::spawn(async move {
            closing::linger(stream, Some(http::StatusCode::SERVICE_UNAVAILABLE)).await;
            drop(place);
        });
    }
}
