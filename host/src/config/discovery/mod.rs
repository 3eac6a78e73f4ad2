//! `[discovery]`, and an upstream's `discover`: where endpoints are looked up.

mod discover;
mod dns;
mod eureka;
mod routes;
mod url;

use schemars::JsonSchema;
use serde::Deserialize;

pub(crate) use self::discover::{ConsulService, Discover, EndpointSource, KubernetesService, Port};
pub(crate) use self::dns::{Dns, Family};
pub(crate) use self::eureka::{Eureka, Registration};
use self::routes::Routes;
pub(super) use self::routes::keep_behind_guards;
pub(crate) use self::url::RegistryUrl;
use super::{ConfigError, Endpoint, FilePath, Located, Secret};

/// The `[discovery]` table.
#[derive(Clone, PartialEq, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Registries {
    /// Eureka servers.
    pub(crate) eureka: Option<Eureka>,
    /// A Consul agent.
    pub(crate) consul: Consul,
    /// A Kubernetes API server.
    pub(crate) kubernetes: Kubernetes,
    /// How names are resolved.
    pub(crate) dns: Dns,
}

#[derive(Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Consul {
    /// The agent. Default: `http://127.0.0.1:8500`.
    pub(crate) url: Option<RegistryUrl>,
    /// An ACL token with service:read and node:read.
    pub(crate) token: Option<Secret>,
    /// Default: the agent's.
    pub(crate) datacenter: Option<Word>,
    /// PEM file of the authorities to trust. Default: the system's.
    pub(crate) ca: Option<FilePath>,
}

#[derive(Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Kubernetes {
    /// The API server. Default: that of the pod's cluster.
    pub(crate) url: Option<RegistryUrl>,
    /// Read for each call. Default without `url`: the pod's.
    pub(crate) token_file: Option<FilePath>,
    /// Default: the pod's, or with `url`, `default`.
    pub(crate) namespace: Option<Word>,
    /// PEM file of the authorities to trust. Default: the pod's, or with `url`, the system's.
    pub(crate) ca: Option<FilePath>,
}

/// A name that means only itself in a path, a label selector and a path pattern.
#[derive(Clone, PartialEq, Eq, Hash, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub(crate) struct Word(String);

impl TryFrom<String> for Word {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_word = (1..=254).contains(&text.len())
            && !text.starts_with('.')
            && text.chars().all(super::names::is_name_char);
        is_word
            .then_some(Self(text))
            .ok_or("expected a name of letters, digits, \"-\", \"_\" and \".\"")
    }
}

impl std::ops::Deref for Word {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// Where `host` is reached, unless it is neither a name nor an IP address.
pub(crate) fn endpoint(tls: bool, host: &str, port: u16) -> Option<Endpoint> {
    let scheme = if tls { "https" } else { "http" };
    let host = match host.trim_matches(['[', ']']).parse::<std::net::Ipv6Addr>() {
        Ok(address) => format!("[{address}]"),
        Err(_) => Word::try_from(host.to_owned()).ok()?.0,
    };
    let is_usual = port == if tls { 443 } else { 80 };
    let port = if is_usual { String::new() } else { format!(":{port}") };
    Endpoint::try_from(format!("{scheme}://{host}{port}")).ok()
}

impl Registries {
    pub(super) fn check(self) -> Result<Self, ConfigError> {
        if let Some(token) = &self.consul.token
            && http::HeaderValue::from_str(token.expose()).is_err()
        {
            return Err(token.location().error("token holds a line break or a control character"));
        }
        self.eureka.iter().try_for_each(Eureka::check)?;
        Ok(self)
    }

    /// Fails unless the registry that `discover` names can be used.
    pub(super) fn check_use(&self, discover: &Located<Discover>) -> Result<(), ConfigError> {
        if matches!(discover.source, EndpointSource::Eureka(_)) && self.eureka.is_none() {
            let error = discover.location.error("there is no Eureka server to ask");
            return Err(
                error.with_fix("add [discovery.eureka] with urls = [\"http://HOST:8761/eureka/\"]")
            );
        }
        Ok(())
    }

    /// Present if each registered service is to have a route.
    pub(crate) fn service_routes(&self) -> Option<&Routes> {
        self.eureka.as_ref()?.routes.as_deref()
    }
}
