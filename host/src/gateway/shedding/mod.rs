//! Shares a busy worker's CPU time among its clients, and sheds the heaviest ones' load.
//!
//! Ordinarily a worker runs requests as they come, and only samples how long they wait in its queue
//! (`sampling`). It starts to schedule them when a sample waits for `CONTENDED` while there are several
//! clients (`clients`), or for more than `server.limits.backlog`. A light client's request then still
//! runs at once. The others wait in the `Schedule`, outside the worker's queue, and a dispatcher task
//! lets a few in whenever the worker has caught up. So the queue stays short, and a client that waits
//! for its answers is slowed down. Scheduling ends once nobody has been held back for `LINGER`.

mod clients;
mod sampling;
mod schedule;

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use self::clients::Sender;
pub(crate) use self::sampling::reset;
use self::schedule::{Admission, QUANTUM, Schedule, Verdict};
use super::route::Route;
use crate::chain::Progress;
use crate::exchange::{ExchangeCell, Facts};
use crate::runtime::fair_share::ClientId;
use crate::runtime::per_worker::thread_cpu_time;
use crate::telemetry::log_once;

/// A wait that a light client would notice.
const CONTENDED: Duration = Duration::from_millis(1);
const LINGER: Duration = Duration::from_secs(1);
/// The dispatcher waits at most this many passes of the queue for the worker to catch up.
const MAX_PASSES: usize = 3;
/// The most that reading a request is taken to cost. That is no other work: a large round brings many
/// new requests, which would else make the next round large too.
const READING_COST: Duration = Duration::from_micros(500);

thread_local! {
    /// When scheduling ends. None while it is off.
    static SCHEDULES_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
    static SCHEDULE: RefCell<Schedule> = RefCell::default();
    static IS_DISPATCHING: Cell<bool> = const { Cell::new(false) };
}

/// What a busy worker does with a request before its filters.
#[derive(Clone, Copy)]
pub(super) enum Control {
    Sample,
    Schedule,
}

pub(super) struct Shed;

/// Counts a new request. None, as for most, means that it simply runs.
pub(super) fn control(facts: &Facts) -> Option<Control> {
    clients::note_address(facts);
    match SCHEDULES_UNTIL.get() {
        None => sampling::is_due().then_some(Control::Sample),
        // One pass of a long queue can outlast `LINGER`, so only the dispatcher may judge then.
        Some(until) if facts.started < until || IS_DISPATCHING.get() => Some(Control::Schedule),
        Some(_) => {
            stop_scheduling();
            None
        }
    }
}

/// Whether requests must be read as they arrive, so that they can take fair turns.
pub(crate) fn needs_to_see_requests() -> bool {
    SCHEDULES_UNTIL.get().is_some() || clients::are_several()
}

impl Control {
    /// Runs the route's request hooks, unless the request is shed.
    pub(super) async fn on_request(
        self,
        route: &Route,
        exchange: &mut ExchangeCell,
        progress: &mut Progress,
        backlog: Duration,
    ) -> Result<(), Shed> {
        let sender = Sender::of(route, exchange);
        let client = sender.client;
        if let Self::Sample = self {
            let judge = move |waited: Duration| {
                if waited > backlog || (waited > CONTENDED && clients::are_several()) {
                    keep_scheduling(backlog);
                }
            };
            judge(sampling::current_pass());
            let waited = sampling::measure(route.chain.on_request(exchange, progress), drop).await;
            sender.learn(exchange);
            sampling::add_a_pass(waited, judge);
            return Ok(());
        }
        wait_for_turn(client, !route.is_health(), backlog).await?;
        if sender.is_unverified || SCHEDULE.with_borrow(|it| it.wants_measure(client)) {
            let charge = |time| SCHEDULE.with_borrow_mut(|it| it.note_cost(client, time));
            sampling::measure(route.chain.on_request(exchange, progress), charge).await;
            sender.learn(exchange);
        } else {
            route.chain.on_request(exchange, progress).await;
        }
        Ok(())
    }
}

fn keep_scheduling(backlog: Duration) {
    SCHEDULES_UNTIL.set(Some(Instant::now() + LINGER + backlog));
}

fn stop_scheduling() {
    SCHEDULES_UNTIL.set(None);
    // This lets in whoever still waits.
    drop(SCHEDULE.take());
}

async fn wait_for_turn(client: ClientId, may_shed: bool, backlog: Duration) -> Result<(), Shed> {
    let admit =
        |schedule: &mut Schedule| schedule.admit(client, may_shed, backlog, thread_cpu_time);
    let verdict = match SCHEDULE.with_borrow_mut(admit) {
        Admission::Decided(verdict) => verdict,
        Admission::Waiting(turn) => {
            if !IS_DISPATCHING.replace(true) {
                tokio::spawn(dispatch());
            }
            turn.await.unwrap_or(Verdict::Serve)
        }
    };
    if verdict == Verdict::Serve {
        return Ok(());
    }
    let cause = format_args!(
        "over {} ms of work wait for a worker (server.limits.backlog), so its heaviest clients get \
         503; limit them, or add cores or gateways",
        backlog.as_millis()
    );
    log_once!(Warn, "requests are refused", cause = cause);
    Err(Shed)
}

async fn dispatch() {
    scopeguard::defer!(IS_DISPATCHING.set(false));
    loop {
        // What the worker still does after a few passes is not the last round's work.
        let (mut other_work, mut now) = (Duration::MAX, thread_cpu_time());
        for _ in 0..MAX_PASSES {
            let before = SCHEDULE.with_borrow(Schedule::ever_queued);
            // Unlike `yield_to_batch`, this also lets the worker read its sockets.
            tokio::task::yield_now().await;
            let began = std::mem::replace(&mut now, thread_cpu_time());
            let queued = SCHEDULE.with_borrow(Schedule::ever_queued).saturating_sub(before);
            let reading = READING_COST * u32::try_from(queued).unwrap_or(u32::MAX);
            other_work = other_work.min((now - began).saturating_sub(reading));
            if now - began < QUANTUM {
                break;
            }
        }
        let round = SCHEDULE.with_borrow_mut(|it| it.run_round(now, other_work));
        if round.is_near_overload || (round.has_more && clients::are_several()) {
            keep_scheduling(round.backlog);
        } else if SCHEDULES_UNTIL.get().is_none_or(|until| until <= Instant::now()) {
            return stop_scheduling();
        }
        if !round.has_more {
            return;
        }
    }
}
