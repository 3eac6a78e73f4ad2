//! Listeners, workers and the clients' connections.

mod activity;
mod closing;
mod connection;
mod counts;
mod current;
mod framing;
mod http1;
mod http2;
mod listener;
mod signal;
mod tls;
mod watched;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

pub(crate) use self::counts::report;
use self::listener::Listener;
pub(crate) use self::listener::{ListenerSettings, bind};
use self::signal::Stage;
pub(crate) use self::tls::acceptor;
use self::workers::Workers;
use crate::config::ConfigError;
use crate::exchange::Client;
use crate::gateway::Generation;
use crate::telemetry::log;

/// How long requests that were cut off get for their `on-complete`.
const LAST_WORDS: Duration = Duration::from_secs(2);

pub(crate) struct Server {
    generation: Arc<ArcSwap<Generation>>,
    workers: Arc<Workers>,
    listeners: Vec<Listener>,
    /// Those that a reload removed, while their connections finish.
    closed: Vec<Listener>,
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
        self.listeners.iter().map(|listener| listener.bound).collect()
    }

    /// Serves `generation` on these listeners. If an address cannot be bound, nothing changes.
    pub(crate) fn apply(
        &mut self,
        generation: Arc<Generation>,
        wanted: Vec<ListenerSettings>,
    ) -> Result<(), ConfigError> {
        let mut unclaimed: Vec<SocketAddr> =
            self.listeners.iter().map(Listener::configured).collect();
        let mut sockets = Vec::new();
        for settings in &wanted {
            let open = unclaimed.iter().position(|address| *address == *settings.address);
            sockets.push(match open.map(|index| unclaimed.remove(index)) {
                Some(_) => None,
                None => Some(bind(&settings.address)?),
            });
        }
        self.generation.store(generation);
        let mut before = std::mem::take(&mut self.listeners);
        for (settings, socket) in wanted.into_iter().zip(sockets) {
            if let Some(socket) = socket {
                self.listeners.push(Listener::start(
                    socket,
                    settings,
                    &self.generation,
                    &self.workers,
                ));
            } else if let Some(index) =
                before.iter().position(|it| it.configured() == *settings.address)
            {
                before[index].update(settings);
                self.listeners.push(before.remove(index));
            }
        }
        before.iter().for_each(|removed| removed.close(Stage::Draining));
        self.closed.retain(Listener::has_connections);
        self.closed.append(&mut before);
        Ok(())
    }

    /// Waits until no connection is open, and the last `on-complete` has returned.
    pub(crate) async fn idle(&self) {
        self.workers.idle().await;
    }

    /// Takes no more connections, and waits for the requests in flight until `give_up` completes.
    /// Gives the number of connections that were then cut.
    pub(crate) async fn drain(self, give_up: impl Future<Output = ()>) -> usize {
        let close =
            |stage| self.listeners.iter().chain(&self.closed).for_each(|it| it.close(stage));
        close(Stage::Draining);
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

fn log_not_reading(client: &Client) {
    let cause = "it stopped reading (server.timeouts.body)";
    log!(Info, "client cut off", client_ip = client.peer, cause = cause);
}
