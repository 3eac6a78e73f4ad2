use std::time::Duration;

use crate::Result;
use crate::sys::{self, lift};

/// When [`on_timer`](crate::Filter::on_timer) runs. A filter that has that hook starts one in `configure`.
///
/// It runs once in each gateway for each set of settings, however many workers and routes there are,
/// and never in `gatewright check`. To have one of several gateways do the work, take a
/// [lease](crate::Leases) in it.
///
/// ```
/// # use gatewright_sdk::prelude::*;
/// # use std::time::Duration;
/// fn configure() -> Result<()> {
///     Timer::every(Duration::from_secs(60)).required().start()
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Timer {
    period: Duration,
    is_required: bool,
}

impl Timer {
    /// Runs when the filter starts, and again `period` after each run has ended. That is from 100 ms
    /// to a year.
    pub fn every(period: impl Into<Duration>) -> Self {
        Self { period: period.into(), is_required: false }
    }

    /// The filter serves no request until a run has succeeded. A reload waits for that, and the old
    /// version serves meanwhile. After a start, requests get 503.
    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    /// Fails outside `configure`, and for a second timer.
    pub fn start(self) -> Result<()> {
        lift(sys::start_timer(crate::store::millis(self.period), self.is_required))
    }
}
