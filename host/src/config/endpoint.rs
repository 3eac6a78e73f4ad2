//! One of an upstream's `endpoints`: a URL, and its weight.

use std::net::Ipv6Addr;

use http::uri::Authority;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::from_node;
use super::node::Node;
use super::units::Count;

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

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub(crate) struct WeightedEndpoint {
    /// A scheme, a host and a port. Required.
    #[schemars(with = "String")]
    pub(crate) url: Endpoint,
    /// Its share of the requests, which may be zero. Default: 1.
    #[serde(default = "one", with = "Count::<0, 1_000_000>")]
    pub(crate) weight: usize,
}

fn one() -> usize {
    1
}

impl WeightedEndpoint {
    pub(super) fn plain(url: Endpoint) -> Self {
        Self { url, weight: one() }
    }
}

/// Each is a URL, or a table with a weight.
pub(super) fn list<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<WeightedEndpoint>, D::Error> {
    let read = |item: &Node| {
        if item.is_table() {
            return item.read();
        }
        let url = Endpoint::try_from(item.read::<String>().unwrap_or_default());
        url.map(WeightedEndpoint::plain).map_err(|cause| item.error(cause))
    };
    from_node(deserializer, |list| list.as_list().iter().map(read).collect())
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
