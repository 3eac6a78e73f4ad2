//! `[server]` and `[log]`: what holds for the whole process.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use gatewright_rules::reserved::Reserved;
use http::HeaderName;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::deserializer::list_of;
use super::names::HeaderNames;
use super::units::{AnyDuration, ByteSize, Count, GIB, KIB, MIB, NonZeroDuration};
use super::{FilePath, Location};
use crate::telemetry::Level;

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Server {
    /// Threads that serve requests. Default: one per core.
    #[serde(with = "Count::<1, 1024>")]
    pub(crate) workers: Option<usize>,
    /// Reload when a file changes. Default: true.
    pub(crate) watch: bool,
    /// The folder for compiled plugins. Default: `gatewright` in the user's cache folder.
    pub(crate) cache_dir: Option<FilePath>,
    /// Name the plugins' functions for `perf`, in /tmp/perf-PID.map. Default: false.
    pub(crate) perf_map: bool,
    /// The folder for what outlives the process, such as API keys. Default: `data`.
    pub(crate) data_dir: Option<FilePath>,
    /// Addresses and networks whose forwarding headers are believed. Default: none.
    #[serde(deserialize_with = "networks")]
    #[schemars(with = "Vec<String>")]
    pub(crate) trusted_proxies: Vec<IpNet>,
    /// Removed from clients' requests. Default: X-Consumer, X-User-Id, X-User-Email and
    /// X-User-Roles.
    #[serde(with = "HeaderNames")]
    pub(crate) reserved_headers: Vec<HeaderName>,
    /// How long the gateway serves on, not ready, once it is told to stop. Default: 0s.
    #[serde(with = "AnyDuration")]
    pub(crate) drain_delay: Duration,
    /// How long requests in flight may take after that. Default: 30s.
    #[serde(with = "AnyDuration")]
    pub(crate) drain_timeout: Duration,
    /// Bounds on what clients and plugins may take.
    pub(crate) limits: ServerLimits,
    /// How long the gateway waits for clients.
    pub(crate) timeouts: ServerTimeouts,
}

impl Server {
    /// Whether the address is that of a trusted proxy.
    pub(crate) fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address.to_canonical()))
    }

    pub(super) fn data_dir_for(&self, file: &Location) -> PathBuf {
        self.data_dir.as_ref().map_or_else(|| file.folder().join("data"), |it| it.path.clone())
    }
}

impl Default for Server {
    fn default() -> Self {
        Self {
            workers: None,
            watch: true,
            perf_map: false,
            cache_dir: None,
            data_dir: None,
            trusted_proxies: Vec::new(),
            reserved_headers: Reserved::USUAL.map(HeaderName::from_static).into(),
            drain_delay: Duration::ZERO,
            drain_timeout: Duration::from_secs(30),
            limits: ServerLimits::default(),
            timeouts: ServerTimeouts::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct ServerLimits {
    /// A request's headers together. Default: 64KiB.
    #[serde(with = "ByteSize::<{ 8 * KIB }, MIB>")]
    pub(crate) header_bytes: usize,
    /// Headers in a request. Default: 100.
    #[serde(with = "Count::<1, { ServerLimits::MOST_HEADERS }>")]
    pub(crate) headers: usize,
    // The most is what `http::Uri` can hold.
    /// A request's path and query. Default: 16KiB.
    #[serde(with = "ByteSize::<1, { 64 * KIB - 2 }>")]
    pub(crate) target_bytes: usize,
    /// Client connections at once. Default: 50000.
    #[serde(with = "Count::<1, 100_000_000>")]
    pub(crate) connections: usize,
    /// Streams at once on an HTTP/2 connection. Default: 128.
    #[serde(with = "Count::<1, 100_000>")]
    pub(crate) http2_streams: usize,
    /// Memory of all plugin instances together. Default: 2GiB.
    #[serde(with = "ByteSize::<MIB, { usize::MAX }>")]
    pub(crate) plugin_memory: usize,
    /// Memory of all the bodies that are buffered or on their way through. Default: 256MiB.
    #[serde(with = "ByteSize::<MIB, { usize::MAX }>")]
    pub(crate) buffered_bodies: usize,
    /// Rate-limit buckets kept in memory. Default: 1000000.
    #[serde(with = "Count::<1, 1_000_000_000>")]
    pub(crate) buckets: usize,
    /// The CPU time that may be waiting for a worker before it refuses new requests. Default:
    /// 250ms.
    #[serde(with = "NonZeroDuration")]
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
            buffered_bodies: 256 * MIB,
            buckets: 1_000_000,
            backlog: Duration::from_millis(250),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct ServerTimeouts {
    /// Time for a client to send a request's headers. Default: 15s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) headers: Duration,
    /// Time that a connection may stay open between requests. Default: 75s.
    #[serde(with = "NonZeroDuration")]
    pub(crate) idle: Duration,
    /// Time that a body may stall. Default: 60s.
    #[serde(with = "NonZeroDuration")]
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

#[derive(Clone, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Log {
    /// The least that is logged, apart from access lines. Default: info.
    pub(crate) level: Level,
    /// Default: auto, which is text on a terminal and JSON lines elsewhere.
    pub(crate) format: LogFormat,
    /// A file for the access lines, in place of stdout. It may be rotated without a signal.
    pub(crate) access_file: Option<FilePath>,
    /// Default: fields.
    pub(crate) access_format: AccessFormat,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum AccessFormat {
    /// Named fields, as the other lines have. In a file they are always JSON.
    #[default]
    Fields,
    /// That of Apache and nginx.
    Combined,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum LogFormat {
    /// Text on a terminal, JSON elsewhere.
    #[default]
    Auto,
    Json,
    Text,
}

fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    const EXPECTED: &str = "expected an IP address, or a network such as \"10.0.0.0/8\"";
    list_of(deserializer, |text| {
        let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(|network| network.trunc()).or(Err(EXPECTED))
    })
}
