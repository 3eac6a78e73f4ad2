//! The filters' latest failures, for the admin API.

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;

use super::Profile;
use super::fault::Fault;
use super::host::Phase;
use crate::exchange::Facts;
use crate::runtime::fair_share::{ClientId, Latest};
use crate::telemetry::metrics::Cause;

const MAX_KEPT: usize = 100;
const MAX_MESSAGE_BYTES: usize = 512;

/// One plugin cannot push out another's.
pub(crate) struct Failures(Mutex<Latest<Incident>>);

impl Default for Failures {
    fn default() -> Self {
        Self(Mutex::new(Latest::new(MAX_KEPT)))
    }
}

#[derive(Clone, Serialize, JsonSchema)]
#[schemars(rename = "FilterFailure")]
pub(crate) struct Incident {
    #[schemars(extend("format" = "date-time"))]
    at: String,
    plugin: String,
    candidate: bool,
    route: Option<String>,
    hook: &'static str,
    #[schemars(extend("enum" = Cause::ALL.map(Cause::name)))]
    cause: &'static str,
    /// Without the plugin's own words, which are in the log.
    message: String,
    /// Empty for a timer or a shutdown hook.
    request_id: String,
    trace_id: Option<String>,
}

impl Failures {
    pub(super) fn add(&self, plugin: &Profile, phase: Phase, fault: &Fault, facts: &Facts) {
        let mut message = fault.redacted_summary();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        let incident = Incident {
            at: format!("{:.3}", jiff::Timestamp::now()),
            plugin: plugin.name.clone(),
            candidate: plugin.is_candidate,
            route: facts.route.as_ref().map(|route| route.shown_id.clone()),
            hook: phase.name(),
            cause: fault.cause().name(),
            message,
            request_id: if phase.has_request() { facts.id.as_str().into() } else { String::new() },
            trace_id: facts.trace_id().map(Into::into),
        };
        self.0.lock().add(ClientId::of_caller((&plugin.name, plugin.is_candidate)), 1, incident);
    }

    /// The newest first.
    pub(crate) fn latest(&self) -> Vec<Incident> {
        self.0.lock().newest_first().cloned().collect()
    }
}
