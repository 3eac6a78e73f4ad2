//! One plugin version's statistics, for the admin API and metrics.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use schemars::JsonSchema;
use serde::Serialize;

use super::manifest::Manifest;
use super::{Plugin, Runtime};
use crate::telemetry::metrics::Report;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "PluginVersion")]
pub(crate) struct Overview {
    sha256: String,
    interface_version: String,
    bundled: bool,
    manifest: Manifest,
    instances: u64,
    memory_bytes: usize,
    /// The requests that this version has run on, once for each entry. No figure here has a shadow's replays.
    requests: u64,
    /// Those of them in which a hook has failed.
    failed_requests: u64,
    /// Of hooks.
    calls: u64,
    cpu_seconds: f64,
    refusals: u64,
    failures: u64,
    failures_by_cause: BTreeMap<&'static str, u64>,
}

impl Plugin {
    pub(crate) fn overview(&self) -> Overview {
        let version = &self.profile.version;
        let stats = &version.counts;
        let by_cause = BTreeMap::from_iter(stats.failures().filter(|(_, count)| *count > 0));
        Overview {
            sha256: self.code.hash.to_string(),
            interface_version: self.code.interface_version.clone(),
            bundled: self.profile.is_bundled,
            manifest: self.code.manifest.clone(),
            instances: self.instances.present(),
            memory_bytes: self.memory.used.load(Relaxed),
            requests: stats.calls(),
            failed_requests: version.failed_requests.get(),
            calls: version.hook_calls.iter().map(|count| count.get()).sum(),
            cpu_seconds: stats.cpu_seconds(),
            refusals: stats.refusals(),
            failures: by_cause.values().sum(),
            failures_by_cause: by_cause,
        }
    }

    pub(crate) fn report(&self, report: &mut Report) {
        let Overview { sha256, instances, memory_bytes, .. } = self.overview();
        let stats = &self.profile.stats;
        let (calls, cpu_seconds, refusals) = (stats.calls(), stats.cpu_seconds(), stats.refusals());
        let plugin = ("plugin", self.profile.name.as_str());
        let version = ("version", if self.profile.is_candidate { "candidate" } else { "current" });
        let own = &[plugin, version];
        let help = "Always 1. Its labels say which file a plugin is.";
        report.gauge("gatewright_plugin_info", help, &[plugin, version, ("sha256", &sha256)], true);
        report.gauge("gatewright_plugin_instances", "Instances, idle ones too.", own, instances);
        let help = "Memory of the plugin's instances.";
        report.gauge("gatewright_plugin_memory_bytes", help, own, memory_bytes);
        report.counter("gatewright_plugin_calls_total", "Calls of hooks.", own, calls);
        let help = "CPU time in hooks, with the host's work for them.";
        report.counter("gatewright_plugin_cpu_seconds_total", help, own, cpu_seconds);
        let help = "Calls in which the plugin answered the request itself.";
        report.counter("gatewright_plugin_refusals_total", help, own, refusals);
        for (cause, count) in self.profile.stats.failures() {
            let (help, labels) = ("Failed calls, by cause.", [plugin, version, ("cause", cause)]);
            report.counter("gatewright_plugin_failures_total", help, &labels, count);
        }
    }
}

impl Runtime {
    pub(crate) fn report(&self, report: &mut Report) {
        let (help, used) = ("Memory of all plugins' instances.", self.memory.used.load(Relaxed));
        report.gauge("gatewright_sandbox_memory_bytes", help, &[], used);
        let (help, limit) = ("server.limits.plugin-memory.", self.memory.limit.load(Relaxed));
        report.gauge("gatewright_sandbox_memory_limit_bytes", help, &[], limit);
    }
}
