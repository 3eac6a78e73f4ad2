//! Fair queueing of one worker's requests, by their clients' CPU time.
//!
//! Each client has a *usage*, to which each of its requests adds what they have lately cost. The
//! schedule's *virtual time* follows the usage of the clients that wait, and no usage counts as less, so
//! nobody can save up. A client that is not ahead of it passes at once. The others wait, and each round
//! serves those with the least usage. A request that waits for more than the backlog limit is shed, so
//! the heaviest lose first and equals lose alike. A burst is spared: shedding applies only to requests
//! that arrive when waits have been over the limit for `LATE_PERIODS` times as long.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::oneshot;

use crate::runtime::fair_share::ClientId;
use crate::runtime::per_worker;

/// The work that a round lets in for each waiting client, and by which a client may be ahead and pass.
pub(super) const QUANTUM: Duration = Duration::from_micros(100);
/// The most work that a round lets in, and that passes between two rounds.
const MAX_ROUND: Duration = Duration::from_millis(5);
/// About what a request costs outside its hooks, and so what a refusal costs.
const BASE_COST: Duration = Duration::from_micros(20);
/// Of a client's cheap requests, one in this many is measured.
const MEASURED_ONE_IN: u8 = 8;
const LATE_PERIODS: u32 = 2;
/// A client with less than this fraction of the average number of waiting requests is not shed.
/// Nor is its only one, unless most clients have only one.
const MINOR_SHARE: usize = 8;
/// The workers share this bound. Past it, a client with its share of the waiting requests is refused
/// at once.
const MAX_WAITING: usize = 32_768;
/// A worker's part of that is at least this.
const MIN_WAITING: usize = 4096;
/// Waits of this fraction of the backlog limit are near overload.
const NEAR_OVERLOAD: u32 = 8;
/// Past this, the clients that have no request waiting are forgotten.
const MAX_IDLE_CLIENTS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Serve,
    Shed,
}

pub(super) enum Admission {
    Decided(Verdict),
    Waiting(oneshot::Receiver<Verdict>),
}

pub(super) struct Round {
    pub(super) has_more: bool,
    pub(super) is_near_overload: bool,
    pub(super) backlog: Duration,
}

/// Its times are readings of the thread's CPU time. Requests are numbered as they arrive.
#[derive(Default)]
pub(super) struct Schedule {
    clients: HashMap<ClientId, Account>,
    /// The clients that have requests waiting, by their usage.
    line: BTreeSet<(Duration, ClientId)>,
    /// The waiting requests that may be shed, with when they arrived.
    sheddable: BTreeMap<u64, (ClientId, Duration)>,
    waiting: usize,
    last_number: u64,
    virtual_time: Duration,
    /// The work that has passed since the last round.
    passed: Duration,
    /// As of the last round.
    now: Duration,
    backlog: Duration,
    /// The first and the last time of the current run of waits over the limit.
    late: Option<(Duration, Duration)>,
}

#[derive(Default)]
struct Account {
    usage: Duration,
    /// A moving average of its hooks' CPU time.
    hooks: Option<Duration>,
    last_served: Duration,
    /// With when they arrived. That of a client who has left stays until its turn.
    requests: BTreeMap<u64, (oneshot::Sender<Verdict>, Duration)>,
}

impl Account {
    fn cost(&self) -> Duration {
        BASE_COST + self.hooks.unwrap_or_default()
    }
}

impl Schedule {
    pub(super) fn admit(
        &mut self,
        client: ClientId,
        may_shed: bool,
        backlog: Duration,
        clock: impl FnOnce() -> Duration,
    ) -> Admission {
        if self.clients.len() >= self.line.len() + MAX_IDLE_CLIENTS {
            self.clients.retain(|_, account| !account.requests.is_empty());
        }
        let account = self.clients.entry(client).or_default();
        let own = account.requests.len();
        if own == 0 {
            account.usage = account.usage.max(self.virtual_time);
            if account.usage <= self.virtual_time + QUANTUM && self.passed < MAX_ROUND {
                account.usage += account.cost();
                self.passed += account.cost();
                return Admission::Decided(Verdict::Serve);
            }
        }
        let is_full = self.waiting >= (MAX_WAITING / per_worker::count()).max(MIN_WAITING);
        if may_shed && is_full && (own + 1) * self.line.len() >= self.waiting {
            return Admission::Decided(Verdict::Shed);
        }
        if self.waiting == 0 {
            self.now = clock();
        }
        let (sender, turn) = oneshot::channel();
        (self.waiting, self.last_number) = (self.waiting + 1, self.last_number + 1);
        self.backlog = backlog;
        self.line.insert((account.usage, client));
        account.requests.insert(self.last_number, (sender, self.now));
        let is_overloaded = self.late.is_some_and(|it| self.now - it.0 >= backlog * LATE_PERIODS);
        let is_minor = (own * MINOR_SHARE + 2) * self.line.len() < self.waiting;
        if may_shed && is_overloaded && !is_minor {
            self.sheddable.insert(self.last_number, (client, self.now));
        }
        Admission::Waiting(turn)
    }

    pub(super) fn ever_queued(&self) -> u64 {
        self.last_number
    }

    pub(super) fn wants_measure(&self, client: ClientId) -> bool {
        let hooks = self.clients.get(&client).and_then(|account| account.hooks);
        hooks.is_none_or(|time| time > QUANTUM) || fastrand::u8(..MEASURED_ONE_IN) == 0
    }

    pub(super) fn note_cost(&mut self, client: ClientId, hooks: Duration) {
        if let Some(account) = self.clients.get_mut(&client) {
            account.hooks = Some((account.hooks.unwrap_or(hooks) + hooks) / 2);
        }
    }

    /// Lets some requests in, and sheds some. `other_work` is how long a pass of the worker's queue
    /// takes without them. They get as much, or downloads and handshakes would starve them.
    pub(super) fn run_round(&mut self, now: Duration, other_work: Duration) -> Round {
        (self.now, self.passed) = (now, Duration::ZERO);
        let clients = u32::try_from(self.line.len()).unwrap_or(u32::MAX).max(1);
        // Longer passes are those of a burst, which must not be let in all at once.
        let matched = other_work.min(self.backlog / NEAR_OVERLOAD);
        let budget = (QUANTUM * clients).min(MAX_ROUND).max(matched);
        let (mut spent, mut longest_wait) = (Duration::ZERO, Duration::ZERO);
        let mut highest_usage = self.virtual_time;
        while spent < budget
            && let Some(&(usage, client)) = self.line.first()
            && let Some(account) = self.clients.get_mut(&client)
            && let Some((&number, &(_, arrived))) = account.requests.first_key_value()
        {
            // A long hook runs in slices, over many rounds. The next would only pile up behind it.
            let cost = account.cost();
            if cost > MAX_ROUND && other_work >= QUANTUM && now < account.last_served + cost {
                break;
            }
            account.last_served = now;
            if self.decide(client, number, Verdict::Serve, cost) {
                spent += cost;
                longest_wait = longest_wait.max(now - arrived);
                highest_usage = highest_usage.max(usage + cost);
            }
        }
        // Refusals get as much time as the rest, so clients that retry at once lock nobody out.
        for _ in 0..spent.max(budget).as_nanos() / BASE_COST.as_nanos() {
            match self.sheddable.first_key_value() {
                Some((&number, &(client, arrived))) if now - arrived > self.backlog => {
                    self.decide(client, number, Verdict::Shed, BASE_COST);
                    longest_wait = longest_wait.max(now - arrived);
                }
                _ => break,
            }
        }
        // It advances as each waiting client's share does, or newcomers would always come first.
        let advanced = highest_usage.min(self.virtual_time + spent / clients);
        self.virtual_time = self.line.first().map_or(highest_usage, |first| advanced.max(first.0));
        self.late = match self.late {
            late if longest_wait > self.backlog => Some((late.map_or(now, |it| it.0), now)),
            late => late.filter(|(_, last)| now - *last <= self.backlog),
        };
        let (has_more, backlog) = (self.waiting > 0, self.backlog);
        Round { has_more, is_near_overload: longest_wait > backlog / NEAR_OVERLOAD, backlog }
    }

    /// Ends a request's wait and charges its client. False if the client has left.
    fn decide(&mut self, client: ClientId, number: u64, verdict: Verdict, cost: Duration) -> bool {
        self.sheddable.remove(&number);
        let Some(account) = self.clients.get_mut(&client) else { return false };
        let Some((turn, _)) = account.requests.remove(&number) else { return false };
        let is_there = turn.send(verdict).is_ok();
        self.waiting -= 1;
        self.line.remove(&(account.usage, client));
        account.usage += if is_there { cost } else { Duration::ZERO };
        if !account.requests.is_empty() {
            self.line.insert((account.usage, client));
        }
        is_there
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BACKLOG: Duration = Duration::from_millis(20);
    const US: Duration = Duration::from_micros(1);

    /// A client that keeps some requests in flight.
    #[derive(Default)]
    struct Client {
        in_flight: usize,
        hooks: Duration,
        is_prober: bool,
        waiting: Vec<oneshot::Receiver<Verdict>>,
        served: u32,
        shed: u32,
    }

    fn client(in_flight: usize, hook_micros: u32) -> Client {
        Client { in_flight, hooks: hook_micros * US, ..Client::default() }
    }

    /// Plays a worker for 30 times the backlog limit.
    fn run(clients: &mut [Client]) {
        let ids = Vec::from_iter((0..clients.len()).map(ClientId::of_caller));
        let (mut schedule, mut now) = (Schedule::default(), Duration::ZERO);
        while now < 30 * BACKLOG {
            for (client, id) in clients.iter_mut().zip(&ids) {
                let mut verdicts = Vec::new();
                client.waiting.retain_mut(|it| it.try_recv().map(|it| verdicts.push(it)).is_err());
                for _ in client.waiting.len()..client.in_flight {
                    match schedule.admit(*id, !client.is_prober, BACKLOG, || now) {
                        Admission::Decided(verdict) => verdicts.push(verdict),
                        Admission::Waiting(turn) => client.waiting.push(turn),
                    }
                }
                for verdict in verdicts {
                    now += BASE_COST;
                    if verdict == Verdict::Shed {
                        client.shed += 1;
                    } else {
                        (client.served, now) = (client.served + 1, now + client.hooks);
                        schedule.note_cost(*id, client.hooks);
                    }
                }
            }
            schedule.run_round(now, Duration::ZERO);
        }
    }

    #[test]
    fn clients_get_equal_time_and_only_those_that_want_more_are_shed() {
        let mut clients = [client(400, 80), client(40, 1980), client(5, 80), client(1, 0)];
        run(&mut clients);
        assert_eq!(clients.each_ref().map(|it| it.shed > 0), [true, true, false, false]);
        let time =
            |it: &Client| (it.served * it.hooks + (it.served + it.shed) * BASE_COST).as_millis();
        let [many, costly, few, _] = clients.each_ref().map(time);
        assert!(many.abs_diff(costly) < 30 && many.abs_diff(few) < 30, "{many} {costly} {few}");
    }

    #[test]
    fn equal_clients_are_all_served_and_shed_but_never_a_prober() {
        let mut clients = Vec::from_iter((0..50).map(|_| client(20, 80)));
        clients[0].is_prober = true;
        run(&mut clients);
        assert_eq!(clients[0].shed, 0);
        assert!(clients[1..].iter().all(|it| it.served > 20 && it.shed > 20));
    }

    #[test]
    fn a_burst_waits_and_is_refused_only_past_the_bound() {
        let (mut schedule, mut now) = (Schedule::default(), Duration::ZERO);
        let mut admit = |name| schedule.admit(ClientId::of_caller(name), true, BACKLOG, || now);
        let mut burst = Vec::new();
        loop {
            match admit("heavy") {
                Admission::Waiting(turn) => burst.push(turn),
                Admission::Decided(Verdict::Serve) => {}
                Admission::Decided(Verdict::Shed) => break,
            }
        }
        assert_eq!(burst.len(), MAX_WAITING);
        assert!((0..20).all(|_| !matches!(admit("light"), Admission::Decided(Verdict::Shed))));

        while schedule.run_round(now, Duration::ZERO).has_more {
            now += QUANTUM;
        }
        assert!(burst.iter_mut().all(|turn| turn.try_recv() == Ok(Verdict::Serve)));
    }
}
