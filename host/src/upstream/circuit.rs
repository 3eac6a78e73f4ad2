//! Shares one circuit breaker between all workers, and gives each admitted call a permit.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;

use super::attempt::AttemptError;
use super::breaker::{Breaker, Ending, Position, Ticket};
use crate::config::policy;
use crate::telemetry::{Level, Line, sink};

pub(crate) struct Circuit {
    upstream: Arc<str>,
    /// The route that owns this breaker, or None for the upstream's shared one.
    pub(crate) route: Option<String>,
    rules: policy::Breaker,
    breaker: Mutex<Breaker>,
}

/// The circuits of one upstream that some generation uses.
#[derive(Default)]
pub(super) struct Circuits(Mutex<Owners>);

#[derive(Default)]
struct Owners {
    /// By route, and then oldest first.
    circuits: BTreeMap<Option<String>, Vec<Weak<Circuit>>>,
    /// How many routes the last cleanup left.
    last_alive: usize,
}

/// A call that was let through. Dropping it tells the breaker how the call went.
pub(super) struct BreakerPermit {
    circuit: Arc<Circuit>,
    ticket: Ticket,
    began: Instant,
    /// Set if the response's head came before its outcome.
    took: Option<Duration>,
    /// None until the upstream has answered or failed.
    failed: Option<bool>,
}

impl Circuits {
    /// The newest circuit of the upstream and of each route. After a reload, an old generation may
    /// still hold one with outdated rules.
    pub(super) fn newest(&self) -> Vec<Arc<Circuit>> {
        let owners = self.0.lock();
        owners.circuits.values().filter_map(|it| it.iter().rev().find_map(Weak::upgrade)).collect()
    }

    /// Reuses the circuit with the same route and rules, so that its state survives a reload.
    /// Otherwise creates a closed one.
    pub(super) fn get(
        &self,
        upstream: &Arc<str>,
        route: Option<&str>,
        rules: &policy::Breaker,
    ) -> Arc<Circuit> {
        let is_alive = |circuit: &Weak<Circuit>| circuit.strong_count() > 0;
        let mut owners = self.0.lock();
        // A cleanup for each route would make a load quadratic.
        if owners.circuits.len() > 2 * owners.last_alive {
            owners.circuits.retain(|_, known| known.iter().any(is_alive));
            owners.last_alive = owners.circuits.len();
        }
        let known = owners.circuits.entry(route.map(Into::into)).or_default();
        known.retain(is_alive);
        let is_same = |it: &Arc<Circuit>| it.rules == *rules;
        known.iter().filter_map(Weak::upgrade).find(is_same).unwrap_or_else(|| {
            let circuit = Arc::new(Circuit {
                upstream: upstream.clone(),
                route: route.map(Into::into),
                rules: rules.clone(),
                breaker: Mutex::new(Breaker::new(Instant::now())),
            });
            known.push(Arc::downgrade(&circuit));
            circuit
        })
    }
}

impl Circuit {
    pub(crate) fn position(&self) -> Position {
        self.breaker.lock().position()
    }

    pub(super) fn admit(self: &Arc<Self>, now: Instant) -> Option<BreakerPermit> {
        let ticket = self.change(|breaker| breaker.admit(&self.rules, now))?;
        Some(BreakerPermit { circuit: self.clone(), ticket, began: now, took: None, failed: None })
    }

    fn change<T>(&self, change: impl FnOnce(&mut Breaker) -> T) -> T {
        let mut breaker = self.breaker.lock();
        let before = breaker.position();
        let result = change(&mut breaker);
        let after = breaker.position();
        drop(breaker);
        if after != before {
            self.log(after);
        }
        result
    }

    fn log(&self, position: Position) {
        let (level, message) = match position {
            Position::Open => (Level::Warn, "breaker opened"),
            Position::HalfOpen => (Level::Info, "breaker half-open"),
            Position::Closed => (Level::Info, "breaker closed"),
        };
        if level.is_enabled() {
            let mut line = Line::new(level, message);
            line.text("upstream", &self.upstream);
            self.route.iter().for_each(|route| line.text("route", route));
            sink::write(&mut line);
        }
    }
}

impl BreakerPermit {
    pub(super) fn stop_clock(&mut self) {
        self.took = Some(self.began.elapsed());
    }

    pub(super) fn end(mut self, outcome: Result<StatusCode, &AttemptError>) {
        let rules = &self.circuit.rules;
        self.failed = match outcome {
            Ok(status) => Some(rules.statuses.has(status)),
            Err(error) => error.retry_condition().map(|it| rules.failures.contains(&it)),
        };
    }
}

impl Drop for BreakerPermit {
    fn drop(&mut self) {
        let (now, rules) = (Instant::now(), &self.circuit.rules);
        let took = self.took.unwrap_or_else(|| now.saturating_duration_since(self.began));
        let slow = took > rules.slow_call;
        // A cancelled call has no outcome, but still counts if it was already slow.
        self.circuit.change(|breaker| match self.failed.or(slow.then_some(false)) {
            Some(failed) => breaker.record(rules, self.ticket, Ending { failed, slow }, now),
            None => breaker.hand_back(self.ticket),
        });
    }
}
