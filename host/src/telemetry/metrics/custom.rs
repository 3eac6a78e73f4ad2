//! The counters and observations that a plugin reports.

use std::collections::BTreeMap;

use gatewright_rules::limits::{MAX_SERIES, check_metric};
use parking_lot::Mutex;

use super::{Bounds, Report, Totals};

/// Wide, since nothing says whether a plugin observes seconds or bytes.
const BOUNDS: &Bounds = &[
    0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1.0, 5.0, 10.0, 50.0, 100.0, 500.0, 1e3, 5e3, 1e4, 1e5, 1e6,
];
/// A histogram's name must not end in these, or it could collide with another metric's series.
const TAKEN_SUFFIXES: [&str; 4] = ["_total", "_count", "_sum", "_bucket"];
const TAKEN_LABELS: [&str; 3] = ["plugin", "le", "quantile"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Instrument {
    /// A counter keeps its value in `Totals::sum`.
    Counter,
    Histogram,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Series {
    pub(crate) name: String,
    pub(crate) instrument: Instrument,
    /// Sorted by name.
    pub(crate) labels: Vec<(String, String)>,
}

/// One plugin's series.
#[derive(Default)]
pub(crate) struct PluginMetrics(Mutex<BTreeMap<Series, Totals>>);

impl PluginMetrics {
    /// Adds a value to its series, or says why it was dropped.
    pub(crate) fn record(&self, mut series: Series, value: f64) -> Result<(), &'static str> {
        check_metric(&series.name, &series.labels, value)?;
        series.labels.sort();
        let mut all = self.0.lock();
        if all.len() >= MAX_SERIES && !all.contains_key(&series) {
            return Err("the plugin already has 1,000 series");
        }
        all.entry(series).or_default().observe(BOUNDS, value);
        Ok(())
    }

    pub(crate) fn snapshot(&self) -> BTreeMap<Series, Totals> {
        self.0.lock().clone()
    }

    /// Adds the plugin's series, renamed where needed so that they cannot collide with the
    /// gateway's.
    pub(crate) fn report(&self, plugin: &str, report: &mut Report) {
        const HELP: &str = "Reported by a plugin.";
        for (Series { name, instrument, labels }, totals) in self.snapshot() {
            let labels: BTreeMap<_, _> =
                labels.into_iter().map(|(name, value)| (exported_label(name), value)).collect();
            let own = labels.iter().map(|(name, value)| (name.as_str(), value.as_str()));
            let labels = Vec::from_iter([("plugin", plugin)].into_iter().chain(own));
            let mut name = format!("gatewright_custom_{name}");
            if instrument == Instrument::Counter {
                let name = format!("{}_total", name.strip_suffix("_total").unwrap_or(&name));
                report.counter(&name, HELP, &labels, totals.sum);
                continue;
            }
            if TAKEN_SUFFIXES.iter().any(|suffix| name.ends_with(suffix)) {
                name.push_str("_observed");
            }
            report.histogram(&name, HELP, &labels, BOUNDS, &totals);
        }
    }
}

fn exported_label(name: String) -> String {
    let is_taken = TAKEN_LABELS.contains(&name.as_str()) || name.starts_with("__");
    if is_taken { format!("exported_{name}") } else { name }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn series(user: usize) -> Series {
        let labels = vec![("user".into(), user.to_string())];
        Series { name: "hits".into(), instrument: Instrument::Counter, labels }
    }

    #[test]
    fn known_series_keep_counting_once_new_ones_are_refused() {
        let metrics = PluginMetrics::default();
        let accepted = (0..2000).filter(|&user| metrics.record(series(user), 1.0).is_ok()).count();
        assert_eq!(accepted, MAX_SERIES);
        metrics.record(series(0), 2.0).unwrap();
        assert_eq!(metrics.snapshot()[&series(0)].sum, 3.0);
    }
}
