//! A TLS client that lends its connection to the other clients, as a plain one on loopback.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use rcgen::{Certificate, KeyPair};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::{ClientConfig, SupportedProtocolVersion};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;

use super::Authority;
use super::runtime::{RUNTIME, wait};

pub(crate) struct TlsClient<'a> {
    pub(crate) trusts: &'a Authority,
    pub(crate) name: &'a str,
    pub(crate) protocols: &'a [&'a str],
    pub(crate) versions: &'a [&'static SupportedProtocolVersion],
    pub(crate) identity: Option<&'a (Certificate, KeyPair)>,
}

pub(crate) struct Secured {
    /// Takes one connection, whose bytes go through the TLS connection.
    pub(crate) address: SocketAddr,
    pub(crate) protocol: Option<String>,
    pub(crate) certificate: CertificateDer<'static>,
}

impl<'a> TlsClient<'a> {
    pub(crate) fn trusting(trusts: &'a Authority) -> Self {
        Self {
            trusts,
            name: "localhost",
            protocols: &[],
            versions: rustls::ALL_VERSIONS,
            identity: None,
        }
    }

    #[track_caller]
    pub(crate) fn connect(&self, address: SocketAddr) -> io::Result<Secured> {
        assert!(address.ip().is_loopback(), "{address} is not on loopback");
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let config = ClientConfig::builder_with_provider(provider.into());
        let config = config.with_protocol_versions(self.versions).unwrap();
        let config = config.with_root_certificates(self.trusts.roots());
        let mut config = match self.identity {
            None => config.with_no_client_auth(),
            Some((certificate, key)) => {
                let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
                config.with_client_auth_cert(vec![certificate.der().clone()], key).unwrap()
            }
        };
        config.alpn_protocols = self.protocols.iter().map(|it| it.as_bytes().into()).collect();
        let name = self.name.to_owned().try_into().unwrap();
        wait(async {
            let stream = TcpStream::connect(address).await?;
            let mut secure = TlsConnector::from(Arc::new(config)).connect(name, stream).await?;
            let (listener, session) =
                (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, secure.get_ref().1);
            let secured = Secured {
                address: listener.local_addr()?,
                protocol: session.alpn_protocol().map(|it| String::from_utf8_lossy(it).into()),
                certificate: session.peer_certificates().unwrap()[0].clone(),
            };
            RUNTIME.spawn(async move {
                tokio::io::copy_bidirectional(&mut listener.accept().await?.0, &mut secure).await
            });
            Ok(secured)
        })
    }
}
