//! `[server]` and `[log]`: what holds for the whole process.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use http::HeaderName;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer};

use super::names::header_names;
use super::units::{GIB, KIB, MIB, count, size, time};
use super::{FilePath, Location, Time};

#[derive(Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Server {
    /// `None`: one per core.
    #[serde(deserialize_with = "workers")]
    pub(crate) workers: Option<usize>,
    pub(crate) watch: bool,
    /// Where compiled plugins are kept between runs.
    pub(crate) cache_dir: Option<FilePath>,
    pub(crate) data_dir: Option<FilePath>,
    #[serde(deserialize_with = "networks")]
    pub(crate) trusted_proxies: Vec<IpNet>,
    #[serde(deserialize_with = "header_names")]
    pub(crate) reserved_headers: Vec<HeaderName>,
    /// How long the gateway goes on taking connections after it has stopped being ready.
    #[serde(deserialize_with = "Time::or_zero")]
    pub(crate) drain_delay: Duration,
    #[serde(deserialize_with = "Time::or_zero")]
    pub(crate) drain_timeout: Duration,
    pub(crate) limits: ServerLimits,
    pub(crate) timeouts: ServerTimeouts,
}

impl Server {
    pub(super) fn data_dir_for(&self, file: &Location) -> PathBuf {
        self.data_dir.as_ref().map_or_else(|| file.folder().join("data"), |it| it.path.clone())
    }
}

impl Default for Server {
    fn default() -> Self {
        let reserved = ["x-consumer", "x-user-id", "x-user-email", "x-user-roles"];
        Self {
            workers: None,
            watch: true,
            cache_dir: None,
            data_dir: None,
            trusted_proxies: Vec::new(),
            reserved_headers: reserved.map(HeaderName::from_static).into(),
            drain_delay: Duration::ZERO,
            drain_timeout: Duration::from_secs(30),
            limits: ServerLimits::default(),
            timeouts: ServerTimeouts::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct ServerLimits {
    #[serde(deserialize_with = "size::<_, { 8 * KIB }, MIB>")]
    pub(crate) header_bytes: usize,
    #[serde(deserialize_with = "count::<_, 1, { ServerLimits::MOST_HEADERS }>")]
    pub(crate) headers: usize,
    /// The most is what `http::Uri` can hold.
    #[serde(deserialize_with = "size::<_, 1, { 64 * KIB - 2 }>")]
    pub(crate) target_bytes: usize,
    #[serde(deserialize_with = "count::<_, 1, 100_000_000>")]
    pub(crate) connections: usize,
    #[serde(deserialize_with = "count::<_, 1, 100_000>")]
    pub(crate) http2_streams: usize,
    /// The memory of all plugin instances together.
    #[serde(deserialize_with = "size::<_, MIB, { usize::MAX }>")]
    pub(crate) plugin_memory: usize,
    #[serde(deserialize_with = "count::<_, 1, 1_000_000_000>")]
    pub(crate) buckets: usize,
    /// The CPU time that may be waiting for a worker.
    #[serde(deserialize_with = "time")]
    pub(crate) backlog: Duration,
}

impl ServerLimits {
    /// Far below what a `HeaderMap` can hold, since adding to a full one panics.
    pub(crate) const MOST_HEADERS: usize = 1000;
}

impl Default for ServerLimits {
    fn default() -> Self {
        Self {
            header_bytes: 64 * KIB,
            headers: 100,
            target_bytes: 16 * KIB,
            connections: 50_000,
            http2_streams: 128,
            plugin_memory: 2 * GIB,
            buckets: 1_000_000,
            backlog: Duration::from_millis(250),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct ServerTimeouts {
    #[serde(deserialize_with = "time")]
    pub(crate) headers: Duration,
    #[serde(deserialize_with = "time")]
    pub(crate) idle: Duration,
    #[serde(deserialize_with = "time")]
    pub(crate) body: Duration,
}

impl Default for ServerTimeouts {
    fn default() -> Self {
        Self {
            headers: Duration::from_secs(15),
            idle: Duration::from_secs(75),
            body: Duration::from_secs(60),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Log {
    pub(crate) level: LogLevel,
    pub(crate) format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum LogLevel {
    Debug,
    #[default]
    Info,
    Warn,
    Error,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum LogFormat {
    /// Text on a terminal, JSON elsewhere.
    #[default]
    Auto,
    Json,
    Text,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Network(IpNet);

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network
            .map(|network| Self(network.trunc()))
            .map_err(|_| "expected an IP address, or a network such as \"10.0.0.0/8\"")
    }
}

fn workers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    count::<_, 1, 1024>(deserializer).map(Some)
}

fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    Ok(Vec::deserialize(deserializer)?.into_iter().map(|Network(network)| network).collect())
}
