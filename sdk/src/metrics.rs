//! The plugin's own metrics.
//!
//! Names and label names match `[a-z_][a-z0-9_]*`. A metric has up to 8 labels, and a plugin up to
//! 1,000 series; whatever breaks these rules is dropped. Never label with text a client chooses.
//!
//! ```
//! use gatewright_sdk::metrics;
//!
//! metrics::count("lookups", &[("result", "hit")], 1);
//! metrics::observe("lookup_seconds", &[], 0.012);
//! ```

use crate::sys;

/// Adds to a counter.
pub fn count(name: &str, labels: &[(&str, &str)], by: u64) {
    sys::count(name, labels, by);
}

/// Records one measurement in a histogram.
pub fn observe(name: &str, labels: &[(&str, &str)], value: f64) {
    sys::observe(name, labels, value);
}
