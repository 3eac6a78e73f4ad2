//! `[redis]`: the servers through which several gateways share their state.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::schema::schema_from;
use super::units::NonZeroDuration;
use super::{Certificate, FilePath, Located, Secret, deref_to_table};

const MAX_PEM_BYTES: usize = 16 << 20;

/// In a test: `config::read::<Redis>("url = 'redis://…'", path)`.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "RedisTable")]
pub(crate) struct Redis {
    pub(crate) topology: Topology,
    /// The one server, or the first of a list. May hold a password: `url.expose()` is the text,
    /// `url.location()` makes errors.
    pub(crate) url: Secret,
    /// The rest of the sentinels, or of the cluster's nodes.
    pub(crate) other_urls: Vec<Secret>,
    pub(crate) account: Account,
    /// A hash of what the TLS files hold, so that a renewed certificate is a changed setting.
    tls_content: u64,
    table: RedisTable,
}
deref_to_table!(Redis, RedisTable);
schema_from!(Redis, RedisTable::json_schema);

#[derive(Clone, PartialEq)]
pub(crate) enum Topology {
    Single,
    Sentinel { master: String, account: Account },
    Cluster,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Account {
    pub(crate) username: Option<Secret>,
    pub(crate) password: Option<Secret>,
}

/// What a bucket answers when Redis does not.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum OnFailure {
    #[default]
    Local,
    Deny,
    Allow,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RedisTable {
    /// Such as `redis://127.0.0.1:6379`, or `rediss://` for TLS. Give this, `sentinel` or
    /// `cluster`.
    url: Option<Url>,
    /// Finds the server through Redis Sentinel.
    sentinel: Option<SentinelTable>,
    /// A Redis Cluster.
    cluster: Option<ClusterTable>,
    /// The user on the data servers.
    username: Option<Secret>,
    /// The password of the data servers.
    password: Option<Secret>,
    /// The database's number. Default: 0.
    pub(crate) database: Option<Located<u32>>,
    /// For `rediss://` URLs.
    #[serde(default, deserialize_with = "tls")]
    pub(crate) tls: Option<Located<Tls>>,
    /// Time for a call, connecting included. Default: 250ms.
    #[serde(default = "default_timeout", with = "NonZeroDuration")]
    pub(crate) timeout: Duration,
    /// The start of every key. Default: gatewright.
    #[serde(default = "default_prefix")]
    pub(crate) prefix: String,
    /// What rate limits do while Redis is unreachable. Default: local, which counts on each
    /// gateway.
    #[serde(default)]
    pub(crate) on_failure: OnFailure,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
struct SentinelTable {
    /// The name that the sentinels know the server by. Required.
    master: String,
    /// The sentinels. Required.
    urls: Vec<Url>,
    /// The user on the sentinels.
    username: Option<Secret>,
    /// The password of the sentinels.
    password: Option<Secret>,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
struct ClusterTable {
    /// Nodes from which the others are learnt. Required.
    urls: Vec<Url>,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Tls {
    /// PEM file of the authorities to trust. Default: the system's.
    pub(crate) ca: Option<FilePath>,
    /// PEM file of the gateway's client certificate.
    pub(crate) cert: Option<FilePath>,
    /// PEM file of that certificate's private key.
    key: Option<FilePath>,
    /// The name to expect in the server's certificate. Default: the URL's host.
    pub(crate) server_name: Option<Located<String>>,
}

#[derive(Clone, PartialEq)]
struct Url(Secret);
schema_from!(Url, String::json_schema);

impl Tls {
    /// What the gateway presents to Redis.
    pub(crate) fn certificate(&self) -> Option<Certificate> {
        Some(Certificate { cert: self.cert.clone()?, key: self.key.clone()? })
    }

    fn files(&self) -> impl Iterator<Item = &FilePath> {
        [&self.ca, &self.cert, &self.key].into_iter().flatten()
    }

    /// A file that cannot be read is reported by whoever needs it.
    fn content(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for file in self.files() {
            file.read(MAX_PEM_BYTES).ok().hash(&mut hasher);
        }
        hasher.finish()
    }
}

impl Redis {
    pub(crate) fn waiting_at_least(mut self, timeout: Duration) -> Self {
        self.table.timeout = self.timeout.max(timeout);
        self
    }
}

impl TryFrom<RedisTable> for Redis {
    type Error = &'static str;

    fn try_from(mut table: RedisTable) -> Result<Self, Self::Error> {
        let (topology, urls) = match (table.url.take(), table.sentinel.take(), table.cluster.take())
        {
            (Some(url), None, None) => (Topology::Single, vec![url]),
            (None, Some(SentinelTable { master, urls, username, password }), None) => {
                if master.trim().is_empty() {
                    return Err(
                        "sentinel.master is empty; give the name that the sentinels monitor",
                    );
                }
                (Topology::Sentinel { master, account: Account { username, password } }, urls)
            }
            (None, None, Some(ClusterTable { urls })) => (Topology::Cluster, urls),
            _ => return Err("give exactly one of url, sentinel and cluster"),
        };
        let mut urls = urls.into_iter().map(|Url(url)| url);
        Ok(Self {
            topology,
            url: urls.next().ok_or("urls is empty; list at least one server")?,
            other_urls: urls.collect(),
            account: Account { username: table.username.take(), password: table.password.take() },
            tls_content: table.tls.as_ref().map_or(0, |tls| tls.content()),
            table,
        })
    }
}

fn tls<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Located<Tls>>, D::Error> {
    let tls = Located::<Tls>::deserialize(deserializer)?;
    if tls.cert.is_some() != tls.key.is_some() {
        return Err(D::Error::custom("cert and key go together; give both or neither"));
    }
    Ok(Some(tls))
}

impl<'de> Deserialize<'de> for Url {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let url = Secret::deserialize(deserializer)?;
        match url.expose().split_once("://") {
            Some(("redis" | "rediss" | "valkey" | "valkeys" | "unix" | "redis+unix", _)) => {
                Ok(Self(url))
            }
            _ => Err(D::Error::custom("expected a URL such as \"redis://127.0.0.1:6379\"")),
        }
    }
}

fn default_timeout() -> Duration {
    Duration::from_millis(250)
}

fn default_prefix() -> String {
    "gatewright".to_owned()
}
