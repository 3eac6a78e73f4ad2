//! Binds listening sockets, even to a port that a reload is about to release.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::inherited::{Inherited, Purpose};
use crate::config::{ConfigError, Located};

const BACKLOG: u32 = 4096;

/// A listening socket. It closes when its last clone is dropped.
#[derive(Clone)]
pub(crate) struct Socket {
    listener: Arc<TcpListener>,
    /// With the port that the system chose, if the file says 0.
    pub(crate) address: SocketAddr,
    pub(crate) purpose: Purpose,
}

/// Opens the sockets of one load.
pub(crate) struct Binder<'a> {
    /// The sockets that the same reload gives up.
    pub(crate) closing: Vec<Socket>,
    pub(crate) inherited: &'a Inherited,
}

impl Binder<'_> {
    pub(crate) fn bind(
        &self,
        address: &Located<SocketAddr>,
        is_admin: bool,
    ) -> Result<Socket, ConfigError> {
        let purpose = Purpose { is_admin, address: **address };
        let adopt = |listener: std::net::TcpListener| {
            listener.set_nonblocking(true)?;
            TcpListener::from_std(listener)
        };
        let listener = match self.inherited.find(purpose) {
            Some(passed) => passed.and_then(adopt),
            None => self.bind_anew(**address),
        };
        let socket = |it: TcpListener| {
            Ok(Socket { address: it.local_addr()?, listener: it.into(), purpose })
        };
        listener.and_then(socket).map_err(|error| explain(address, &error))
    }

    /// The closing sockets are still open, since the reload may yet fail, and Linux refuses
    /// `0.0.0.0:80` while `127.0.0.1:80` listens. So the old and the new socket both have
    /// `SO_REUSEPORT`, but only for the moment of binding: left on, it would let another process share
    /// the port unnoticed.
    fn bind_anew(&self, address: SocketAddr) -> io::Result<TcpListener> {
        let on_the_port = self.closing.iter().filter(|old| old.address.port() == address.port());
        let on_the_port = Vec::from_iter(on_the_port.map(|old| SockRef::from(&*old.listener)));
        let share = |is_on| on_the_port.iter().try_for_each(|old| old.set_reuse_port(is_on));
        let bound = share(true).and_then(|()| listen(address, !on_the_port.is_empty()));
        share(false).and(bound)
    }
}

fn listen(address: SocketAddr, shares_the_port: bool) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.set_reuseport(shares_the_port)?;
    socket.bind(address)?;
    let listener = socket.listen(BACKLOG)?;
    SockRef::from(&listener).set_reuse_port(false)?;
    Ok(listener)
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}

impl Socket {
    pub(crate) async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.listener.accept().await
    }

    /// Accepts the connections left in the kernel's backlog, which closing the socket would reset.
    pub(super) fn queued(&self) -> impl Iterator<Item = (TcpStream, SocketAddr)> {
        let next = || {
            let (stream, peer) = SockRef::from(&*self.listener).accept().ok()?;
            stream.set_nonblocking(true).ok()?;
            Some((TcpStream::from_std(stream.into()).ok()?, peer.as_socket()?))
        };
        std::iter::from_fn(next).take(BACKLOG as usize)
    }
}

fn explain(address: &Located<SocketAddr>, error: &io::Error) -> ConfigError {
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
}
