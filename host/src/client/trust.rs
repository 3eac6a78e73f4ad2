//! Which servers the gateway trusts: what a `ca` setting lists, or else the system's authorities.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};
use x509_parser::certificate::X509Certificate;
use x509_parser::time::ASN1Time;

use super::tls;

/// Accepts a server certificate that a root has signed, or that is itself in the `ca` file. The
/// latter allows self-signed certificates: `openssl req -x509` marks them as CAs, and rustls
/// refuses a CA certificate as a server's own.
#[derive(Debug)]
pub(crate) struct Trust {
    roots: Arc<RootCertStore>,
    /// What the file holds. Empty for the system's authorities.
    pub(super) listed: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
    accepts_any: bool,
}

impl Trust {
    /// The certificates in the file `ca` and no others, or without a file the system's.
    pub(crate) fn load(ca: Option<&Path>) -> Result<Arc<Self>, String> {
        let Some(path) = ca else { return Self::of_the_system() };
        let (listed, mut roots) = (tls::certificates(path)?, RootCertStore::empty());
        for certificate in &listed {
            roots.add(certificate.clone()).map_err(|error| {
                format!("{} holds a certificate that cannot be used: {error}", path.display())
            })?;
        }
        Ok(Arc::new(Self::new(roots, listed)))
    }

    pub(super) fn nobody() -> Arc<Self> {
        Arc::new(Self::new(RootCertStore::empty(), Vec::new()))
    }

    /// For `verify = false`: the connection is encrypted, but the server is not authenticated.
    pub(super) fn anybody() -> Arc<Self> {
        Arc::new(Self { accepts_any: true, ..Self::new(RootCertStore::empty(), Vec::new()) })
    }

    pub(crate) fn roots(&self) -> Arc<RootCertStore> {
        self.roots.clone()
    }

    fn new(roots: RootCertStore, listed: Vec<CertificateDer<'static>>) -> Self {
        let algorithms = tls::provider().signature_verification_algorithms;
        Self { roots: Arc::new(roots), listed, algorithms, accepts_any: false }
    }

    /// A failure is not remembered, so that installing the certificates needs no restart.
    fn of_the_system() -> Result<Arc<Self>, String> {
        static SYSTEM: OnceLock<Arc<Trust>> = OnceLock::new();
        if let Some(trust) = SYSTEM.get() {
            return Ok(trust.clone());
        }
        let found = rustls_native_certs::load_native_certs();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(found.certs);
        if roots.is_empty() {
            let cause = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
            return Err(format!(
                "this system has no trusted certificates{cause}; install its ca-certificates \
                 package, or name a CA file"
            ));
        }
        Ok(SYSTEM.get_or_init(|| Arc::new(Self::new(roots, Vec::new()))).clone())
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.accepts_any {
            return Ok(ServerCertVerified::assertion());
        }
        let parsed = ParsedCertificate::try_from(own)?;
        if self.listed.iter().any(|listed| listed == own) {
            let (_, certificate) = x509_parser::parse_x509_certificate(own)
                .map_err(|_| CertificateError::BadEncoding)?;
            check_dates_and_purpose(&certificate, now)?;
            if has_only_the_common_name(&certificate, name) {
                return Ok(ServerCertVerified::assertion());
            }
        } else {
            let (roots, algorithms) = (&self.roots, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, issuers, now, algorithms)?;
        }
        verify_server_name(&parsed, name).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, own, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn check_dates_and_purpose(
    certificate: &X509Certificate<'_>,
    time: UnixTime,
) -> Result<(), CertificateError> {
    let unix = |date: ASN1Time| {
        UnixTime::since_unix_epoch(Duration::from_secs(date.timestamp().try_into().unwrap_or(0)))
    };
    let validity = certificate.validity();
    let (not_before, not_after) = (unix(validity.not_before), unix(validity.not_after));
    match certificate.extended_key_usage().map_err(|_| CertificateError::BadEncoding)? {
        _ if time < not_before => Err(CertificateError::NotValidYetContext { time, not_before }),
        _ if time > not_after => Err(CertificateError::ExpiredContext { time, not_after }),
        Some(purposes) if !purposes.value.server_auth => Err(CertificateError::InvalidPurpose),
        _ => Ok(()),
    }
}

/// Whether the certificate has no subject alternative names, and its common name matches.
/// `openssl req -x509 -subj /CN=host` makes such certificates, and rustls ignores the common name.
fn has_only_the_common_name(certificate: &X509Certificate<'_>, name: &ServerName<'_>) -> bool {
    let name = name.to_str();
    let parent = name.split_once('.').map(|(_, parent)| parent);
    let fits = |common: &str| match common.strip_prefix("*.") {
        Some(domain) => parent.is_some_and(|parent| parent.eq_ignore_ascii_case(domain)),
        None => common.eq_ignore_ascii_case(&name),
    };
    matches!(certificate.subject_alternative_name(), Ok(None))
        && certificate.subject().iter_common_name().any(|it| it.as_str().is_ok_and(fits))
}
