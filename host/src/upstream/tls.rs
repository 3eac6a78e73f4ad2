//! TLS towards an upstream.

use std::sync::Arc;

use tokio_rustls::TlsConnector;

use crate::client::tls;
use crate::config::{self, ConfigError};

/// Two connectors that differ only in their ALPN protocol.
#[derive(Clone)]
pub(super) struct Connectors {
    pub(super) http1: TlsConnector,
    pub(super) http2: TlsConnector,
}

impl Connectors {
    pub(super) fn new(upstream: &config::Upstream) -> Result<Self, ConfigError> {
        let (settings, location) = (&upstream.tls, &upstream.name.location);
        let own = settings.certificate();
        let config = match settings.verify {
            true => tls::client_config(settings.ca.as_ref(), own.as_ref(), location),
            false => tls::unverified_config(own.as_ref(), location),
        }?;
        let asking_for = |protocol: &[u8]| {
            let mut config = (*config).clone();
            config.alpn_protocols = vec![protocol.to_vec()];
            TlsConnector::from(Arc::new(config))
        };
        Ok(Self { http1: asking_for(b"http/1.1"), http2: asking_for(b"h2") })
    }
}
