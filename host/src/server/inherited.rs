//! Listening sockets that the process is started with: by systemd, or by the gateway that it replaces.

use std::io;
use std::net::{SocketAddr, TcpListener};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// Which table of the configuration a socket serves.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Purpose {
    pub(crate) is_admin: bool,
    /// As the file has it, so perhaps with port 0.
    pub(crate) address: SocketAddr,
}

#[derive(Default)]
pub(crate) struct Inherited(Mutex<Vec<Passed>>);

struct Passed {
    listener: TcpListener,
    /// None for one of systemd's.
    purpose: Option<Purpose>,
    is_used: bool,
}

impl Inherited {
    /// Call it before a second thread starts, as it takes systemd's variables out of the environment.
    pub(crate) fn from_systemd() -> io::Result<Self> {
        let mut passed = listenfd::ListenFd::from_env();
        let listeners = (0..passed.len()).filter_map(|it| passed.take_tcp_listener(it).transpose());
        let listeners = listeners.collect::<io::Result<Vec<_>>>()?;
        Ok(Self::of(listeners.into_iter().map(|listener| (listener, None))))
    }

    pub(crate) fn of(sockets: impl Iterator<Item = (TcpListener, Option<Purpose>)>) -> Self {
        let passed = |(listener, purpose)| Passed { listener, purpose, is_used: false };
        Self(Mutex::new(sockets.map(passed).collect()))
    }

    /// A copy, so that a load that fails loses nothing.
    pub(super) fn find(&self, wanted: Purpose) -> Option<io::Result<TcpListener>> {
        let fits = |passed: &&mut Passed| match (passed.purpose, passed.listener.local_addr()) {
            (Some(purpose), _) => {
                purpose == wanted && !(passed.is_used && wanted.address.port() == 0)
            }
            // `ListenStream=443` binds `[::]:443`, which takes IPv4 as well.
            (None, Ok(bound)) => {
                let are_any = bound.ip().is_unspecified() && wanted.address.ip().is_unspecified();
                bound == wanted.address || are_any && bound.port() == wanted.address.port()
            }
            (None, Err(_)) => false,
        };
        let mut all = self.0.lock();
        let passed = all.iter_mut().find(fits)?;
        passed.is_used = true;
        Some(passed.listener.try_clone())
    }

    /// Called once the first configuration serves. Gives the addresses of systemd's sockets that it
    /// does not use. All of those are kept for later reloads, as nothing else can bind their ports.
    pub(crate) fn settle(&self) -> Vec<SocketAddr> {
        let mut all = self.0.lock();
        all.retain(|passed| passed.purpose.is_none());
        all.iter().filter(|it| !it.is_used).flat_map(|it| it.listener.local_addr()).collect()
    }
}
