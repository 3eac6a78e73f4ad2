//! What came of a case.

use std::collections::BTreeMap;

use serde_json::Value;

use super::content::Content;
use super::stubs::Received;
use crate::config::ConfigError;
use crate::exchange::Attributes;
use crate::gateway::trails::RequestTrail;
use crate::sandbox::Usage;
use crate::telemetry::metrics::{Series, Totals};

pub(super) enum Outcome {
    /// The filter did not take its settings.
    Refused(ConfigError),
    Ran(Box<Run>),
}

pub(super) struct Run {
    pub(super) response: anyhow::Result<http::Response<Content>>,
    /// None if the request was so malformed that the gateway did not take it.
    pub(super) trail: Option<RequestTrail>,
    pub(super) forwarded: Option<Received>,
    pub(super) calls: Vec<Received>,
    /// What the request had to do for the case to mean anything, if it has not.
    pub(super) fell_short_of: Option<&'static str>,
    pub(super) attributes: Attributes,
    /// By store and key, those that the case asks about and that are there.
    pub(super) stored: BTreeMap<(String, String), Vec<u8>>,
    pub(super) log: Vec<Value>,
    pub(super) metrics: BTreeMap<Series, Totals>,
    pub(super) usage: Usage,
}
