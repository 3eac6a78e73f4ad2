//! `[[listeners]]`: where clients connect.

use std::net::{Ipv4Addr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::schema::adapter_schema;
use super::{ConfigError, Errors, FilePath, Located, from_node};

/// A certificate chain and its private key, as PEM files.
#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
pub(crate) struct Certificate {
    /// PEM file of the certificate and its chain. Required.
    pub(crate) cert: FilePath,
    /// PEM file of its private key. Required.
    pub(crate) key: FilePath,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Listener {
    /// An IP address and a port, such as 0.0.0.0:8080. Required.
    #[serde(with = "Address")]
    pub(crate) address: Located<SocketAddr>,
    /// Go on serving a client that has closed its sending side. Default: false.
    #[serde(default)]
    pub(crate) half_close: bool,
    /// Serves HTTPS.
    pub(crate) tls: Option<ListenerTls>,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct ListenerTls {
    /// The certificates to choose from. Required.
    pub(crate) certificates: Located<Vec<Certificate>>,
    /// PEM file of the authorities that sign client certificates.
    pub(crate) client_ca: Option<FilePath>,
    /// With `client-ca`: whether a client must show a certificate. Default: required.
    client_auth: Option<Located<ClientAuth>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum ClientAuth {
    Required,
    Optional,
}

/// For `#[serde(with)]` on a `Located<SocketAddr>`, or an `Option` of one.
pub(super) struct Address;
adapter_schema!(Address, String::json_schema);

impl Address {
    pub(super) fn deserialize<'de, D: Deserializer<'de>, T: From<Located<SocketAddr>>>(
        from: D,
    ) -> Result<T, D::Error> {
        const FORM: &str =
            r#"an IP address and a port, such as "0.0.0.0:8080", "[::]:8080" or "localhost:8080""#;
        from_node(from, |node| {
            let text = node.text(FORM)?;
            let address: Option<SocketAddr> = match text.strip_prefix("localhost:") {
                Some(port) => port.parse::<u16>().ok().map(|it| (Ipv4Addr::LOCALHOST, it).into()),
                None => text.parse().ok(),
            };
            let address = address.ok_or_else(|| node.error(format!("expected {FORM}")))?;
            Ok(node.locate(address).into())
        })
    }
}

pub(super) fn check(listeners: &[Listener], errors: &mut Errors) {
    for (index, Listener { address, tls, .. }) in listeners.iter().enumerate() {
        if let Some(cause) = conflict(**address, &listeners[..index]) {
            let fix = "change the port, or remove one of the two";
            errors.add(address.location.error(cause).with_fix(fix));
        }
        errors.check(tls.iter().try_for_each(ListenerTls::check));
    }
}

/// Why `address` cannot be bound beside these listeners, if it cannot.
pub(super) fn conflict(address: SocketAddr, listeners: &[Listener]) -> Option<String> {
    listeners.iter().find_map(|Listener { address: other, .. }| {
        let overlaps = covers(address, **other) || covers(**other, address);
        let what = if address == **other { "this address" } else { "an address that overlaps it" };
        overlaps.then(|| format!("the listener at {} already has {what}", other.location))
    })
}

/// Whether a socket on `wide` takes every connection that one on `narrow` would. Whether `[::]`
/// takes IPv4 depends on the system, so that does not count.
pub(crate) fn covers(wide: SocketAddr, narrow: SocketAddr) -> bool {
    let takes_all = wide.ip().is_unspecified() && wide.is_ipv4() == narrow.is_ipv4();
    wide.port() != 0 && (wide == narrow || (takes_all && wide.port() == narrow.port()))
}

impl ListenerTls {
    /// With `client_ca`: whether a client that shows no certificate is refused.
    pub(crate) fn requires_client_certificate(&self) -> bool {
        self.client_auth.as_deref() != Some(&ClientAuth::Optional)
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        if self.certificates.is_empty() {
            let fix = "add { cert = \"cert.pem\", key = \"key.pem\" }";
            return Err(self.certificates.location.error("certificates is empty").with_fix(fix));
        }
        if let (None, Some(auth)) = (&self.client_ca, &self.client_auth) {
            let fix = "set client-ca to the authority that signs the clients' certificates";
            return Err(auth.location.error("client-auth needs client-ca").with_fix(fix));
        }
        Ok(())
    }
}
