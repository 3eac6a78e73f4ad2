//! Opens, moves and closes the admin listener as the file says.

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::context::{Context, InForce};
use super::token::{self, Verifier};
use super::{Process, Settings, connections};
use crate::config::ConfigError;
use crate::telemetry::log;
use crate::{background, server};

pub(crate) struct Listener {
    process: Arc<Process>,
    /// Started on first need, and kept: connections to Redis that a handler opened live on it.
    thread: Option<Handle>,
    open: Option<Open>,
}

struct Open {
    in_force: Arc<ArcSwap<InForce>>,
    _closes: DropGuard,
}

/// A change that can no longer fail.
pub(crate) struct Prepared {
    in_force: InForce,
    thread: Handle,
    /// None if the address stays.
    socket: Option<(TcpListener, SocketAddr)>,
}

impl Listener {
    /// It listens nowhere until `commit` is called.
    pub(crate) fn new(process: Arc<Process>) -> Self {
        Self { process, thread: None, open: None }
    }

    /// Binds a new address and makes the token, where needed. What is being served stays.
    pub(crate) async fn prepare(&mut self, settings: Settings) -> Result<Prepared, ConfigError> {
        let place = &settings.address.location;
        let thread = self.thread().await.map_err(|cause| {
            place.error(format!("cannot start the admin listener's thread: {cause}"))
        })?;
        let stays = (self.open.as_ref())
            .is_some_and(|open| open.in_force.load().settings.address == settings.address);
        let socket = {
            let _on_its_runtime = thread.enter();
            (!stays).then(|| server::bind(&settings.address)).transpose()?
        };
        let verifier = match &settings.token {
            Some(token) => Verifier::of(token.expose()),
            None => token::read_or_make(&self.process.lasting.data_dir)
                .map(|token| Verifier::of(&token))
                .map_err(|cause| place.error(cause).with_fix("or set admin.token"))?,
        };
        Ok(Prepared { in_force: InForce { settings, verifier }, thread, socket })
    }

    /// None closes it. Requests in flight on a listener that closes are still answered.
    pub(crate) fn commit(&mut self, prepared: Option<Prepared>) {
        let Some(Prepared { in_force, thread, socket }) = prepared else {
            self.open = None;
            return;
        };
        if let Some((socket, bound)) = socket {
            let scheme = if in_force.settings.tls.is_some() { "https" } else { "http" };
            log!(Info, "admin listening", address = bound, scheme = scheme);
            let in_force = Arc::new(ArcSwap::from_pointee(in_force));
            let context = Context { process: self.process.clone(), in_force: in_force.clone() };
            let closed = CancellationToken::new();
            thread.spawn(connections::accept(socket, context, closed.clone()));
            self.open = Some(Open { in_force, _closes: closed.drop_guard() });
        } else if let Some(open) = &self.open {
            open.in_force.store(Arc::new(in_force));
        }
    }

    async fn thread(&mut self) -> std::io::Result<Handle> {
        if let Some(thread) = &self.thread {
            return Ok(thread.clone());
        }
        let (started, handle) = oneshot::channel();
        background::spawn("admin", async move || {
            let _ = started.send(Handle::current());
            std::future::pending::<()>().await;
        })?;
        Ok(self.thread.insert(handle.await.map_err(std::io::Error::other)?).clone())
    }
}
