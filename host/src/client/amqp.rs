//! Connections to a RabbitMQ broker.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use lapin::uri::{AMQPScheme, AMQPUri};
use lapin::{AsyncTcpStream, Connection, ConnectionProperties};
use rustls::ClientConfig;

use super::tls;
use crate::config::broker::{BrokerUrl, BrokerUrls};
use crate::config::{ConfigError, Location, UpstreamTls};

/// A silent broker is considered dead after two heartbeat intervals.
const HEARTBEAT_SECONDS: u16 = 10;

pub(crate) struct Dialer {
    urls: Vec<BrokerUrl>,
    /// Present if some URL is `amqps`.
    tls: Option<Arc<ClientConfig>>,
    server_name: Option<String>,
    next_url: AtomicUsize,
}

impl Dialer {
    /// Reads the certificates, and contacts nothing. Errors with no location of their own use
    /// `location`.
    pub(crate) fn new(
        urls: &BrokerUrls,
        settings: &UpstreamTls,
        location: &Location,
    ) -> Result<Self, ConfigError> {
        let is_secure = urls.0.iter().any(|url| url.uri.scheme == AMQPScheme::AMQPS);
        if is_secure && !settings.verify {
            let fix = "name its authority with tls.ca, in place of tls.verify = false";
            return Err(location.error("a broker's certificate is always verified").with_fix(fix));
        }
        let (ca, own) = (settings.ca.as_ref(), settings.certificate());
        Ok(Self {
            urls: urls.0.clone(),
            tls: is_secure.then(|| tls::client_config(ca, own.as_ref(), location)).transpose()?,
            server_name: (settings.server_name.as_ref().map(|name| name.value.clone()))
                .filter(|name| name != UpstreamTls::HOST),
            next_url: AtomicUsize::new(0),
        })
    }

    /// Tries each URL once, for up to `limit`. The connection runs on the caller's runtime.
    pub(crate) async fn connect(
        &self,
        limit: Duration,
    ) -> Result<(Connection, &BrokerUrl), String> {
        let mut causes = Vec::new();
        for _ in &self.urls {
            // Advance first, so that a hanging node is skipped next time even if this call is
            // cancelled.
            let url = &self.urls[self.next_url.fetch_add(1, Relaxed) % self.urls.len()];
            causes.push(match tokio::time::timeout(limit, self.open(url.uri.clone())).await {
                Ok(Ok(connection)) => return Ok((connection, url)),
                Ok(Err(error)) => format!("{url}: {error}"),
                Err(_) => format!("{url}: no connection within {limit:?}"),
            });
        }
        Err(causes.join("; "))
    }

    async fn open(&self, mut uri: AMQPUri) -> lapin::Result<Connection> {
        uri.query.heartbeat.get_or_insert(HEARTBEAT_SECONDS);
        let tls = self.tls.clone().filter(|_| uri.scheme == AMQPScheme::AMQPS);
        let name = self.server_name.clone().unwrap_or_else(|| uri.authority.host.clone());
        let properties = ConnectionProperties::default().with_connection_name("gatewright".into());
        let runtime = lapin::runtime::default_runtime()?;
        Connection::connector(
            uri,
            runtime,
            async move |mut uri, runtime| {
                uri.scheme = AMQPScheme::AMQP;
                let plain: AsyncTcpStream<_> =
                    lapin::tcp::AMQPUriTcpExt::connect_async(&uri, &runtime).await?;
                Ok(match &tls {
                    Some(tls) => plain.into_rustls(&tls.clone().into(), &name).await?,
                    None => plain,
                })
            },
            properties,
        )
        .await
    }
}
