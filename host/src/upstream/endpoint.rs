//! One address of an upstream, and how to connect to it.

use std::io;
use std::sync::Arc;

use http::HeaderValue;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::tls::Connectors;
use super::{Miss, Reach, http1, http2};
use crate::config::{self, ConfigError};
use crate::exchange::{Failure, Kind};
use crate::per_worker::PerWorker;

pub(super) type Transport = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub(super) struct Endpoint {
    /// `host:port`. A name is resolved anew for each connection.
    pub(super) address: Arc<str>,
    pub(super) host_header: HeaderValue,
    pub(super) timeouts: config::UpstreamTimeouts,
    pub(super) http1: PerWorker<http1::Pool>,
    pub(super) http2: PerWorker<http2::Pool>,
    tls: Option<(Connectors, ServerName<'static>)>,
}

impl Endpoint {
    pub(super) fn new(
        url: &config::Endpoint,
        settings: &config::Upstream,
        connectors: Option<&Connectors>,
    ) -> Result<Self, ConfigError> {
        let refuse =
            |what: &str| settings.name.location.error(format!("an endpoint has no usable {what}"));
        let tls = connectors.filter(|_| url.tls).map(|connectors| {
            let name = settings.tls.server_name.as_deref().unwrap_or(&url.host);
            let name = ServerName::try_from(name.clone());
            name.map(|name| (connectors.clone(), name)).map_err(|_| refuse("TLS server name"))
        });
        Ok(Self {
            address: format!("{}:{}", url.authority.host(), url.port).into(),
            host_header: url.authority.as_str().try_into().map_err(|_| refuse("host"))?,
            timeouts: settings.timeouts,
            http1: PerWorker::default(),
            http2: PerWorker::default(),
            tls: tls.transpose()?,
        })
    }

    pub(super) fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    /// Gives `connecting` the connect timeout, and says of any failure that nothing was sent.
    pub(super) async fn within_connect_timeout<T>(
        &self,
        connecting: impl Future<Output = io::Result<T>>,
    ) -> Result<T, Miss> {
        let cause = match tokio::time::timeout(self.timeouts.connect, connecting).await {
            Ok(Ok(connected)) => return Ok(connected),
            Ok(Err(error)) => format!("cannot connect: {error}"),
            Err(_) => {
                format!("no connection within {:?} (timeouts.connect)", self.timeouts.connect)
            }
        };
        Err(Miss { failure: Failure::new(Kind::CannotConnect, cause), reach: Reach::NotConnected })
    }

    pub(super) async fn connect(&self, http2: bool) -> io::Result<Transport> {
        let stream = TcpStream::connect(&*self.address).await?;
        stream.set_nodelay(true)?;
        let Some((connectors, name)) = &self.tls else {
            return Ok(Either::Left(stream));
        };
        let connector = if http2 { &connectors.http2 } else { &connectors.http1 };
        let stream = connector.connect(name.clone(), stream).await?;
        if http2 && stream.get_ref().1.alpn_protocol() != Some(b"h2") {
            return Err(io::Error::other("the upstream does not offer HTTP/2 by ALPN"));
        }
        Ok(Either::Right(Box::new(stream)))
    }
}
