//! Listeners, workers and the clients' connections.

mod activity;
mod certificates;
mod closing;
mod connection;
mod counts;
mod current;
mod drain;
pub(crate) mod framing;
mod head_memory;
mod http1;
mod http2;
mod inherited;
mod intake;
mod listener;
mod permits;
pub(crate) mod proxy_protocol;
mod read_buffer;
mod signal;
mod socket;
mod tls;
mod watched;
mod workers;

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;

pub(crate) use self::certificates::Certificates;
pub(crate) use self::counts::report;
pub(crate) use self::inherited::{Inherited, Purpose};
pub(crate) use self::listener::ListenerSettings;
use self::listener::{Listener, Shared};
use self::signal::Stage;
pub(crate) use self::socket::{Binder, Socket};
pub(crate) use self::tls::{ServerTls, same_rules};
use self::workers::Workers;
use crate::config::{self, ConfigError};
use crate::exchange::Client;
use crate::gateway::Generation;
use crate::telemetry::log;

/// How long requests that were cut off get for their `on-complete`.
const LAST_WORDS: Duration = Duration::from_secs(2);

pub(crate) struct Server {
    generation: Arc<ArcSwap<Generation>>,
    workers: Arc<Workers>,
    listeners: Vec<Listener>,
    /// Listeners that a reload removed, while their connections finish.
    closed: Vec<Weak<Shared>>,
}

impl Server {
    /// It listens nowhere until `apply` is called.
    pub(crate) fn start(workers: usize, generation: Arc<Generation>) -> std::io::Result<Self> {
        Ok(Self {
            generation: Arc::new(ArcSwap::new(generation)),
            workers: Arc::new(Workers::start(workers)?),
            listeners: Vec::new(),
            closed: Vec::new(),
        })
    }

    pub(crate) fn generation(&self) -> Arc<Generation> {
        self.generation.load_full()
    }

    /// Always holds the generation that is being served.
    pub(crate) fn generations(&self) -> Arc<ArcSwap<Generation>> {
        self.generation.clone()
    }

    pub(crate) fn addresses(&self) -> Vec<SocketAddr> {
        self.listeners.iter().map(|listener| listener.socket.address).collect()
    }

    pub(crate) fn sockets(&self) -> impl Iterator<Item = &Socket> {
        self.listeners.iter().map(|listener| &listener.socket)
    }

    /// The sockets that serving `wanted` would close.
    pub(crate) fn closing(&self, wanted: &[ListenerSettings]) -> Vec<Socket> {
        let is_wanted = |open: &Listener| wanted.iter().any(|it| *it.address == open.configured());
        self.listeners.iter().filter(|it| !is_wanted(it)).map(|it| it.socket.clone()).collect()
    }

    /// Switches to `generation` and the `wanted` listeners. If an address cannot be bound, nothing changes.
    pub(crate) fn apply(
        &mut self,
        generation: Arc<Generation>,
        wanted: Vec<ListenerSettings>,
        binder: &Binder<'_>,
    ) -> Result<(), ConfigError> {
        let mut unclaimed = Vec::from_iter(self.listeners.iter().map(Listener::configured));
        let mut sockets = Vec::new();
        for settings in &wanted {
            sockets.push(match take(&mut unclaimed, |address| *address == *settings.address) {
                Some(_) => None,
                None => Some(binder.bind(&settings.address, false)?),
            });
        }
        permits::set_limit(generation.server.limits.connections);
        let drain_timeout = generation.server.drain_timeout;
        let mut before = std::mem::take(&mut self.listeners);
        for (settings, socket) in wanted.into_iter().zip(sockets) {
            let address = *settings.address;
            let Some(socket) = socket else {
                let kept = take(&mut before, |old| old.configured() == address);
                self.listeners
                    .extend(kept.inspect(|it| it.shared().update(settings, drain_timeout)));
                continue;
            };
            // A wider address inherits the connections: `127.0.0.1:80` to `0.0.0.0:80` disconnects
            // nobody.
            let shared = match take(&mut before, |old| config::covers(address, old.configured())) {
                Some(narrower) => {
                    narrower.shared().update(settings, drain_timeout);
                    narrower.close()
                }
                None => Arc::new(Shared::new(&self.generation, settings)),
            };
            self.listeners.push(Listener::start(socket, shared, &self.workers));
        }
        self.closed.retain(|closed| closed.strong_count() > 0);
        for removed in before.into_iter().map(Listener::close) {
            removed.shut_out_clients(drain_timeout);
            self.closed.push(Arc::downgrade(&removed));
        }
        // Switch last, so that a client that this reload excludes never reaches the new routes.
        self.generation.store(generation);
        Ok(())
    }

    /// Waits until no connection is open, and the last `on-complete` has returned.
    pub(crate) async fn idle(&self) {
        self.workers.idle().await;
    }

    /// Stops accepting, because another process now does. Each HTTP/1.1 connection ends after its
    /// next response, which says so.
    pub(crate) fn hand_over(&mut self) {
        for shared in self.listeners.drain(..).map(Listener::close) {
            shared.signal.advance(Stage::HandedOver);
            self.closed.push(Arc::downgrade(&shared));
        }
    }

    /// Stops accepting, and waits for requests in flight until `give_up` completes. Returns the
    /// number of connections that then had to be cut.
    pub(crate) async fn drain(self, give_up: impl Future<Output = ()>) -> usize {
        let open = self.listeners.into_iter().map(Listener::close);
        let all = Vec::from_iter(open.chain(self.closed.iter().filter_map(Weak::upgrade)));
        let close = |stage| all.iter().for_each(|shared| shared.signal.advance(stage));
        close(Stage::Draining);
        // Lets the listeners hand over the connections that were still queued.
        tokio::task::yield_now().await;
        tokio::select! {
            () = self.workers.idle() => return 0,
            () = give_up => {}
        }
        let cut = self.workers.connections();
        close(Stage::Cutting);
        let _ = tokio::time::timeout(LAST_WORDS, self.workers.idle()).await;
        cut
    }
}

fn take<T>(items: &mut Vec<T>, fits: impl Fn(&T) -> bool) -> Option<T> {
    items.iter().position(fits).map(|index| items.remove(index))
}

fn log_not_reading(client: &Client) {
    let cause = "it stopped reading (server.timeouts.body)";
    log!(Info, "client cut off", client_ip = client.peer, cause = cause);
}
