//! The start of a client's connection: the PROXY protocol, TLS, and which protocol it speaks.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::drain::Handshake;
use super::head_memory::{self, HeadMemory};
use super::listener::Shared;
use super::permits::Permits;
use super::signal::Stage;
use super::watched::Stream;
use super::workers::ConnectionPermit;
use super::{counts, http1, http2, proxy_protocol, tls};
use crate::acme;
use crate::exchange::Client;
use crate::telemetry::log;

/// How the HTTP/2 preface starts. No HTTP/1 request does: the method is reserved for it.
const HTTP2_START: &[u8] = b"PRI ";
const PEEK_AGAIN_AFTER: Duration = Duration::from_millis(10);
/// After a drain starts, a new connection has this long to finish TLS or send its first bytes.
const DRAIN_GRACE: Duration = Duration::from_secs(1);

pub(super) async fn serve(
    stream: std::net::TcpStream,
    mut peer: SocketAddr,
    counted: ConnectionPermit,
    mut permits: Permits,
    shared: Arc<Shared>,
) {
    let Ok(mut stream) = TcpStream::from_std(stream) else { return };
    let patience = shared.generation.load().server.timeouts.headers;
    if shared.settings.load().proxy_protocol {
        let Some(client) = Box::pin(client_behind(&mut stream, peer, patience, &shared)).await
        else {
            return;
        };
        if !shared.generation.load().server.trusts(client.ip()) {
            permits.give_to(client.ip());
        }
        peer = client;
    }
    let (permits, pretence) = (Arc::new(permits), *shared.generation.load().pretence.lock());
    let mut client = Client::new(pretence.peer.map_or(peer, |address| (address, 0).into()));
    client.permit = Some(Box::new(counted));
    client.tls = pretence.tls;
    // Read before the settings, so that a reload during the handshake is not missed.
    let rules_version = shared.signal.rules_version();
    let mut handshake = Handshake { rules_version, chain: Vec::new() };
    let opening = open(stream, &shared, &permits, &mut client, &mut handshake);
    let opening = Box::pin(tokio::time::timeout(patience, opening));
    let opened = tokio::select! {
        opened = opening => opened,
        () = closing(&shared) => return,
        () = permits.revoked() => Ok(Err(io::ErrorKind::ConnectionAborted.into())),
    };
    let client = Arc::new(client);
    match opened {
        Ok(Ok((stream, Protocol::Http1))) => {
            Box::pin(http1::serve(stream, &client, &permits, handshake, &shared)).await
        }
        Ok(Ok((stream, Protocol::Http2))) => {
            tokio::select! {
                biased;
                () = Box::pin(http2::serve(stream, &client, &permits, handshake, &shared)) => {}
                () = permits.revoked() => {}
            }
        }
        Ok(Err(error)) if error.kind() == io::ErrorKind::OutOfMemory => {
            head_memory::note_exceeded(&client)
        }
        Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
            log!(Info, "TLS handshake failed", client_ip = client.peer, cause = error);
        }
        // Health checks and browsers open connections that they never use.
        Ok(Err(_)) | Err(_) => {}
    }
    if permits.is_revoked() {
        counts::note_displaced(&client, || permits.cause(&shared.generation.load().server));
    }
}

/// Resolves when a connection that is not yet open has to be given up.
async fn closing(shared: &Shared) {
    let mut watch = shared.signal.watch();
    poll_fn(|cx| if watch.state(cx).0 < Stage::Draining { Poll::Pending } else { Poll::Ready(()) })
        .await;
    tokio::time::sleep(DRAIN_GRACE).await;
}

/// Reads the PROXY protocol header. None if the connection is to be closed.
async fn client_behind(
    stream: &mut TcpStream,
    balancer: SocketAddr,
    patience: Duration,
    shared: &Shared,
) -> Option<SocketAddr> {
    let read = tokio::select! {
        read = tokio::time::timeout(patience, proxy_protocol::read(stream)) => read.ok()?,
        () = closing(shared) => return None,
    };
    if let Some(error) = read.as_ref().err().filter(|it| it.kind() == io::ErrorKind::InvalidData) {
        log!(Info, "connection refused", client_ip = balancer.ip().to_canonical(), cause = error);
    }
    Some(read.ok()?.unwrap_or(balancer))
}

enum Protocol {
    Http1,
    Http2,
}

async fn open(
    stream: TcpStream,
    shared: &Shared,
    permits: &Permits,
    client: &mut Client,
    handshake: &mut Handshake,
) -> io::Result<(Stream, Protocol)> {
    stream.set_nodelay(true)?;
    let Some(acceptor) = shared.settings.load().tls.as_ref().map(|it| it.acceptor.clone()) else {
        let protocol = sniff(&stream).await?;
        return Ok((Either::Left(stream), protocol));
    };
    // A silent connection needs no TLS state.
    stream.readable().await?;
    let stream = Box::pin(shake_hands(stream, acceptor, permits)).await?;
    let session = stream.get_ref().1;
    // The handshake was all that the authority wanted.
    if session.alpn_protocol() == Some(acme::TLS_PROTOCOL) {
        return Err(io::ErrorKind::ConnectionAborted.into());
    }
    client.tls = true;
    client.certificate =
        session.peer_certificates().and_then(|chain| tls::describe(chain.first()?));
    handshake.chain = session.peer_certificates().unwrap_or_default().to_vec();
    let protocol =
        if session.alpn_protocol() == Some(b"h2") { Protocol::Http2 } else { Protocol::Http1 };
    Ok((Either::Right(stream), protocol))
}

async fn shake_hands(
    stream: TcpStream,
    acceptor: TlsAcceptor,
    permits: &Permits,
) -> io::Result<Box<TlsStream<TcpStream>>> {
    let (mut accepting, mut memory, mut bytes) =
        (acceptor.accept(stream), HeadMemory::default(), 0);
    poll_fn(|cx| {
        // rustls does not tell how much it holds, so count what it is about to read.
        let unread = accepting.get_ref().and_then(|it| rustix::io::ioctl_fionread(it).ok());
        bytes += unread.unwrap_or(0) as usize;
        if memory.poll_exceeded(bytes, permits, cx).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()));
        }
        Pin::new(&mut accepting).poll(cx).map_ok(Box::new)
    })
    .await
}

async fn sniff(stream: &TcpStream) -> io::Result<Protocol> {
    let mut start = [0; HTTP2_START.len()];
    loop {
        let count = stream.peek(&mut start).await?;
        match &start[..count] {
            [] => return Err(io::ErrorKind::UnexpectedEof.into()),
            HTTP2_START => return Ok(Protocol::Http2),
            // Too few bytes to tell. `peek` would return the same bytes at once, so sleep instead
            // of spinning.
            start if HTTP2_START.starts_with(start) => tokio::time::sleep(PEEK_AGAIN_AFTER).await,
            _ => return Ok(Protocol::Http1),
        }
    }
}
