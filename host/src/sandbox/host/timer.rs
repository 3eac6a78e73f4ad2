//! `timer`: a filter asks for its timer. `sandbox::timers` runs it.

use std::time::Duration;

use gatewright_rules::limits::check_period;

use super::{Host, Scope, invalid};
use crate::sandbox::bindings::{Error, timer as wit};
use crate::sandbox::timers::Schedule;

impl wit::Host for Host {
    fn every(&mut self, period_ms: u64, is_required: bool) -> Result<(), Error> {
        let Scope::Configure { timer: timer @ None, .. } = &mut self.scope else {
            return Err(invalid("a filter has one timer, which it starts in `configure`"));
        };
        let period = Duration::from_millis(period_ms);
        check_period(period)?;
        *timer = Some(Schedule { period, is_required });
        Ok(())
    }
}
