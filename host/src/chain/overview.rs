//! A chain as the admin API shows it.

use schemars::JsonSchema;
use serde::Serialize;

use super::{Chain, Placement};

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Filter")]
pub(crate) struct FilterOverview {
    id: String,
    #[serde(rename = "use")]
    name: String,
    #[schemars(extend("enum" = ["plugin", "native"]))]
    kind: &'static str,
    conditional: bool,
    /// The requests that it ran on.
    calls: u64,
    /// Null for a native filter: timing would cost more than most of them do.
    cpu_seconds: Option<f64>,
    refusals: u64,
    failures: u64,
}

impl Chain {
    pub(crate) fn overview(&self) -> Vec<FilterOverview> {
        Vec::from_iter(self.steps.iter().map(|step| {
            let Placement { id, name, stats } = &*step.placement;
            let is_plugin = step.filter.plugin().is_some();
            FilterOverview {
                id: id.clone(),
                name: name.clone(),
                kind: if is_plugin { "plugin" } else { "native" },
                conditional: !step.guards.is_empty(),
                calls: stats.calls(),
                cpu_seconds: is_plugin.then(|| stats.cpu_seconds()),
                refusals: stats.refusals(),
                failures: stats.failures().map(|(_, count)| count).sum(),
            }
        }))
    }
}
