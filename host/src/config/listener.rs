//! `[[listeners]]`: where clients connect.

use std::net::{Ipv4Addr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::acme::{self, Acme};
use super::names::Name;
use super::schema::{Either, adapter_schema, schema_from};
use super::{ConfigError, Errors, FilePath, Located, Server, from_node};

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
    /// What a route's `match.listener` calls it.
    #[serde(default, deserialize_with = "name")]
    #[schemars(with = "String")]
    pub(crate) name: Option<Located<String>>,
    /// An IP address and a port, such as 0.0.0.0:8080. Required.
    #[serde(with = "Address")]
    pub(crate) address: Located<SocketAddr>,
    /// Go on serving a client that has closed its sending side. Default: false.
    #[serde(default)]
    pub(crate) half_close: bool,
    /// Serves HTTPS.
    pub(crate) tls: Option<Located<ListenerTls>>,
    /// Every connection comes from one of `server.trusted-proxies`, and begins with a PROXY
    /// protocol header, of version 1 or 2. Default: false.
    #[serde(default)]
    pub(crate) proxy_protocol: bool,
    /// Redirects every request to HTTPS: true, or the port to redirect to. Default: false.
    #[serde(default)]
    pub(crate) redirect_to_https: RedirectToHttps,
    /// Set by `gatewright test`, which takes `tls` away.
    #[serde(skip)]
    pub(crate) had_tls: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum RedirectToHttps {
    #[default]
    No,
    ToUsualPort,
    ToPort(u16),
}
schema_from!(RedirectToHttps, Either::<bool, u16>::json_schema);

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct ListenerTls {
    /// The certificates to choose from. This or `acme` is required.
    #[serde(default)]
    pub(crate) certificates: Vec<Certificate>,
    /// Gets and renews certificates by itself, from Let's Encrypt or another ACME authority.
    pub(crate) acme: Option<Acme>,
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

fn name<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Located<String>>, D::Error> {
    Name::deserialize(from).map(|name| Some(name.0))
}

impl<'de> Deserialize<'de> for RedirectToHttps {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from_node(from, |node| match (node.read(), node.read()) {
            (Ok(true), _) => Ok(Self::ToUsualPort),
            (Ok(false), _) => Ok(Self::No),
            (_, Ok(port @ 1..)) => Ok(Self::ToPort(port)),
            _ => Err(node.error("expected true, false, or the port that HTTPS is served on")),
        })
    }
}

pub(super) fn check(listeners: &[Listener], server: &Server, errors: &mut Errors) {
    let may_have_proxies = !server.trusted_proxies.is_empty() || errors.may_lack("server");
    for (index, listener) in listeners.iter().enumerate() {
        let (Listener { address, name, tls, .. }, earlier) = (listener, &listeners[..index]);
        if let Some(cause) = conflict(**address, earlier) {
            let fix = "change the port, or remove one of the two";
            errors.add(address.location.error(cause).with_fix(fix));
        }
        if let Some(name) = name.as_ref().filter(|_| earlier.iter().any(|it| it.name == *name)) {
            let fix = "give each its own name; a route's `listener` may list several";
            errors.add(name.location.error("another listener has this name").with_fix(fix));
        }
        if listener.proxy_protocol && !may_have_proxies {
            let cause = "this listener has proxy-protocol, and no proxy is trusted to use it";
            let fix = "list the balancer's addresses in server.trusted-proxies";
            errors.add(address.location.error(cause).with_fix(fix));
        }
        if tls.is_some() && listener.redirect_to_https != RedirectToHttps::No {
            let cause = "this listener has tls, so it has nothing to redirect";
            let fix = "move redirect-to-https to a listener without tls";
            errors.add(address.location.error(cause).with_fix(fix));
        }
        errors.check(tls.iter().try_for_each(Located::<ListenerTls>::check));
    }
    errors.check(acme::check(listeners));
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
}

impl Located<ListenerTls> {
    pub(super) fn check(&self) -> Result<(), ConfigError> {
        if self.certificates.is_empty() && self.acme.is_none() {
            let fix = "add certificates = [{ cert = \"cert.pem\", key = \"key.pem\" }], or acme";
            return Err(self.location.error("tls has no certificate").with_fix(fix));
        }
        if let (None, Some(auth)) = (&self.client_ca, &self.client_auth) {
            let fix = "set client-ca to the authority that signs the clients' certificates";
            return Err(auth.location.error("client-auth needs client-ca").with_fix(fix));
        }
        Ok(())
    }
}
