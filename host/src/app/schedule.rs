//! When to reload: a state machine that is handed the time and the facts, and does no I/O.
//!
//! It is `Idle` while the last load is up to date, and asks for a look at the files ten times a
//! second, unless `server.watch` is off. A changed file makes it `Settling`. It stays so until the
//! files have been quiet for `QUIET_FOR` and no writer has one open, since half a file can be valid
//! and lack its guards. SIGHUP, the admin API, new documents on the configuration server, moved
//! storage and the retry timer make it `Requested`. That does not wait for quiet, but an open file
//! makes it `Settling` too. From either state it goes to `Loading`, and when the load has ended,
//! well or not, back to `Idle`: a failed load is repeated only after a new cause. A load during
//! which a file changed is discarded, and leads to `Settling` again.

use std::time::{Duration, Instant};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const QUIET_FOR: Duration = Duration::from_millis(180);

#[derive(Clone)]
pub(super) struct Schedule {
    state: State,
    /// `server.watch`: whether a changed file is a cause to reload.
    watch: bool,
    last_look: Instant,
    /// When to try again for what no file will announce: a download, or a certificate's start.
    retry_at: Option<Instant>,
    server: ConfigServer,
    /// An operator has asked for the next load, and so means what the server has now.
    must_fetch: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Idle,
    Requested,
    Settling { since: Instant, is_requested: bool },
    Loading,
}

/// How the last fetch from the configuration server went. Always `Loaded` without a server.
#[derive(Clone, Copy, PartialEq)]
enum ConfigServer {
    Loaded,
    NotLoadedYet,
    Failing,
}

/// What a look at the files has shown.
#[derive(Clone, Copy)]
pub(super) struct Look {
    pub(super) changed_since_load: bool,
    pub(super) changed_since_last_look: bool,
}

impl Schedule {
    pub(super) fn new(watch: bool, now: Instant) -> Self {
        let (state, server) = (State::Idle, ConfigServer::Loaded);
        Self { state, watch, last_look: now, retry_at: None, server, must_fetch: false }
    }

    /// Asks for a load, whether or not a file has changed. One that is beginning will do.
    pub(super) fn request(&mut self) {
        if self.state != State::Loading {
            self.state = State::Requested;
        }
    }

    /// As `request`, for SIGHUP and the admin API.
    pub(super) fn request_by_operator(&mut self) {
        self.must_fetch = true;
        self.request();
    }

    /// The server has answered. After a failure even the same documents are loaded, so that the
    /// status recovers.
    pub(super) fn fetched(&mut self, has_changed: bool) {
        if has_changed || self.server != ConfigServer::Loaded {
            self.server = ConfigServer::NotLoadedYet;
            self.request();
        }
    }

    /// Tells whether this is the first failure in a row, which is the one to report.
    pub(super) fn fetch_failed(&mut self) -> bool {
        std::mem::replace(&mut self.server, ConfigServer::Failing) != ConfigServer::Failing
    }

    /// When to call `look`. `None`: not until something is requested.
    pub(super) fn next_look(&self) -> Option<Instant> {
        match self.state {
            State::Requested => Some(self.last_look),
            State::Idle if !self.watch => None,
            State::Idle | State::Settling { .. } | State::Loading => {
                Some(self.last_look + LOOK_INTERVAL)
            }
        }
    }

    /// Tells whether to load now. `are_closed` is asked only when nothing else is in the way.
    pub(super) fn look(
        &mut self,
        look: Look,
        are_closed: impl FnOnce() -> bool,
        now: Instant,
    ) -> bool {
        self.last_look = now;
        if self.retry_at.take_if(|due| *due <= now).is_some() {
            self.request();
        }
        let settling = |is_requested| State::Settling { since: now, is_requested };
        let load_or = |state| if are_closed() { State::Loading } else { state };
        self.state = match self.state {
            State::Idle if self.watch && look.changed_since_load => settling(false),
            State::Requested => load_or(settling(true)),
            State::Settling { is_requested: false, .. } if !look.changed_since_load => State::Idle,
            State::Settling { is_requested, .. } if look.changed_since_last_look => {
                settling(is_requested)
            }
            State::Settling { since, .. } if now - since >= QUIET_FOR => load_or(self.state),
            State::Idle | State::Settling { .. } | State::Loading => self.state,
        };
        self.state == State::Loading
    }

    /// Whether the load must begin by asking the configuration server.
    pub(super) fn must_fetch(&self) -> bool {
        self.must_fetch
    }

    /// The load has ended, well or not. A gateway that does not watch makes no retries either.
    pub(super) fn loaded(&mut self, retry_at: Option<Instant>) {
        self.retry_at = retry_at.filter(|_| self.watch);
        if self.server == ConfigServer::NotLoadedYet {
            self.server = ConfigServer::Loaded;
        }
        (self.state, self.must_fetch) = (State::Idle, false);
    }

    /// The load did not begin, because the fetch that it needed has failed.
    pub(super) fn cancelled(&mut self) {
        self.fetch_failed();
        (self.state, self.must_fetch) = (State::Idle, false);
    }

    /// A file changed during the load, which may have read a mix of old and new.
    pub(super) fn discarded(&mut self, now: Instant) {
        self.state = State::Settling { since: now, is_requested: true };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNCHANGED: Look = Look { changed_since_load: false, changed_since_last_look: false };
    const CHANGING: Look = Look { changed_since_load: true, changed_since_last_look: true };
    const QUIET: Look = Look { changed_since_load: true, changed_since_last_look: false };

    fn schedule(watch: bool) -> Schedule {
        Schedule::new(watch, Instant::now())
    }

    /// Takes the looks when the schedule asks for them. Gives the number of the one that loads.
    fn loads_at(schedule: &mut Schedule, looks: &[Look], are_closed: bool) -> Option<usize> {
        looks.iter().position(|look| {
            schedule.next_look().is_some_and(|now| schedule.look(*look, || are_closed, now))
        })
    }

    #[test]
    fn a_change_is_loaded_once_the_files_are_quiet() {
        let mut schedule = schedule(true);
        let looks = [UNCHANGED, CHANGING, QUIET, CHANGING, QUIET, QUIET, QUIET];
        assert_eq!(loads_at(&mut schedule, &looks, true), Some(5));
        assert!(!schedule.must_fetch());

        schedule.loaded(None);
        assert_eq!(loads_at(&mut schedule, &[UNCHANGED; 9], true), None);
    }

    #[test]
    fn a_change_that_is_taken_back_is_not_loaded() {
        let looks = [CHANGING, UNCHANGED, UNCHANGED, UNCHANGED];
        assert_eq!(loads_at(&mut schedule(true), &looks, true), None);
    }

    #[test]
    fn a_change_waits_for_its_writer() {
        let mut schedule = schedule(true);
        assert_eq!(loads_at(&mut schedule, &[CHANGING, QUIET, QUIET, QUIET], false), None);
        assert_eq!(loads_at(&mut schedule, &[QUIET], true), Some(0));
    }

    #[test]
    fn a_request_does_not_wait_for_quiet_but_does_for_a_writer() {
        let mut schedule = schedule(false);
        schedule.request();
        assert_eq!(loads_at(&mut schedule, &[CHANGING], true), Some(0));
        schedule.loaded(None);

        schedule.request();
        assert_eq!(loads_at(&mut schedule, &[UNCHANGED; 9], false), None);
        assert_eq!(loads_at(&mut schedule, &[UNCHANGED], true), Some(0));
    }

    #[test]
    fn without_watching_nothing_is_looked_at_or_retried() {
        let mut schedule = schedule(false);
        schedule.loaded(Some(schedule.last_look));
        assert_eq!((schedule.next_look(), schedule.retry_at), (None, None));
    }

    #[test]
    fn a_discarded_load_is_repeated_and_still_fetches() {
        let mut schedule = schedule(false);
        schedule.request_by_operator();
        assert_eq!(loads_at(&mut schedule, &[UNCHANGED], true), Some(0));

        schedule.discarded(schedule.last_look);
        assert_eq!(loads_at(&mut schedule, &[UNCHANGED; 9], true), Some(1));
        assert!(schedule.must_fetch());
        schedule.loaded(None);
        assert!(!schedule.must_fetch());
    }

    #[test]
    fn a_retry_comes_once_when_it_is_due() {
        let mut schedule = schedule(true);
        schedule.loaded(Some(schedule.last_look + 4 * LOOK_INTERVAL));
        assert_eq!(loads_at(&mut schedule, &[UNCHANGED; 9], true), Some(3));
        schedule.cancelled();
        assert_eq!(loads_at(&mut schedule, &[UNCHANGED; 9], true), None);
    }

    #[test]
    fn a_server_causes_a_load_when_it_changes_or_recovers() {
        let mut schedule = schedule(true);
        let loads_after = |schedule: &mut Schedule, has_changed| {
            schedule.fetched(has_changed);
            let loads = loads_at(schedule, &[UNCHANGED], true).is_some();
            schedule.loaded(None);
            loads
        };
        assert_eq!(
            [false, true, false].map(|it| loads_after(&mut schedule, it)),
            [false, true, false]
        );

        assert_eq!([schedule.fetch_failed(), schedule.fetch_failed()], [true, false]);
        assert_eq!([false, false].map(|it| loads_after(&mut schedule, it)), [true, false]);
        assert!(schedule.fetch_failed());
    }
}
