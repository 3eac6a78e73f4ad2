//! Opens, moves and closes the admin listener as the file says.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::connections;
use super::context::{Context, InForce, Process, Settings};
use super::token::{self, Verifier};
use crate::config::ConfigError;
use crate::runtime::background;
use crate::server::{self, Binder, Socket};
use crate::telemetry::log;

pub(crate) struct Listener {
    process: Arc<Process>,
    /// Started on first need, and kept: connections to Redis that a handler opened live on them.
    threads: Option<Threads>,
    open: Option<Open>,
}

#[derive(Clone)]
struct Threads {
    /// Serves the connections, and answers what needs no token.
    connections: Handle,
    /// Runs the other requests, which may compute for long.
    handlers: Handle,
}

struct Open {
    in_force: Arc<ArcSwap<InForce>>,
    socket: Socket,
    closes: DropGuard,
}

/// A change that can no longer fail.
pub(crate) struct Prepared {
    settings: Settings,
    verifier: Verifier,
    threads: Threads,
    /// None if the address stays.
    socket: Option<Socket>,
}

impl Listener {
    /// It listens nowhere until `commit` is called.
    pub(crate) fn new(process: Arc<Process>) -> Self {
        Self { process, threads: None, open: None }
    }

    pub(crate) fn socket(&self) -> Option<&Socket> {
        self.open.as_ref().map(|open| &open.socket)
    }

    /// Waits until no connection is open.
    pub(crate) async fn idle(&self) {
        connections::idle().await;
    }

    /// The socket that serving `wanted` would close, if any.
    pub(crate) fn closing(&self, wanted: Option<&Settings>) -> Option<Socket> {
        let open = self.open.as_ref()?;
        let stays = wanted.is_some_and(|it| it.address == open.in_force.load().settings.address);
        (!stays).then(|| open.socket.clone())
    }

    /// Binds a new address and makes the token, where needed. What is being served stays.
    pub(crate) async fn prepare(
        &mut self,
        settings: Settings,
        binder: &Binder<'_>,
    ) -> Result<Prepared, ConfigError> {
        let place = &settings.address.location;
        let threads = self.threads().await.map_err(|cause| {
            place.error(format!("cannot start the admin listener's thread: {cause}"))
        })?;
        let stays = self.open.is_some() && self.closing(Some(&settings)).is_none();
        let socket = {
            let _on_its_runtime = threads.connections.enter();
            (!stays).then(|| binder.bind(&settings.address, true)).transpose()?
        };
        let verifier = match &settings.token {
            Some(token) => Verifier::of(token.expose()),
            None => token::read_or_make(&self.process.state.data_dir)
                .map(|token| Verifier::of(&token))
                .map_err(|cause| place.error(cause).with_fix("or set admin.token"))?,
        };
        Ok(Prepared { settings, verifier, threads, socket })
    }

    /// None closes it. Requests in flight on a listener that closes are still answered.
    pub(crate) fn commit(&mut self, prepared: Option<Prepared>) {
        let Some(Prepared { settings, verifier, threads, socket }) = prepared else {
            self.open = None;
            return;
        };
        if let Some(socket) = socket {
            let scheme = if settings.tls.is_some() { "https" } else { "http" };
            log!(Info, "admin listening", address = socket.address, scheme = scheme);
            let closed = CancellationToken::new();
            let in_force = InForce { settings, verifier, outdated: closed.child_token() };
            let in_force = Arc::new(ArcSwap::from_pointee(in_force));
            let context = Context { process: self.process.clone(), in_force: in_force.clone() };
            let accepting =
                connections::accept(socket.clone(), context, threads.handlers, closed.clone());
            threads.connections.spawn(accepting);
            self.open = Some(Open { in_force, socket, closes: closed.drop_guard() });
        } else if let Some(open) = &self.open {
            let old = open.in_force.load();
            let outdated = if server::same_rules(old.settings.tls.as_ref(), settings.tls.as_ref()) {
                old.outdated.clone()
            } else {
                old.outdated.cancel();
                open.closes.token().child_token()
            };
            open.in_force.store(Arc::new(InForce { settings, verifier, outdated }));
        }
    }

    async fn threads(&mut self) -> std::io::Result<Threads> {
        if let Some(threads) = &self.threads {
            return Ok(threads.clone());
        }
        let (connections, handlers) = (start("admin").await?, start("admin-handlers").await?);
        Ok(self.threads.insert(Threads { connections, handlers }).clone())
    }
}

async fn start(name: &str) -> std::io::Result<Handle> {
    let (started, handle) = oneshot::channel();
    background::spawn(name, async move || {
        let _ = started.send(Handle::current());
        std::future::pending::<()>().await;
    })?;
    handle.await.map_err(std::io::Error::other)
}
