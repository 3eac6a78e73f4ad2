//! `[upstreams.NAME]` and `[defaults.upstream]`: the services behind the gateway.

use std::collections::HashSet;
use std::net::Ipv6Addr;
use std::time::Duration;

use http::uri::Authority;
use serde::Deserialize;

use super::credentials::Credentials;
use super::discovery::Discover;
use super::names::Named;
use super::node::Node;
use super::units::time;
use super::{Certificate, ConfigError, FilePath, Located, debug_as_place, unknown_name};

#[derive(Clone, PartialEq)]
pub(crate) struct Upstream {
    /// The table's name, or the URL that a route gave.
    pub(crate) name: Located<String>,
    /// Empty if there is a `discover`.
    pub(crate) endpoints: Vec<Endpoint>,
    pub(crate) discover: Option<Located<Discover>>,
    pub(crate) credentials: Option<Located<Credentials>>,
    pub(crate) balance: Balance,
    pub(crate) protocol: Protocol,
    pub(crate) timeouts: UpstreamTimeouts,
    pub(crate) tls: UpstreamTls,
}
debug_as_place!(Upstream, name.location);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Endpoint {
    pub(crate) tls: bool,
    /// A name in lower case, or an IP address without brackets.
    pub(crate) host: String,
    pub(crate) port: u16,
    /// Host and port as written, for the `Host` header.
    pub(crate) authority: Authority,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Balance {
    #[default]
    RoundRobin,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Protocol {
    #[default]
    Auto,
    Http1,
    Http2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct UpstreamTimeouts {
    #[serde(deserialize_with = "time")]
    pub(crate) connect: Duration,
    #[serde(deserialize_with = "time")]
    pub(crate) response: Duration,
    #[serde(deserialize_with = "time")]
    pub(crate) idle: Duration,
}

impl Default for UpstreamTimeouts {
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(2),
            response: Duration::from_secs(30),
            idle: Duration::from_secs(5 * 60),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UpstreamTls {
    pub(crate) ca: Option<FilePath>,
    /// What the gateway presents to the upstream.
    pub(crate) certificate: Option<Certificate>,
    pub(crate) server_name: Option<Located<String>>,
    pub(crate) verify: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct UpstreamTable {
    endpoints: Option<Located<Vec<Endpoint>>>,
    discover: Option<Located<Discover>>,
    credentials: Option<Located<Credentials>>,
    balance: Balance,
    protocol: Protocol,
    timeouts: UpstreamTimeouts,
    tls: TlsTable,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct TlsTable {
    ca: Option<FilePath>,
    cert: Option<FilePath>,
    key: Option<FilePath>,
    server_name: Option<Located<String>>,
    verify: Option<bool>,
}

/// The declared upstreams, and those that routes add by giving a URL.
pub(super) struct Upstreams {
    defaults: Option<Node>,
    names: HashSet<String>,
    pub(super) list: Vec<Upstream>,
}

impl Upstreams {
    pub(super) fn check(tables: Named<Node>, defaults: Option<Node>) -> Result<Self, ConfigError> {
        if let Some(defaults) = &defaults
            && let Some(endpoints) = defaults.read::<UpstreamTable>()?.endpoints
        {
            let error = endpoints.location.error("endpoints cannot have a default");
            return Err(error.with_fix("move them to an [upstreams.NAME] table"));
        }
        let mut upstreams = Self { defaults, names: HashSet::new(), list: Vec::new() };
        for (name, node) in tables.0 {
            let mut table: UpstreamTable = match &upstreams.defaults {
                Some(defaults) => node.over(defaults).read()?,
                None => node.read()?,
            };
            let Some(endpoints) = table.endpoints.take().filter(|list| !list.is_empty()) else {
                let error = name.location.error(format!("upstream {:?} has no endpoints", *name));
                return Err(error.with_fix("add endpoints = [\"http://HOST:PORT\"]"));
            };
            upstreams.add(name, endpoints.value, table)?;
        }
        Ok(upstreams)
    }

    /// Makes sure that the list has an upstream called `name`, which may be a URL.
    pub(super) fn require(&mut self, name: &Located<String>) -> Result<(), ConfigError> {
        if self.names.contains(name.as_str()) {
            return Ok(());
        }
        if !name.contains([':', '/']) {
            let known = self.list.iter().map(|upstream| upstream.name.as_str());
            return Err(unknown_name("upstream", name, known));
        }
        let endpoint = Endpoint::try_from(name.value.clone())
            .map_err(|cause| name.location.error(format!("upstream: {cause}")))?;
        let table = self.defaults.as_ref().map(Node::read).transpose()?.unwrap_or_default();
        self.add(name.clone(), vec![endpoint], table)
    }

    pub(super) fn unnamed(&mut self, location: &super::Location) -> Result<Upstream, ConfigError> {
        let table = self.defaults.as_ref().map(Node::read).transpose()?.unwrap_or_default();
        self.add(Located { value: String::new(), location: location.clone() }, Vec::new(), table)?;
        Ok(self.list.remove(self.list.len() - 1))
    }

    fn add(
        &mut self,
        name: Located<String>,
        endpoints: Vec<Endpoint>,
        table: UpstreamTable,
    ) -> Result<(), ConfigError> {
        let UpstreamTable { discover, credentials, balance, protocol, timeouts, tls, .. } = table;
        self.names.insert(name.value.clone());
        self.list.push(Upstream {
            name,
            endpoints,
            discover,
            credentials,
            balance,
            protocol,
            timeouts,
            tls: tls.check()?,
        });
        Ok(())
    }
}

impl TlsTable {
    fn check(self) -> Result<UpstreamTls, ConfigError> {
        let certificate = match (self.cert, self.key) {
            (Some(cert), Some(key)) => Some(Certificate { cert, key }),
            (None, None) => None,
            (Some(half), None) | (None, Some(half)) => {
                let error = half.location.error("a client certificate needs both cert and key");
                return Err(error.with_fix("set both, or neither"));
            }
        };
        if let Some(name) = &self.server_name
            && rustls::pki_types::ServerName::try_from(name.as_str()).is_err()
        {
            let error = name.location.error("server-name is not a host name or an IP address");
            return Err(
                error.with_fix("write the name in the upstream's certificate, without a port")
            );
        }
        let verify = self.verify.unwrap_or(true);
        Ok(UpstreamTls { ca: self.ca, certificate, server_name: self.server_name, verify })
    }
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(url: String) -> Result<Self, Self::Error> {
        const EXPECTED: &str =
            "expected a URL such as \"http://10.0.0.5:8080\" or \"https://HOST\"";
        let (scheme, rest) = url.split_once("://").ok_or(EXPECTED)?;
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "http" | "ws" => false,
            "https" | "wss" => true,
            _ => return Err(EXPECTED),
        };
        let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err("the URL cannot carry credentials; remove them, and set an Authorization \
                        header with the request-headers filter");
        }
        if tail.contains(['?', '#']) {
            return Err(
                "the URL cannot have a query or a fragment; remove it, and edit the query \
                        with a filter on the route",
            );
        }
        if !matches!(tail, "" | "/") {
            return Err("the URL cannot have a path; remove it, and add it to requests with the \
                        rewrite-path filter");
        }
        let authority: Authority = authority.parse().map_err(|_| EXPECTED)?;
        let port = match authority.as_str().strip_prefix(authority.host()) {
            Some("") if tls => 443,
            Some("") => 80,
            _ => authority
                .port_u16()
                .filter(|port| *port != 0)
                .ok_or("the port must be from 1 to 65535")?,
        };
        let host = bare_host(authority.host()).ok_or(EXPECTED)?.to_ascii_lowercase();
        Ok(Self { tls, host, port, authority })
    }
}

fn bare_host(host: &str) -> Option<&str> {
    if let Some(bracketed) = host.strip_prefix('[') {
        return bracketed.strip_suffix(']').filter(|ip| ip.parse::<Ipv6Addr>().is_ok());
    }
    (!host.is_empty() && host.chars().all(super::names::is_name_char)).then_some(host)
}

impl UpstreamTls {
    pub(crate) fn files(&self) -> impl Iterator<Item = &FilePath> {
        let own = self.certificate.iter().flat_map(|own| [&own.cert, &own.key]);
        self.ca.iter().chain(own)
    }
}
