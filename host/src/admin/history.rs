//! When the gateway started, and how its reloads went.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::config::ConfigError;
use crate::telemetry::metrics::Report;

#[derive(Clone, Default, Serialize, JsonSchema, Deserialize)]
pub(crate) struct History {
    #[schemars(extend("format" = "date-time"))]
    pub(crate) started_at: String,
    /// 1, and one more for each good reload.
    pub(crate) generation: u64,
    #[schemars(extend("format" = "date-time"))]
    pub(crate) loaded_at: String,
    pub(crate) last_reload: Option<Reload>,
    /// The changed keys that only a restart applies.
    pub(crate) restart_needed: Vec<String>,
    #[serde(skip)]
    failed_reloads: u64,
}

#[derive(Clone, Serialize, JsonSchema, Deserialize)]
pub(crate) struct Reload {
    #[schemars(extend("format" = "date-time"))]
    pub(crate) at: String,
    pub(crate) duration_ms: u64,
    /// Why it failed, if it did.
    pub(crate) error: Option<String>,
}

impl History {
    pub(crate) fn begin() -> Self {
        let started_at = now();
        Self { loaded_at: started_at.clone(), started_at, generation: 1, ..Self::default() }
    }

    pub(crate) fn note_reload(&mut self, took: Duration, error: Option<&ConfigError>) {
        let at = now();
        if error.is_none() {
            self.generation += 1;
            self.loaded_at.clone_from(&at);
        } else {
            self.failed_reloads += 1;
        }
        let duration_ms = took.as_millis().try_into().unwrap_or(u64::MAX);
        self.last_reload = Some(Reload { at, duration_ms, error: error.map(ConfigError::summary) });
    }

    pub(super) fn report(&self, report: &mut Report) {
        let (name, help) = ("gatewright_reloads_total", "Reloads of the configuration.");
        report.counter(name, help, &[("result", "success")], self.generation - 1);
        report.counter(name, help, &[("result", "failure")], self.failed_reloads);
        let is_good = self.last_reload.as_ref().is_none_or(|reload| reload.error.is_none());
        let help = "0 while the last reload has failed, and an older configuration is served.";
        report.gauge("gatewright_last_reload_successful", help, &[], is_good);
        if let Ok(started) = self.started_at.parse::<jiff::Timestamp>() {
            let seconds = started.as_duration().as_secs_f64();
            report.gauge("process_start_time_seconds", "When the process started.", &[], seconds);
        }
    }
}

fn now() -> String {
    format!("{:.3}", jiff::Timestamp::now())
}
