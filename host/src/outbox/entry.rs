//! A kept request, as it is delivered and as operators see it.

use std::net::IpAddr;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};

use crate::exchange::RequestHead;

/// The stored request, with everything needed to send it.
pub(super) struct StoredRequest {
    pub(super) head: RequestHead,
    pub(super) body: Bytes,
    pub(super) client_ip: IpAddr,
    pub(super) routing_key: Option<String>,
    pub(super) affinity: Option<u64>,
}

/// An entry that is ready for a delivery attempt.
pub(super) struct Due {
    pub(super) position: i64,
    pub(super) id: String,
    pub(super) route: String,
    /// The tries that failed though the upstream was reachable.
    pub(super) failures: u32,
    /// Why the last try failed.
    pub(super) cause: Option<String>,
    pub(super) request: Result<StoredRequest, Unreadable>,
}

pub(super) enum Unreadable {
    Damaged,
    NoKey,
}

/// An entry as operators see it. The query, headers and body are left out, as they may hold
/// secrets.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "OutboxEntry")]
pub(crate) struct Entry {
    #[serde(skip)]
    pub(crate) position: i64,
    pub(crate) id: String,
    pub(crate) state: State,
    pub(crate) route: String,
    pub(crate) upstream: String,
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) bytes: i64,
    pub(crate) created: Millis,
    pub(crate) tries: u32,
    /// Null if it is dead.
    pub(crate) next_try: Option<Millis>,
    /// Why the last try failed.
    pub(crate) cause: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "OutboxState")]
pub(crate) enum State {
    Pending,
    Dead,
}

/// One upstream's entries.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "OutboxTotals")]
pub(crate) struct Totals {
    pub(crate) upstream: String,
    pub(crate) pending: i64,
    pub(crate) dead: i64,
    pub(crate) bytes: i64,
}

/// A filter on entries. Every field that is set must match.
#[derive(Clone, Default)]
pub(crate) struct Selection {
    pub(crate) id: Option<String>,
    pub(crate) state: Option<State>,
    pub(crate) upstream: Option<String>,
}

/// Milliseconds since 1970. Shown as RFC 3339, in whole seconds.
#[derive(Clone, Copy, JsonSchema)]
#[schemars(inline, with = "String", description = "", extend("format" = "date-time"))]
pub(crate) struct Millis(pub(super) i64);

impl Selection {
    pub(crate) fn one(id: &str) -> Self {
        Self { id: Some(id.into()), ..Self::default() }
    }

    pub(crate) fn dead(upstream: Option<String>) -> Self {
        Self { id: None, state: Some(State::Dead), upstream }
    }
}

impl State {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Dead => "dead",
        }
    }
}

impl Millis {
    pub(super) fn now() -> i64 {
        Timestamp::now().as_millisecond()
    }
}

impl std::fmt::Display for Millis {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Timestamp::from_second(self.0 / 1000).unwrap_or_default().fmt(f)
    }
}

impl Serialize for Millis {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Encodes the target on one line, then a `NAME:VALUE` line for each header. Nothing needs
/// escaping: no part can hold a line break, and a name cannot hold a colon.
pub(super) fn encode_head(RequestHead { target, headers, .. }: &RequestHead) -> Vec<u8> {
    let lines = headers
        .iter()
        .flat_map(|(name, value)| [name.as_ref(), &b":"[..], value.as_bytes(), b"\n"]);
    [target.as_str().as_bytes(), b"\n"].into_iter().chain(lines).flatten().copied().collect()
}

/// The target, and the lines of the headers.
pub(super) fn split_head(bytes: &[u8]) -> Option<(PathAndQuery, &[u8])> {
    let (target, headers) = bytes.split_at(memchr::memchr(b'\n', bytes)?);
    Some((target.try_into().ok()?, headers))
}

pub(super) fn decode_headers(bytes: &[u8]) -> Option<HeaderMap> {
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(memchr::memchr(b':', line)?);
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(&value[1..]).ok()?))
    };
    bytes.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()).map(header).collect()
}
