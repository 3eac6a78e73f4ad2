//! The counters and observations that a plugin reports.

use std::collections::BTreeMap;

use parking_lot::Mutex;

const MAX_SERIES: usize = 1000;
const MAX_LABELS: usize = 8;
const MAX_TEXT_BYTES: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Series {
    pub(crate) name: String,
    /// Sorted by name.
    pub(crate) labels: Vec<(String, String)>,
}

/// A counter's value is its `sum`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Totals {
    pub(crate) count: u64,
    pub(crate) sum: f64,
}

/// One plugin's series.
#[derive(Default)]
pub(crate) struct PluginMetrics(Mutex<BTreeMap<Series, Totals>>);

impl PluginMetrics {
    /// Adds a value to its series, or says why it was dropped.
    pub(crate) fn record(&self, mut series: Series, value: f64) -> Result<(), &'static str> {
        if !value.is_finite() {
            return Err("the value is not a finite number");
        }
        if series.labels.len() > MAX_LABELS {
            return Err("a metric may have at most 8 labels");
        }
        if !is_name(&series.name) || !series.labels.iter().all(|(name, _)| is_name(name)) {
            return Err("metric and label names must be like [a-z_][a-z0-9_]*, up to 128 bytes");
        }
        if series.labels.iter().any(|(_, value)| value.len() > MAX_TEXT_BYTES) {
            return Err("a label's value may have at most 128 bytes");
        }
        series.labels.sort();
        let mut all = self.0.lock();
        if all.len() >= MAX_SERIES && !all.contains_key(&series) {
            return Err("the plugin already has 1,000 series");
        }
        let totals = all.entry(series).or_default();
        totals.count += 1;
        totals.sum += value;
        Ok(())
    }

    pub(crate) fn snapshot(&self) -> BTreeMap<Series, Totals> {
        self.0.lock().clone()
    }
}

fn is_name(name: &str) -> bool {
    name.len() <= MAX_TEXT_BYTES
        && name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn series(user: usize) -> Series {
        Series { name: "hits".into(), labels: vec![("user".into(), user.to_string())] }
    }

    #[test]
    fn known_series_keep_counting_once_new_ones_are_refused() {
        let metrics = PluginMetrics::default();
        let accepted = (0..2000).filter(|&user| metrics.record(series(user), 1.0).is_ok()).count();
        assert_eq!(accepted, MAX_SERIES);
        metrics.record(series(0), 2.0).unwrap();
        assert_eq!(metrics.snapshot()[&series(0)], Totals { count: 2, sum: 3.0 });
    }
}
