//! What is kept of a key. Its JSON is a stored format: in SQLite, in Redis and in exports.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::entry::Entry;
use crate::runtime::hash::Hash;
use crate::state::StateError;

/// Unknown fields are refused: one added by a later release may be a restriction that must not be
/// ignored.
#[derive(Clone, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "ExportedKey", description = "A key as it is stored.")]
pub(crate) struct Record {
    pub(crate) name: String,
    #[schemars(with = "String")]
    pub(super) sha256: Hash,
    pub(super) created: Moment,
    pub(super) enabled: bool,
    pub(super) approved: bool,
    pub(super) revoked: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) expires: Option<Moment>,
    /// Absent for all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) services: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rate: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) burst: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) plan: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) metadata: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) previous: Vec<Previous>,
}

/// A key as operators see it. Hashes are left out, since a weak imported key could be guessed from
/// its hash.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Key")]
pub(crate) struct KeyOverview {
    name: String,
    #[schemars(extend("enum" = ["active", "pending", "disabled", "expired", "revoked"]))]
    status: &'static str,
    enabled: bool,
    approved: bool,
    revoked: bool,
    created: Moment,
    expires: Option<Moment>,
    /// Until when a key that was rotated away still passes.
    overlap_ends: Option<Moment>,
    /// Null for all.
    services: Option<Vec<String>>,
    rate: Option<String>,
    burst: Option<u64>,
    plan: Option<String>,
    metadata: BTreeMap<String, String>,
}

/// A key that was rotated away, and the end of its overlap.
#[derive(Clone, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "PreviousKey")]
pub(super) struct Previous {
    #[schemars(with = "String")]
    pub(super) sha256: Hash,
    pub(super) expires: Moment,
}

/// A time, written as RFC 3339 in UTC.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(inline, extend("format" = "date-time"))]
pub(crate) struct Moment(pub(super) Timestamp);

impl Record {
    pub(super) fn new(name: String, sha256: Hash) -> Self {
        Self {
            name,
            sha256,
            created: Moment::now(),
            enabled: true,
            approved: true,
            revoked: false,
            expires: None,
            services: None,
            rate: None,
            burst: None,
            plan: None,
            metadata: BTreeMap::new(),
            previous: Vec::new(),
        }
    }

    pub(super) fn decode(json: &str) -> Result<Self, StateError> {
        serde_json::from_str(json).map_err(|cause| {
            StateError::Unavailable(format!(
                "a stored key is damaged, or was written by a later release: {cause}"
            ))
        })
    }

    /// As it is stored and exported.
    pub(crate) fn encode(&self) -> String {
        to_json(self)
    }

    pub(super) fn hashes(&self) -> impl Iterator<Item = Hash> {
        self.previous.iter().map(|it| it.sha256).chain([self.sha256])
    }

    pub(crate) fn status(&self, now: Moment) -> &'static str {
        match self {
            Self { revoked: true, .. } => "revoked",
            Self { expires: Some(end), .. } if *end <= now => "expired",
            Self { enabled: false, .. } => "disabled",
            Self { approved: false, .. } => "pending",
            _ => "active",
        }
    }

    /// Until when a key that was rotated away still passes.
    pub(crate) fn overlap(&self, now: Moment) -> Option<Moment> {
        self.previous.iter().map(|it| it.expires).max().filter(|end| *end > now)
    }

    pub(crate) fn overview(&self) -> KeyOverview {
        let now = Moment::now();
        KeyOverview {
            name: self.name.clone(),
            status: self.status(now),
            enabled: self.enabled,
            approved: self.approved,
            revoked: self.revoked,
            created: self.created,
            expires: self.expires,
            overlap_ends: self.overlap(now),
            services: self.services.clone(),
            rate: self.rate.clone(),
            burst: self.burst,
            plan: self.plan.clone(),
            metadata: self.metadata.clone(),
        }
    }

    /// What plugins read for one of its hashes.
    pub(super) fn into_entry(self, hash: Hash, now: Moment) -> Entry {
        let overlap = self.previous.iter().find(|it| it.sha256 == hash).map(|it| it.expires);
        let passes = hash == self.sha256 || overlap.is_some_and(|end| end > now);
        Entry {
            status: if passes { self.status(now) } else { "replaced" },
            until: self.expires.into_iter().chain(overlap).filter(|end| *end > now).min(),
            hash,
            name: self.name,
            services: self.services,
            rate: self.rate,
            burst: self.burst,
            plan: self.plan,
            metadata: self.metadata,
        }
    }
}

/// Serializing these types cannot fail.
pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

impl Moment {
    /// In whole seconds, so that what is stored is what is shown.
    pub(crate) fn now() -> Self {
        let now = Timestamp::now();
        Self(Timestamp::from_second(now.as_second()).unwrap_or(now))
    }

    pub(super) fn after(self, time: Duration) -> Self {
        let seconds = Duration::from_secs(time.as_secs() + u64::from(time.subsec_nanos() > 0));
        Self(self.0.checked_add(seconds).unwrap_or(Timestamp::MAX))
    }
}

impl TryFrom<String> for Moment {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self).map_err(|_| "expected a time such as 2030-01-31T12:00:00Z")
    }
}

impl From<Moment> for String {
    fn from(moment: Moment) -> Self {
        moment.to_string()
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
