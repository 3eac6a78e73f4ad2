//! The plugins' statistics, for the admin API and metrics.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use super::Plugins;
use crate::config::Rollout;
use crate::filters::rollout::Trial;
use crate::sandbox::{self, Plugin};
use crate::telemetry::metrics::Report;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Plugin")]
pub(crate) struct PluginOverview {
    name: String,
    current: sandbox::Overview,
    candidate: Option<CandidateOverview>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Candidate")]
struct CandidateOverview {
    #[serde(flatten)]
    version: sandbox::Overview,
    #[schemars(extend("enum" = ["share", "shadow"]))]
    mode: &'static str,
    percent: f64,
    withdrawn: bool,
    /// How many of a shadow's samples were `same`, `different`, `inconclusive` or `dropped`, and in how
    /// many only it `failed`. Null if it has never been a shadow.
    shadow: Option<BTreeMap<&'static str, u64>>,
}

impl Plugins {
    /// The plugins' statistics, sorted by name.
    pub(crate) fn overviews(&self) -> Vec<PluginOverview> {
        let sorted = BTreeMap::from_iter(&self.0).into_iter();
        Vec::from_iter(sorted.map(|(name, versions)| PluginOverview {
            name: name.clone(),
            current: versions.current.plugin.overview(),
            candidate: versions.candidate.as_ref().map(|(it, trial)| candidate(&it.plugin, trial)),
        }))
    }

    pub(crate) fn report(&self, report: &mut Report) {
        for (name, versions) in &self.0 {
            versions.current.plugin.report(report);
            versions.current.plugin.profile.metrics.report(name, report);
            let Some((candidate, trial)) = &versions.candidate else { continue };
            candidate.plugin.report(report);
            let plugin = ("plugin", name.as_str());
            let help = "1 if the candidate failed too often, and gets no more requests.";
            let withdrawn = trial.is_withdrawn();
            report.gauge("gatewright_plugin_candidate_withdrawn", help, &[plugin], withdrawn);
            for (result, count) in trial.comparisons().into_iter().flatten() {
                let help = "Requests that were sampled for a shadow, by how it compared.";
                let labels = [plugin, ("result", result)];
                report.counter("gatewright_plugin_shadow_samples_total", help, &labels, count);
            }
        }
    }
}

fn candidate(plugin: &Plugin, trial: &Trial) -> CandidateOverview {
    let (mode, percent) = match trial.rollout {
        Rollout::Shadow { sample } => ("shadow", sample),
        Rollout::Share(percent) => ("share", percent),
    };
    CandidateOverview {
        version: plugin.overview(),
        mode,
        percent,
        withdrawn: trial.is_withdrawn(),
        shadow: trial.replays().map(BTreeMap::from_iter),
    }
}
