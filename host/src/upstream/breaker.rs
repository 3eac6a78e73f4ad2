//! The circuit breaker's state machine, modelled on Resilience4j's.
//!
//! A closed breaker admits every call, and records outcomes in a sliding window of calls or
//! seconds. It opens when the window has enough calls and the share of failed or slow ones reaches
//! its threshold. An open breaker refuses calls for `open_for`. The next call then makes it
//! half-open, and `trial_calls` calls are admitted. Their outcomes close it or open it again. Every
//! change of state empties the window. The caller supplies the time and the locking; see
//! `circuit.rs`.

use std::collections::VecDeque;
use std::time::Instant;

use crate::config::policy::{self, Window};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Position {
    Closed,
    Open,
    HalfOpen,
}

/// Permission for one call. Its outcome is ignored if the breaker has changed state meanwhile.
#[derive(Clone, Copy)]
pub(super) struct Ticket(u64);

#[derive(Clone, Copy)]
pub(super) struct Ending {
    pub(super) failed: bool,
    pub(super) slow: bool,
}

pub(super) struct Breaker {
    position: Position,
    since: Instant,
    /// Counts state changes, so that a ticket from an earlier state can be recognised.
    period: u64,
    trials_begun: usize,
    /// One for each call of a count window, or for each second of a time window that had calls.
    slots: VecDeque<(u64, Counts)>,
    sum: Counts,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    calls: usize,
    failed: usize,
    slow: usize,
}

impl Breaker {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            position: Position::Closed,
            since: now,
            period: 0,
            trials_begun: 0,
            slots: VecDeque::new(),
            sum: Counts::default(),
        }
    }

    pub(super) fn position(&self) -> Position {
        self.position
    }

    pub(super) fn admit(&mut self, rules: &policy::Breaker, now: Instant) -> Option<Ticket> {
        let has_waited = || now.saturating_duration_since(self.since) >= rules.open_for;
        match self.position {
            Position::Closed => return Some(Ticket(self.period)),
            Position::Open if has_waited() => self.enter(Position::HalfOpen, now),
            Position::Open => return None,
            Position::HalfOpen if self.trials_begun < rules.trial_calls => {}
            // The trial calls have not ended within `open_for`, so admit new ones. Otherwise one
            // slow upload could keep the breaker half-open and block all other clients.
            Position::HalfOpen if has_waited() => {
                (self.since, self.trials_begun) = (now, self.sum.calls);
            }
            Position::HalfOpen => return None,
        }
        self.trials_begun += 1;
        Some(Ticket(self.period))
    }

    /// Frees the trial slot of a call that ended with neither a success nor a failure.
    pub(super) fn hand_back(&mut self, ticket: Ticket) {
        if ticket.0 == self.period {
            self.trials_begun = self.trials_begun.saturating_sub(1);
        }
    }

    pub(super) fn record(
        &mut self,
        rules: &policy::Breaker,
        ticket: Ticket,
        ending: Ending,
        now: Instant,
    ) {
        if ticket.0 != self.period {
            return;
        }
        let is_trial = self.position == Position::HalfOpen;
        let window = if is_trial { Window::Calls(rules.trial_calls) } else { rules.window };
        self.add(window, ending, now);
        let enough = match window {
            Window::Calls(size) => rules.minimum_calls.min(size),
            Window::Seconds(_) => rules.minimum_calls,
        };
        let Counts { calls, failed, slow } = self.sum;
        let reaches = |count: usize, percent: f64| count as f64 * 100.0 >= percent * calls as f64;
        if calls < enough {
            return;
        }
        if reaches(failed, rules.failure_rate) || reaches(slow, rules.slow_call_rate) {
            self.enter(Position::Open, now);
        } else if is_trial {
            self.enter(Position::Closed, now);
        }
    }

    fn add(&mut self, window: Window, ending: Ending, now: Instant) {
        let newest = self.slots.back().map(|(number, _)| *number);
        let (number, length) = match window {
            Window::Calls(size) => (newest.map_or(0, |it| it + 1), size as u64),
            Window::Seconds(length) => {
                let second = now.saturating_duration_since(self.since).as_secs();
                (second.max(newest.unwrap_or(0)), length)
            }
        };
        while let Some((_, old)) = self.slots.pop_front_if(|(oldest, _)| *oldest + length <= number)
        {
            self.sum.calls -= old.calls;
            self.sum.failed -= old.failed;
            self.sum.slow -= old.slow;
        }
        if newest != Some(number) {
            self.slots.push_back((number, Counts::default()));
        }
        for counts in self.slots.back_mut().map(|(_, it)| it).into_iter().chain([&mut self.sum]) {
            counts.calls += 1;
            counts.failed += usize::from(ending.failed);
            counts.slow += usize::from(ending.slow);
        }
    }

    fn enter(&mut self, position: Position, now: Instant) {
        *self = Self { position, period: self.period + 1, ..Self::new(now) };
    }
}

impl Position {
    pub(crate) const ALL: [Self; 3] = [Self::Closed, Self::Open, Self::HalfOpen];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Closed => "closed",
            Self::Open => "open",
            Self::HalfOpen => "half-open",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Position::{Closed, HalfOpen, Open};
    use super::*;

    struct Rig {
        breaker: Breaker,
        rules: policy::Breaker,
        now: Instant,
    }

    impl Rig {
        fn new(rules: &str) -> Self {
            let now = Instant::now();
            let rules = crate::config::read(rules, "gateway.toml".as_ref()).unwrap();
            Self { breaker: Breaker::new(now), rules, now }
        }

        fn admit(&mut self) -> Option<Ticket> {
            self.breaker.admit(&self.rules, self.now)
        }

        fn end(&mut self, ticket: Ticket, how: char) {
            let ending = Ending { failed: how == 'F', slow: how == 'S' };
            self.breaker.record(&self.rules, ticket, ending, self.now);
        }

        /// A letter a call: `F` fails, `S` is slow, `.` succeeds.
        fn calls(&mut self, endings: &str) -> Position {
            for how in endings.chars() {
                let ticket = self.admit().unwrap();
                self.end(ticket, how);
            }
            self.breaker.position()
        }

        fn wait(&mut self, seconds: u64) {
            self.now += Duration::from_secs(seconds);
        }
    }

    #[test]
    fn a_count_window_opens_at_the_rate_once_it_is_full_and_forgets_old_calls() {
        assert_eq!(Rig::new("window = 4").calls("FFF"), Closed);
        assert_eq!(Rig::new("window = 4").calls("F..F"), Open);
        assert_eq!(Rig::new("window = 4").calls("F...F...F"), Closed);
        assert_eq!(Rig::new("window = 10\nminimum-calls = 2").calls(".F"), Open);
        assert_eq!(Rig::new("window = 4\nslow-call-rate = 75").calls("S.SS"), Open);
    }

    #[test]
    fn a_time_window_needs_its_minimum_within_the_time() {
        let mut rig = Rig::new("window = '10s'\nminimum-calls = 3");
        rig.calls("FF");
        rig.wait(10);
        assert_eq!(rig.calls("FF"), Closed);
        rig.wait(9);
        assert_eq!(rig.calls("."), Open);
    }

    #[test]
    fn trial_calls_decide_together_and_closing_empties_the_window() {
        let mut rig = Rig::new("window = 4\ntrial-calls = 3\nopen-for = '5s'");
        rig.calls("FFFF");
        rig.wait(4);
        assert!(rig.admit().is_none());
        rig.wait(1);
        assert_eq!(rig.calls("F."), HalfOpen);
        assert_eq!(rig.calls("F"), Open);
        rig.wait(5);
        assert_eq!(rig.calls("F.."), Closed);
        assert_eq!(rig.calls("FFF"), Closed);
    }

    #[test]
    fn a_trial_that_is_abandoned_or_never_ends_gives_way_to_another() {
        let mut rig = Rig::new("window = 1\ntrial-calls = 1\nopen-for = '5s'");
        rig.calls("F");
        rig.wait(5);
        let abandoned = rig.admit().unwrap();
        assert!(rig.admit().is_none());
        rig.breaker.hand_back(abandoned);
        let endless = rig.admit().unwrap();
        rig.wait(5);
        assert_eq!(rig.calls("."), Closed);
        rig.end(endless, 'F');
        assert_eq!(rig.breaker.position(), Closed);
    }
}
