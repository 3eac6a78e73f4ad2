//! A filter that is loaded on the fake host.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use super::exchange::Exchange;
use super::flight::Flight;
use super::run::Run;
use super::sys::{self, Hook};
use super::{Host, Outcome, Request, invalid};
use crate::{Filter, Result};

/// A filter with its settings, loaded on a [`Host`].
pub struct Configured<F> {
    host: Host,
    settings: String,
    pub(super) filter: RefCell<Rc<F>>,
    period: Option<Duration>,
    /// Set until its required timer has succeeded.
    pub(super) awaits_timer: Cell<bool>,
}

impl<F: Filter> Configured<F> {
    pub(super) fn new(host: Host, settings: String) -> Result<Self> {
        let filter = RefCell::new(configure(&host, &settings)?);
        let timer = host.world.borrow().timer;
        if timer.is_some() != F::TIMER {
            return Err(invalid(
                "a filter with `on_timer` must start a timer in `configure`, and no other may",
            ));
        }
        let awaits_timer = Cell::new(timer.is_some_and(|(_, is_required)| is_required));
        Ok(Self { host, settings, filter, period: timer.map(|(period, _)| period), awaits_timer })
    }

    /// Takes a request through all the hooks that the gateway would call.
    ///
    /// # Panics
    ///
    /// If the request is so malformed that no filter would see it.
    #[track_caller]
    pub fn run(&self, request: impl Into<Request>) -> Outcome {
        let flight = match Flight::arrive(request.into(), &mut self.host.world.borrow_mut()) {
            Ok(flight) => RefCell::new(flight),
            Err(error) => panic!("the gateway would refuse this request: {error}"),
        };
        let exchange = Rc::new(Exchange { host: self.host.clone(), flight });
        Run { configured: self, exchange, outcome: Outcome::default() }.all_hooks()
    }

    /// Runs `on_timer` once. Nothing else does, not even the host's clock, so requests get 503 until
    /// this has succeeded for a [required](crate::Timer::required) timer.
    pub fn run_timer(&self) -> Result<()> {
        self.run_alone(F::on_timer).inspect(|()| self.awaits_timer.set(false))
    }

    /// Runs `on_shutdown`.
    pub fn shut_down(&self) -> Result<()> {
        self.run_alone(F::on_shutdown)
    }

    /// The period of the timer that `configure` has started.
    pub fn timer_period(&self) -> Option<Duration> {
        self.period
    }

    fn run_alone(&self, hook: fn(&F) -> Result<()>) -> Result<()> {
        let filter = Rc::clone(&self.filter.borrow());
        let ran = sys::enter(&self.host, Hook::Background, None, || hook(&filter));
        self.host.world.borrow_mut().leases.clear();
        ran.inspect_err(|_| self.restart()).map_err(|failure| failure.error)?
    }

    /// The gateway discards an instance that it has stopped, and configures another in silence.
    pub(super) fn restart(&self) {
        let lines = self.host.world.borrow().telemetry.lines.len();
        if let Ok(filter) = configure(&self.host, &self.settings) {
            self.filter.replace(filter);
        }
        self.host.world.borrow_mut().telemetry.lines.truncate(lines);
    }
}

fn configure<F: Filter>(host: &Host, settings: &str) -> Result<Rc<F>> {
    host.world.borrow_mut().timer = None;
    let configured = sys::enter(host, Hook::Configure, None, || crate::filter::configure(settings));
    configured.map_err(|failure| failure.error)?.map(Rc::new)
}

impl<F> fmt::Debug for Configured<F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Configured").finish_non_exhaustive()
    }
}
