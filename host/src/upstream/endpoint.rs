//! One address of an upstream, and how to connect to it.

use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use http::HeaderValue;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::balancer::stable_hash;
use super::endpoint_health::EndpointHealth;
use super::revocable::out_of_descriptors;
use super::tls::Connectors;
use super::{http1, http2};
use crate::config::{self, UpstreamTls};
use crate::runtime::deadline;
use crate::runtime::descriptors::{self, Descriptor};
use crate::runtime::fair_share::Owner;
use crate::runtime::per_worker::PerWorker;
use crate::telemetry::metrics::{OpenCount, OpenGuard};

pub(super) type Transport = Either<TcpStream, Box<TlsStream<TcpStream>>>;

#[derive(Debug, thiserror::Error)]
#[error("no TLS for the request's Host (tls.server-name): {0}")]
pub(super) struct WrongName(io::Error);

pub(super) struct Endpoint {
    /// `host:port`. It identifies the endpoint within its upstream.
    pub(super) address: Arc<str>,
    pub(super) url: config::Endpoint,
    /// The host's resolved addresses. If empty, the system resolves it for each connection.
    pub(super) ips: Mutex<Vec<IpAddr>>,
    pub(super) seed: u64,
    pub(super) host_header: HeaderValue,
    pub(super) health: EndpointHealth,
    pub(super) http1: PerWorker<http1::Pool>,
    pub(super) http2: PerWorker<http2::Pool>,
    /// Whether it has TLS with `server-name = "{host}"`.
    pub(super) follows_host: bool,
    is_listed: AtomicBool,
    tls: Option<(Connectors, ServerName<'static>)>,
    /// Counts the connections of the whole upstream.
    connections: Arc<OpenCount>,
}

impl Endpoint {
    pub(super) fn new(
        address: Arc<str>,
        url: &config::Endpoint,
        connectors: &Result<Connectors, String>,
        server_name: Option<&str>,
        connections: Arc<OpenCount>,
    ) -> Result<Self, String> {
        let follows_host = server_name == Some(UpstreamTls::HOST);
        let server_name = server_name.filter(|_| !follows_host);
        let tls = url.tls.then(|| {
            let name = ServerName::try_from(server_name.unwrap_or(&url.host).to_owned());
            let name = name.map_err(|_| "an endpoint has no usable TLS server name")?;
            Ok::<_, String>((connectors.clone()?, name))
        });
        let host_header = url.authority.as_str().try_into();
        Ok(Self {
            seed: stable_hash(address.as_bytes()),
            address,
            url: url.clone(),
            ips: Mutex::default(),
            host_header: host_header.map_err(|_| "an endpoint has no usable host")?,
            health: EndpointHealth::default(),
            http1: PerWorker::default(),
            http2: PerWorker::default(),
            follows_host: follows_host && url.tls,
            is_listed: AtomicBool::new(false),
            tls: tls.transpose()?,
            connections,
        })
    }

    pub(super) fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    /// `patience` is the connect timeout. The caller enforces it. The connection is counted as open
    /// until the `OpenGuard` is dropped. `host` is the name for TLS, if not the endpoint's own.
    pub(super) async fn connect(
        &self,
        http2: bool,
        host: Option<&ServerName<'static>>,
        patience: Duration,
    ) -> io::Result<(Transport, OpenGuard)> {
        let stream = self.dial(patience).await?;
        stream.set_nodelay(true)?;
        let counted = self.connections.join();
        let Some((connectors, name)) = &self.tls else {
            return Ok((Either::Left(stream), counted));
        };
        let connector = if http2 { &connectors.http2 } else { &connectors.http1 };
        let secured = connector.connect(host.unwrap_or(name).clone(), stream).await;
        let stream = secured.map_err(|error| match host {
            Some(_) => io::Error::other(WrongName(error)),
            None => error,
        })?;
        if http2 && stream.get_ref().1.alpn_protocol() != Some(b"h2") {
            return Err(io::Error::other("the upstream does not offer HTTP/2 by ALPN"));
        }
        Ok((Either::Right(Box::new(stream)), counted))
    }

    /// Spreads connections over the host's addresses, and prefers IPv4.
    async fn dial(&self, patience: Duration) -> io::Result<TcpStream> {
        let mut ips = self.ips.lock().clone();
        fastrand::shuffle(&mut ips);
        ips.sort_by_key(IpAddr::is_ipv6);
        let Some(last) = ips.pop() else {
            return TcpStream::connect((self.url.host.as_str(), self.url.port)).await;
        };
        for ip in ips {
            let connecting = TcpStream::connect((ip, self.url.port));
            // Use only half the timeout, so that an address that hangs leaves time for the next.
            if let Ok(Ok(stream)) = deadline::timeout(patience / 2, connecting).await {
                return Ok(stream);
            }
        }
        TcpStream::connect((last, self.url.port)).await
    }

    /// Closes the connections that have not been used since the last call.
    pub(super) fn trim(&self) {
        self.http1.iter().for_each(|pool| pool.trim());
        self.http2.iter().for_each(http2::Pool::trim);
    }
}

/// Takes a descriptor for `owner`, and runs `connecting` unless that is refused or revoked. In those
/// cases the error holds a `Failure`.
pub(super) async fn with_descriptor<T>(
    owner: Owner,
    connecting: impl Future<Output = io::Result<T>>,
) -> io::Result<(T, Descriptor)> {
    let refusal = || io::Error::other(out_of_descriptors());
    let descriptor = Descriptor::acquire(owner).await.ok_or_else(refusal)?;
    let connected = tokio::select! {
        connected = connecting => connected?,
        () = poll_fn(|cx| descriptor.poll_revoked(cx)) => return Err(refusal()),
    };
    Ok((connected, descriptor))
}

impl descriptors::Pool for Endpoint {
    fn close_one_idle(&self) -> bool {
        self.http1.iter().any(|pool| pool.pop_oldest().is_some())
            || self.http2.iter().any(http2::Pool::close_one_idle)
    }

    fn is_listed(&self) -> &AtomicBool {
        &self.is_listed
    }
}
