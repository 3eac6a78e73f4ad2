//! `[redis]`: the servers through which several gateways share their state.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::units::time;
use super::{Certificate, FilePath, Located, Secret, debug_as_place};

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
    pub(crate) database: Option<Located<u32>>,
    pub(crate) tls: Option<Located<Tls>>,
    pub(crate) timeout: Duration,
    /// What every key starts with.
    pub(crate) prefix: String,
    pub(crate) on_failure: OnFailure,
    /// A hash of what the TLS files hold, so that a renewed certificate is a changed setting.
    tls_content: u64,
}
debug_as_place!(Redis, url.location());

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

#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "TlsTable")]
pub(crate) struct Tls {
    pub(crate) ca: Option<FilePath>,
    /// What the gateway presents to Redis.
    pub(crate) certificate: Option<Certificate>,
    pub(crate) server_name: Option<Located<String>>,
}

/// What a bucket answers when Redis does not.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum OnFailure {
    #[default]
    Local,
    Deny,
    Allow,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct RedisTable {
    url: Option<Url>,
    sentinel: Option<SentinelTable>,
    cluster: Option<ClusterTable>,
    username: Option<Secret>,
    password: Option<Secret>,
    database: Option<Located<u32>>,
    tls: Option<Located<Tls>>,
    #[serde(default = "default_timeout", deserialize_with = "time")]
    timeout: Duration,
    #[serde(default = "default_prefix")]
    prefix: String,
    #[serde(default)]
    on_failure: OnFailure,
}

#[derive(Deserialize)]
struct SentinelTable {
    master: String,
    urls: Vec<Url>,
    username: Option<Secret>,
    password: Option<Secret>,
}

#[derive(Deserialize)]
struct ClusterTable {
    urls: Vec<Url>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct TlsTable {
    ca: Option<FilePath>,
    cert: Option<FilePath>,
    key: Option<FilePath>,
    server_name: Option<Located<String>>,
}

struct Url(Secret);

impl Redis {
    pub(crate) fn files(&self) -> impl Iterator<Item = &FilePath> {
        self.tls.iter().flat_map(|tls| tls.files())
    }
}

impl Tls {
    fn files(&self) -> impl Iterator<Item = &FilePath> {
        let own = self.certificate.iter().flat_map(|own| [&own.cert, &own.key]);
        self.ca.iter().chain(own)
    }

    /// A file that cannot be read is reported by whoever needs it.
    fn content(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for file in self.files() {
            file.read(MAX_PEM_BYTES, &mut Vec::new()).ok().hash(&mut hasher);
        }
        hasher.finish()
    }
}

impl TryFrom<RedisTable> for Redis {
    type Error = &'static str;

    fn try_from(table: RedisTable) -> Result<Self, Self::Error> {
        let (topology, urls) = match (table.url, table.sentinel, table.cluster) {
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
            account: Account { username: table.username, password: table.password },
            database: table.database,
            tls_content: table.tls.as_ref().map_or(0, |tls| tls.content()),
            tls: table.tls,
            timeout: table.timeout,
            prefix: table.prefix,
            on_failure: table.on_failure,
        })
    }
}

impl TryFrom<TlsTable> for Tls {
    type Error = &'static str;

    fn try_from(table: TlsTable) -> Result<Self, Self::Error> {
        let certificate = match (table.cert, table.key) {
            (Some(cert), Some(key)) => Some(Certificate { cert, key }),
            (None, None) => None,
            _ => return Err("cert and key go together; give both or neither"),
        };
        Ok(Self { ca: table.ca, certificate, server_name: table.server_name })
    }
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
