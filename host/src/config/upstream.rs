//! `[upstreams.NAME]` and `[defaults.upstream]`: the services behind the gateway.

use std::collections::HashMap;

use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Deserializer};

use super::balancing::{Balance, Ejection, HashOn, HealthCheck};
use super::broker::Publishing;
use super::credentials::Credentials;
use super::deserializer::non_empty;
use super::discovery::Discover;
use super::endpoint::{self, WeightedEndpoint};
use super::errors::MAX_LISTED;
use super::names::{Name, Named};
use super::node::Node;
use super::policy::{Breaker, Policy, Retry, TableOrFalse, Timeouts};
use super::schema::Either;
use super::units::Count;
use super::{
    Certificate, ConfigError, Endpoint, Errors, FilePath, Located, Location, Settings, unknown_name,
};

/// The keys that have no default. Default credentials would go to every service that registers.
const OWN_KEYS: [&str; 4] = ["endpoints", "discover", "rabbitmq", "credentials"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Protocol {
    #[default]
    Auto,
    Http1,
    Http2,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Upstream {
    /// The table's name, or the URL that a route gave.
    #[serde(skip)]
    pub(crate) name: Located<String>,
    /// URLs such as `http://10.0.0.5:8081`.
    #[schemars(with = "Vec<Either<String, WeightedEndpoint>>")]
    #[serde(deserialize_with = "endpoint::list")]
    pub(crate) endpoints: Vec<WeightedEndpoint>,
    /// Takes the endpoints from a registry or from DNS.
    pub(crate) discover: Option<Located<Discover>>,
    /// Publishes each request to an exchange, in place of endpoints.
    pub(crate) rabbitmq: Option<Box<Publishing>>,
    /// A token or a secret header for every call.
    pub(crate) credentials: Option<Located<Credentials>>,
    /// How an endpoint is chosen. Default: round-robin.
    pub(crate) balance: Balance,
    /// With `hash`, the key: the first present of header:NAME, cookie:NAME, attribute:NAME, ip,
    /// consumer, subject and caller.
    #[serde(deserialize_with = "hash_on")]
    pub(crate) hash_on: Vec<HashOn>,
    /// Asks each endpoint whether it is well. Default: false.
    #[serde(with = "TableOrFalse::<HealthCheck>")]
    pub(crate) health_check: Option<HealthCheck>,
    /// Leaves out an endpoint that keeps failing. It is on unless it is false.
    #[serde(with = "TableOrFalse::<Ejection>")]
    pub(crate) ejection: Option<Ejection>,
    /// Requests in flight; one more gets 503. Default: no cap.
    #[serde(with = "Count::<1, 100_000_000>")]
    pub(crate) max_requests: Option<usize>,
    /// The HTTP version to speak. Default: auto.
    pub(crate) protocol: Protocol,
    /// Whether the service minds letter case and a trailing slash, and splits a path only at /.
    /// Default: false.
    pub(crate) exact_paths: bool,
    /// For https endpoints.
    pub(crate) tls: UpstreamTls,
    /// How long the gateway waits for the upstream.
    pub(crate) timeouts: Timeouts,
    /// When a request is sent again.
    #[serde(with = "TableOrFalse::<Retry>")]
    pub(crate) retry: Option<Retry>,
    /// Stops calling an upstream that fails too often.
    #[serde(with = "TableOrFalse::<Breaker>")]
    pub(crate) breaker: Option<Breaker>,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct UpstreamTls {
    /// PEM file of the authorities to trust. Default: the system's.
    pub(crate) ca: Option<FilePath>,
    /// PEM file of the gateway's client certificate.
    pub(crate) cert: Option<FilePath>,
    /// PEM file of that certificate's private key.
    pub(crate) key: Option<FilePath>,
    /// The name to expect in the server's certificate, or "{host}" for the Host that is sent.
    /// Default: the URL's host.
    pub(crate) server_name: Option<Located<String>>,
    /// With false, any certificate is accepted. Default: true.
    pub(crate) verify: bool,
}

/// Turns an upstream's schema into that of `[defaults.upstream]`.
pub(super) fn without_own_keys(schema: &mut Schema) {
    if let Some(keys) = schema.get_mut("properties").and_then(|it| it.as_object_mut()) {
        keys.retain(|key, _| !OWN_KEYS.contains(&key.as_str()));
    }
}

/// The declared upstreams, and those that routes add by giving a URL.
pub(super) struct Upstreams {
    defaults: Node,
    /// Each one's place in `list`, and its table with the defaults filled in.
    tables: HashMap<String, (usize, Node)>,
    pub(super) list: Vec<Upstream>,
    /// The defaults, as an upstream that has neither a name nor endpoints yet.
    pub(super) unnamed: Upstream,
    /// How often an upstream that is not defined has been required.
    misses: usize,
}

impl Upstreams {
    pub(super) fn check(
        tables: Named<Node>,
        defaults: Option<Node>,
        file: &Location,
        errors: &mut Errors,
    ) -> Result<Self, ConfigError> {
        let written = defaults.and_then(|it| errors.check_part("defaults", "", Self::new(it)));
        let no_defaults = || Self::new(Settings::made_at(file, &serde_json::json!({})).0);
        let mut upstreams = written.map_or_else(no_defaults, Ok)?;
        for (Name(name), own) in tables.0 {
            let table = own.over(&upstreams.defaults);
            let checked = Upstream::check(name.clone(), &table).and_then(|upstream| {
                upstream.check_declared(&own, errors).map(|()| (upstream, table))
            });
            // One without endpoints takes the place of a bad one, so that its routes are checked.
            let (upstream, table) = errors.check(checked).unwrap_or_else(|| {
                (Upstream { name, ..upstreams.unnamed.clone() }, upstreams.defaults.clone())
            });
            upstreams.add(upstream, table);
        }
        Ok(upstreams)
    }

    fn new(defaults: Node) -> Result<Self, ConfigError> {
        for key in OWN_KEYS {
            if let Some(entry) = defaults.get(key) {
                let error = entry.value.location.error(format!("{key} cannot have a default"));
                return Err(error.with_fix("move the key to an [upstreams.NAME] table"));
            }
        }
        let unnamed = Upstream::check(defaults.locate(String::new()), &defaults)?;
        Ok(Self { defaults, tables: HashMap::new(), list: Vec::new(), unnamed, misses: 0 })
    }

    /// Makes sure that the list has an upstream called `name`, which may be a URL.
    pub(super) fn require(&mut self, name: &Located<String>) -> Result<(), ConfigError> {
        if self.tables.contains_key(name.as_str()) {
            return Ok(());
        }
        if !name.contains([':', '/']) {
            // A suggestion costs a comparison with every name, so unlisted errors get none.
            self.misses += 1;
            let known = if self.misses <= MAX_LISTED { &self.list[..] } else { &[] };
            let known = known.iter().map(|upstream| upstream.name.as_str());
            return Err(unknown_name("upstream", name, known));
        }
        let upstream = self.unnamed.clone().at_url(name.clone());
        let upstream =
            upstream.map_err(|cause| name.location.error(format!("upstream: {cause}")))?;
        self.add(upstream, self.defaults.clone());
        Ok(())
    }

    /// The `rabbitmq` of an upstream that was required.
    pub(super) fn publishing(&self, name: &str) -> Option<&Publishing> {
        self.list.get(self.tables.get(name)?.0)?.rabbitmq.as_deref()
    }

    /// The policy of an upstream that was required, with a route's keys in place of its own.
    pub(super) fn overridden(&self, name: &str, route: &Node) -> Result<Policy, ConfigError> {
        let table = self.tables.get(name).map_or(&self.defaults, |(_, table)| table);
        let keys = route.over(table).with_keys(|key| Policy::KEYS.contains(&key));
        keys.read().map(|upstream: Upstream| upstream.policy())
    }

    fn add(&mut self, upstream: Upstream, table: Node) {
        self.tables.insert(upstream.name.value.clone(), (self.list.len(), table));
        self.list.push(upstream);
    }
}

impl Upstream {
    fn check(name: Located<String>, node: &Node) -> Result<Self, ConfigError> {
        let upstream = Self { name, ..node.read()? };
        upstream.tls.check()?;
        Ok(upstream)
    }

    pub(crate) fn policy(&self) -> Policy {
        Policy { timeouts: self.timeouts, retry: self.retry.clone(), breaker: self.breaker.clone() }
    }

    /// These settings, for the one endpoint that `url` is.
    pub(crate) fn at_url(self, url: Located<String>) -> Result<Self, String> {
        let endpoint = Endpoint::try_from(url.value.clone()).map_err(|cause| cause.to_string())?;
        Ok(Self { name: url, endpoints: vec![WeightedEndpoint::plain(endpoint)], ..self })
    }

    /// `own` is its table without the defaults.
    fn check_declared(&self, own: &Node, errors: &Errors) -> Result<(), ConfigError> {
        if self.rabbitmq.is_some() {
            let allowed = ["rabbitmq", "timeouts", "breaker", "max-requests", "tls"];
            let Some(entry) = own.entries().iter().find(|it| !allowed.contains(&it.name())) else {
                return Ok(());
            };
            let cause = format!("{} has no effect on an upstream with rabbitmq", entry.name());
            return Err(entry.key.location.error(cause).with_fix("remove one of the two"));
        }
        let (cause, fix) = match &self.discover {
            None if self.endpoints.is_empty() => {
                ("has no endpoints", "add endpoints = [\"http://HOST:PORT\"], or discover")
            }
            None if self.endpoints.iter().all(|listed| listed.weight == 0) => {
                ("has no endpoint with a weight above zero", "raise one weight")
            }
            Some(_) if own.get("endpoints").is_some() => {
                ("has both endpoints and discover", "keep one of them")
            }
            // The defaults that are left out may have set `balance`.
            _ if errors.may_lack("defaults") => return Ok(()),
            _ if own.get("hash-on").is_some() && self.balance != Balance::Hash => {
                ("has hash-on, and is not balanced by hash", "add balance = \"hash\"")
            }
            _ => return Ok(()),
        };
        Err(self.name.location.error(format!("upstream {:?} {cause}", *self.name)).with_fix(fix))
    }
}

impl Default for Upstream {
    fn default() -> Self {
        Self {
            name: Located { value: String::new(), location: Location::unset() },
            endpoints: Vec::new(),
            discover: None,
            rabbitmq: None,
            credentials: None,
            balance: Balance::default(),
            hash_on: vec![HashOn::Ip],
            health_check: None,
            ejection: Some(Ejection::default()),
            max_requests: None,
            protocol: Protocol::default(),
            exact_paths: false,
            tls: UpstreamTls::default(),
            timeouts: Timeouts::default(),
            retry: Some(Retry::default()),
            breaker: None,
        }
    }
}

impl Default for UpstreamTls {
    fn default() -> Self {
        Self { ca: None, cert: None, key: None, server_name: None, verify: true }
    }
}

fn hash_on<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<HashOn>, D::Error> {
    const EMPTY: &str = "the list is empty; say what to hash, or remove the key to hash the IP";
    non_empty(Vec::deserialize(deserializer)?, EMPTY)
}

impl UpstreamTls {
    /// As `server-name`, it stands for the `Host` of each request.
    pub(crate) const HOST: &str = "{host}";

    /// What the gateway presents to the upstream.
    pub(crate) fn certificate(&self) -> Option<Certificate> {
        Some(Certificate { cert: self.cert.clone()?, key: self.key.clone()? })
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &FilePath> {
        [&self.ca, &self.cert, &self.key].into_iter().flatten()
    }

    fn check(&self) -> Result<(), ConfigError> {
        if let Some(half) = self.cert.as_ref().xor(self.key.as_ref()) {
            let error = half.location.error("a client certificate needs both cert and key");
            return Err(error.with_fix("set both, or neither"));
        }
        if let Some(name) = self.server_name.as_ref().filter(|name| name.value != Self::HOST)
            && rustls::pki_types::ServerName::try_from(name.as_str()).is_err()
        {
            let fix = "write the name in the upstream's certificate, without a port, or \"{host}\"";
            let error = name.location.error("server-name is not a host name or an IP address");
            return Err(error.with_fix(fix));
        }
        Ok(())
    }
}
