//! TLS for listeners: selects a certificate by SNI, and verifies client certificates.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;
use x509_parser::extensions::GeneralName;

use crate::acme::{self, Acme, Managed};
use crate::client::tls;
use crate::client::trust::Trust;
use crate::config::{ConfigError, FilePath, ListenerTls, Located};
use crate::exchange::ClientCertificate;

/// A listener's TLS, with its files read.
#[derive(Clone)]
pub(crate) struct ServerTls {
    pub(crate) acceptor: TlsAcceptor,
    /// None if clients are not asked for a certificate.
    client_auth: Option<ClientAuth>,
}

#[derive(Clone)]
struct ClientAuth {
    roots: Arc<RootCertStore>,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl ServerTls {
    /// `protocols` are offered by ALPN, the preferred one first.
    pub(crate) fn load(
        settings: &Located<ListenerTls>,
        protocols: &[&str],
        acme: Option<&Acme>,
    ) -> Result<Self, ConfigError> {
        let keys = settings.certificates.iter().map(|it| tls::certified_key(it).map(Arc::new));
        let mut by_name = ByName { files: keys.collect::<Result<_, _>>()?, managed: Vec::new() };
        let mut protocols = Vec::from_iter(protocols.iter().map(|name| name.as_bytes().to_vec()));
        if let Some((table, acme)) = settings.acme.as_ref().zip(acme) {
            if let Some(ca) = &table.ca {
                Trust::load(Some(ca)).map_err(|cause| ca.location.error(cause))?;
            }
            by_name
                .managed
                .extend(table.domains.iter().map(|domain| acme.certificate_for(&domain.0)));
            protocols.push(acme::TLS_PROTOCOL.into());
        }
        let required = settings.requires_client_certificate();
        let client_auth = settings.client_ca.as_ref().map(|ca| ClientAuth::load(ca, required));
        let client_auth = client_auth.transpose()?;
        let builder = ServerConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| settings.location.error(error))?;
        let builder = match &client_auth {
            None => builder.with_no_client_auth(),
            Some(auth) => builder.with_client_cert_verifier(auth.verifier.clone()),
        };
        let mut config = builder.with_cert_resolver(Arc::new(by_name));
        config.alpn_protocols = protocols;
        Ok(Self { acceptor: TlsAcceptor::from(Arc::new(config)), client_auth })
    }

    fn demands(&self) -> Option<(&[TrustAnchor<'static>], bool)> {
        let ClientAuth { roots, verifier } = self.client_auth.as_ref()?;
        Some((&roots.roots, verifier.client_auth_mandatory()))
    }
}

impl ClientAuth {
    fn load(ca: &FilePath, required: bool) -> Result<Self, ConfigError> {
        let roots = Trust::load(Some(ca)).map_err(|cause| ca.location.error(cause))?.roots();
        let builder = WebPkiClientVerifier::builder_with_provider(roots.clone(), tls::provider());
        let builder = if required { builder } else { builder.allow_unauthenticated() };
        Ok(Self { roots, verifier: builder.build().map_err(|error| ca.location.error(error))? })
    }
}

/// Whether two listeners admit the same clients. `None` is a listener without TLS.
pub(crate) fn same_rules(old: Option<&ServerTls>, new: Option<&ServerTls>) -> bool {
    old.map(ServerTls::demands) == new.map(ServerTls::demands)
}

/// Whether a connected client passes these rules. A client with a certificate fails if the listener
/// does not verify certificates, because filters would go on trusting that certificate.
pub(super) fn admits(
    rules: Option<&ServerTls>,
    is_encrypted: bool,
    chain: &[CertificateDer<'_>],
) -> bool {
    let verifier = rules.and_then(|tls| tls.client_auth.as_ref()).map(|auth| &auth.verifier);
    match (verifier, chain.split_first()) {
        (Some(verifier), Some((own, issuers))) => {
            verifier.verify_client_cert(own, issuers, UnixTime::now()).is_ok()
        }
        (Some(verifier), None) => is_encrypted && !verifier.client_auth_mandatory(),
        (None, Some(_)) => false,
        (None, None) => is_encrypted || rules.is_none(),
    }
}

/// Selects the first certificate that matches the SNI name and the client's signature schemes, or
/// else the first certificate.
struct ByName {
    files: Vec<Arc<CertifiedKey>>,
    /// These come first, once they are issued.
    managed: Vec<Arc<Managed>>,
}

impl std::fmt::Debug for ByName {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("ByName")
    }
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let managed = self.managed.iter().find(|it| Some(&*it.domain) == hello.server_name());
        if hello.alpn().is_some_and(|protocols| protocols.eq([acme::TLS_PROTOCOL])) {
            return managed?.tls_proof();
        }
        if let Some(key) = managed.and_then(|managed| managed.key()) {
            return Some(key);
        }
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let fits = |key: &&Arc<CertifiedKey>| {
            let parsed = key.end_entity_cert().and_then(ParsedCertificate::try_from);
            parsed.ok().zip(name.as_ref()).is_some_and(|(certificate, name)| {
                rustls::client::verify_server_name(&certificate, name).is_ok()
            }) && key.key.choose_scheme(hello.signature_schemes()).is_some()
        };
        let of_file = self.files.iter().find(fits).or(self.files.first()).cloned();
        of_file.or_else(|| self.managed.iter().find_map(|managed| managed.key()))
    }
}

/// The facts of a client's certificate, which rustls has verified.
pub(super) fn describe(der: &CertificateDer<'_>) -> Option<ClientCertificate> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    let names = certificate.subject_alternative_name().ok().flatten();
    let names = names.iter().flat_map(|names| &names.value.general_names).filter_map(|name| {
        Some(match name {
            GeneralName::DNSName(name) => format!("DNS:{}", escape(name)),
            GeneralName::URI(uri) => format!("URI:{}", escape(uri)),
            GeneralName::RFC822Name(address) => format!("email:{}", escape(address)),
            GeneralName::IPAddress(bytes) => {
                let v4 = <[u8; 4]>::try_from(*bytes).map(IpAddr::from);
                format!(
                    "IP:{}",
                    v4.or_else(|_| <[u8; 16]>::try_from(*bytes).map(IpAddr::from)).ok()?
                )
            }
            _ => return None,
        })
    });
    let mut subject: Vec<String> = certificate.subject().iter().map(relative_name).collect();
    subject.reverse();
    let fingerprint = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, der);
    Some(ClientCertificate {
        subject: subject.join(","),
        alt_names: names.collect::<Vec<_>>().join(","),
        fingerprint: hex::encode(fingerprint),
    })
}

/// Formats a relative distinguished name according to RFC 4514.
fn relative_name(name: &x509_parser::x509::RelativeDistinguishedName<'_>) -> String {
    let attributes = name.iter().map(|attribute| {
        let kind = x509_parser::objects::oid2abbrev(
            attribute.attr_type(),
            x509_parser::objects::oid_registry(),
        );
        let kind = kind.map_or_else(|_| attribute.attr_type().to_id_string(), String::from);
        let value = attribute
            .as_str()
            .map_or_else(|_| format!("#{}", hex::encode(attribute.as_slice())), escape);
        format!("{kind}={value}")
    });
    attributes.collect::<Vec<_>>().join("+")
}

/// Escapes separators, so that one name cannot be read as several.
fn escape(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        ',' | '+' | '"' | '\\' | '<' | '>' | ';' => format!("\\{c}"),
        c if c.is_ascii_control() => format!("\\{:02X}", u32::from(c)),
        c => c.to_string(),
    });
    escaped.collect()
}
