//! An upstream's `discover`: which service, in which registry.

use std::num::NonZeroU16;

use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::Word;
use crate::config::Located;
use crate::config::node::Node;
use crate::config::schema::{Either, schema_from};

/// Each source's key, and the keys that may stand beside it.
const SOURCES: [(&str, &[&str]); 5] = [
    ("eureka", &[]),
    ("consul", &["tags", "datacenter", "tls"]),
    ("kubernetes", &["namespace", "port", "tls"]),
    ("dns", &["port", "tls"]),
    ("srv", &["tls"]),
];

/// An upstream's `discover`. It displays as its registry and service, fit for the log.
#[derive(Clone, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "DiscoverTable")]
pub(crate) struct Discover {
    pub(crate) source: EndpointSource,
    shown: String,
}
schema_from!(Discover, DiscoverTable::json_schema);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum EndpointSource {
    /// An application's name or a VIP address, in upper case.
    Eureka(String),
    Consul(ConsulService),
    Kubernetes(KubernetesService),
    Dns {
        name: Word,
        port: u16,
        tls: bool,
    },
    Srv {
        name: Word,
        tls: bool,
    },
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ConsulService {
    pub(crate) name: Word,
    pub(crate) tags: Vec<String>,
    pub(crate) datacenter: Option<Word>,
    /// None: as each instance says.
    pub(crate) tls: Option<bool>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct KubernetesService {
    pub(crate) name: Word,
    pub(crate) namespace: Option<Word>,
    pub(crate) port: Option<Port>,
    pub(crate) tls: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Port {
    /// As the Service calls it.
    Name(Word),
    /// Of the pods.
    Number(u16),
}
schema_from!(Port, Either::<u16, Word>::json_schema);

#[derive(Deserialize, JsonSchema)]
struct DiscoverTable {
    /// An application in Eureka.
    eureka: Option<Located<Word>>,
    /// A service in Consul.
    consul: Option<Located<Word>>,
    /// A Kubernetes Service.
    kubernetes: Option<Located<Word>>,
    /// A name, each of whose addresses is an endpoint.
    dns: Option<Located<Word>>,
    /// The name of SRV records.
    srv: Option<Located<Word>>,
    /// With `consul`: an instance must have all of these.
    tags: Option<Vec<String>>,
    /// With `consul`. Default: that of `[discovery.consul]`.
    datacenter: Option<Word>,
    /// With `kubernetes`. Default: that of `[discovery.kubernetes]`.
    namespace: Option<Word>,
    /// With `dns` a number; with `kubernetes` a number or a port's name.
    port: Option<Port>,
    /// Whether the endpoints speak HTTPS.
    tls: Option<bool>,
}

impl Discover {
    /// A service that Eureka lists, unless its name is unfit for a path.
    pub(crate) fn in_eureka(name: &str) -> Option<Self> {
        let name = Word::try_from(name.to_ascii_uppercase()).ok()?.0;
        Some(Self { shown: format!("eureka {name}"), source: EndpointSource::Eureka(name) })
    }
}

impl TryFrom<DiscoverTable> for Discover {
    type Error = String;

    fn try_from(table: DiscoverTable) -> Result<Self, String> {
        let DiscoverTable { tags, datacenter, namespace, port, tls, .. } = table;
        let names = [table.eureka, table.consul, table.kubernetes, table.dns, table.srv];
        let mut given = SOURCES.into_iter().zip(names).filter_map(|(it, name)| Some((it, name?)));
        let (Some(((key, allowed), name)), None) = (given.next(), given.next()) else {
            return Err("set exactly one of eureka, consul, kubernetes, dns and srv".into());
        };
        let options = [
            ("tags", tags.is_some()),
            ("datacenter", datacenter.is_some()),
            ("namespace", namespace.is_some()),
            ("port", port.is_some()),
            ("tls", tls.is_some()),
        ];
        if let Some((stray, _)) = options.iter().find(|(it, set)| *set && !allowed.contains(it)) {
            return Err(format!("{stray} does not go with {key}; remove it"));
        }
        let shown = format!("{key} {}", name.location.redact(&name));
        let (name, tags, says_tls) = (name.value, tags.unwrap_or_default(), tls);
        let tls = says_tls.unwrap_or(false);
        let source = match (key, port) {
            ("eureka", _) => EndpointSource::Eureka(name.to_ascii_uppercase()),
            ("consul", _) => {
                EndpointSource::Consul(ConsulService { name, tags, datacenter, tls: says_tls })
            }
            ("kubernetes", port) => {
                EndpointSource::Kubernetes(KubernetesService { name, namespace, port, tls })
            }
            ("dns", None) => EndpointSource::Dns { name, port: if tls { 443 } else { 80 }, tls },
            ("dns", Some(Port::Number(port))) => EndpointSource::Dns { name, port, tls },
            ("dns", Some(Port::Name(_))) => return Err("with dns, port must be a number".into()),
            _ => EndpointSource::Srv { name, tls },
        };
        Ok(Self { source, shown })
    }
}

impl<'de> Deserialize<'de> for Port {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let node = Node::deserialize(deserializer)?;
        match (node.read::<Word>(), node.read::<NonZeroU16>()) {
            (_, Ok(number)) => Ok(Self::Number(number.get())),
            (Ok(name), _) if name.contains(char::is_alphabetic) => Ok(Self::Name(name)),
            _ => Err(D::Error::custom("expected a number from 1 to 65535, or a port's name")),
        }
    }
}

impl std::fmt::Display for Discover {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.shown)
    }
}
