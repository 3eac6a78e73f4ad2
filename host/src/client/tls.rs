//! The shared crypto provider, PEM file parsing, and TLS client configuration.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ConfigBuilder};

use super::trust::Trust;
use crate::config::{self, ConfigError, FilePath, Location, UpstreamTls};

/// A system's whole list of authorities is about 200 KiB.
const MAX_FILE_BYTES: usize = 16 << 20;

/// TLS settings and the contents of their files. Connections survive a reload only if the old and
/// new snapshots are equal.
#[derive(PartialEq)]
pub(crate) struct Snapshot {
    verify: bool,
    server_name: Option<String>,
    /// The `ca`, then the certificate and its key, as far as they are set.
    files: Vec<Option<String>>,
}

impl Snapshot {
    pub(crate) fn of(settings: &UpstreamTls) -> Self {
        Self {
            verify: settings.verify,
            server_name: settings.server_name.as_ref().map(|name| name.value.clone()),
            files: settings.files().map(|file| read(file).ok()).collect(),
        }
    }

    pub(crate) fn server_name(&self) -> Option<&str> {
        self.server_name.as_deref()
    }
}

pub(crate) fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    PROVIDER.clone()
}

/// Builds a configuration that verifies the server, with an optional client certificate. Errors
/// with no location of their own use `location`.
pub(crate) fn client_config(
    ca: Option<&FilePath>,
    certificate: Option<&config::Certificate>,
    location: &Location,
) -> Result<Arc<ClientConfig>, ConfigError> {
    let location = ca.map_or(location, |ca| &ca.location);
    let trust = Trust::load(ca.map(|ca| &**ca)).map_err(|cause| location.error(cause))?;
    config_trusting(trust, certificate, location)
}

/// As [`client_config`], for `verify = false`.
pub(crate) fn unverified_config(
    certificate: Option<&config::Certificate>,
    location: &Location,
) -> Result<Arc<ClientConfig>, ConfigError> {
    config_trusting(Trust::anybody(), certificate, location)
}

fn config_trusting(
    trust: Arc<Trust>,
    certificate: Option<&config::Certificate>,
    location: &Location,
) -> Result<Arc<ClientConfig>, ConfigError> {
    let builder = trusting(trust).map_err(|cause| location.error(cause))?;
    Ok(Arc::new(match certificate {
        Some(files) => {
            let own = SingleCertAndKey::from(certified_key(files)?);
            builder.with_client_cert_resolver(Arc::new(own))
        }
        None => builder.with_no_client_auth(),
    }))
}

pub(super) fn trusting(
    trust: Arc<Trust>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, String> {
    let builder = ClientConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().map_err(|it| it.to_string())?;
    Ok(builder.dangerous().with_custom_certificate_verifier(trust))
}

/// A certificate chain with its key, which must belong together.
pub(crate) fn certified_key(files: &config::Certificate) -> Result<CertifiedKey, ConfigError> {
    let chain = certificates(&files.cert).map_err(|cause| files.cert.location.error(cause))?;
    let key = private_key(&files.key).map_err(|cause| files.key.location.error(cause))?;
    CertifiedKey::from_der(chain, key, &provider()).map_err(|error| {
        let cause = format!("this key cannot be used with {}: {error}", files.cert);
        let fix = "name the key that the file's first certificate was made for";
        files.key.location.error(cause).with_fix(fix)
    })
}

/// Every certificate in a PEM file, in order; at least one.
pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(read(path)?.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|error| damaged(path, &error))?;
    if certificates.is_empty() {
        return Err(format!(
            "{} holds no certificate; it must be PEM, with a line \"-----BEGIN CERTIFICATE-----\"",
            path.display()
        ));
    }
    Ok(certificates)
}

/// The first private key in a PEM file: PKCS #8, PKCS #1 or SEC 1.
pub(crate) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let text = read(path)?;
    if text.contains("ENCRYPTED") {
        return Err(format!(
            "the key in {} has a passphrase; remove it with `openssl pkey`",
            path.display()
        ));
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => format!(
            "{} holds no private key; it must be PEM, with a line like \
             \"-----BEGIN PRIVATE KEY-----\"",
            path.display()
        ),
        error => damaged(path, &error),
    })
}

fn read(path: &Path) -> Result<String, String> {
    let bytes = config::file::read_regular(path, MAX_FILE_BYTES);
    let bytes = bytes.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    // Tools write names in any encoding between the PEM sections, and the parser skips them.
    Ok(config::file::decode_lossy(&bytes))
}

/// The parser's own messages quote the file, which may be a private key.
fn damaged(path: &Path, error: &pem::Error) -> String {
    let cause = match error {
        pem::Error::MissingSectionEnd { .. } => "an END line is missing",
        pem::Error::IllegalSectionStart { .. } => "a BEGIN line is malformed",
        _ => "its content cannot be decoded",
    };
    format!("{} is not valid PEM: {cause}", path.display())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(text: &str) -> tempfile::NamedTempFile {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        file
    }

    #[test]
    fn one_file_may_hold_certificate_and_key_with_a_bom_and_crlf() {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        let text = format!("\u{feff}{}{}", made.cert.pem(), made.signing_key.serialize_pem());
        let file = file(&text.replace('\n', "\r\n"));
        assert_eq!(certificates(file.path()).unwrap(), [made.cert.der().clone()]);
        let key = private_key(file.path()).unwrap();
        assert_eq!(key.secret_der(), made.signing_key.serialize_der());
        assert_eq!(Trust::load(Some(file.path())).unwrap().roots().len(), 1);
    }

    #[test]
    fn the_text_around_a_certificate_need_not_be_utf8() {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        let (file, pem) = (file(""), made.cert.pem());
        std::fs::write(&file, [b"friendlyName: caf\xe9\n".as_slice(), pem.as_bytes()].concat())
            .unwrap();
        assert_eq!(certificates(file.path()).unwrap(), [made.cert.der().clone()]);
    }

    #[test]
    fn a_wrong_file_is_named_with_its_fault() {
        for (text, fault) in [
            ("hello", "holds no private key"),
            ("-----BEGIN PRIVATE KEY-----\nAAAA\n", "END line is missing"),
            ("-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n", "passphrase"),
        ] {
            let file = file(text);
            let error = private_key(file.path()).unwrap_err();
            assert!(error.contains(fault), "{error}");
            assert!(error.contains(file.path().to_str().unwrap()), "{error}");
        }
        assert!(certificates(file("").path()).unwrap_err().contains("holds no certificate"));
        assert!(certificates(Path::new("/dev/zero")).unwrap_err().contains("not a regular file"));
        let missing = Trust::load(Some(Path::new("no-such.pem")));
        assert!(missing.unwrap_err().contains("cannot read no-such"));
    }
}
