//! A capacity, and the permits that share it.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::task::{Context, Poll};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use super::holdings::{Charge, Holdings, PermitId};
use super::{ClientId, Owner};

/// How many of a holder's oldest permits are searched for an idle one, and then how many of the rest.
const IDLE_SEARCH: usize = 64;
/// How often, a millisecond apart, `wait_for_revoked` looks before it gives up.
const REVOKED_LOOKS: usize = 250;
/// A client with no more than this fraction of the capacity may take from a heavier route.
const SMALL_SHARE: usize = 16;
/// Revoked permits count as free before they are dropped, up to this fraction of the capacity.
const OVERSHOOT: usize = 4;

/// Clones share one capacity, across threads too.
#[derive(Clone)]
pub(crate) struct FairLimit(Arc<Mutex<State>>);

/// An amount of the resource, which is given back on drop.
pub(crate) struct Permit {
    limit: FairLimit,
    id: PermitId,
    signals: Arc<Signals>,
}

#[derive(Default)]
struct Signals {
    is_revoked: AtomicBool,
    is_idle: AtomicBool,
    waker: AtomicWaker,
}

#[derive(Default)]
struct State {
    capacity: usize,
    used: usize,
    /// The amount of the permits that are revoked and not yet dropped. It is not part of `used`.
    revoked: usize,
    last_id: PermitId,
    permits: HashMap<PermitId, Entry>,
    clients: Holdings,
    routes: Holdings,
    /// Empty permits that wait for one unit each. Their clients take turns.
    waiting: BTreeSet<(ClientId, PermitId)>,
    last_served: ClientId,
}

struct Entry {
    owner: Owner,
    charge: Charge,
    /// The amount that it had when it was revoked.
    revoked: usize,
    signals: Arc<Signals>,
}

impl FairLimit {
    pub(crate) fn new(capacity: usize) -> Self {
        Self(Arc::new(Mutex::new(State { capacity, ..State::default() })))
    }

    /// A smaller capacity revokes nothing by itself.
    pub(crate) fn set_capacity(&self, capacity: usize) {
        let mut state = self.0.lock();
        state.capacity = capacity;
        state.serve_waiting();
    }

    pub(crate) fn used(&self) -> usize {
        self.0.lock().used
    }

    /// Waits, briefly, until no more than `most` is revoked and still held, and more can be revoked.
    /// A burst of newcomers would otherwise outrun the holders that they displace.
    pub(crate) async fn wait_for_revoked(&self, most: usize) {
        let is_behind = || {
            let state = self.0.lock();
            state.revoked > most.min(state.capacity / OVERSHOOT)
        };
        for _ in (0..REVOKED_LOOKS).take_while(|_| is_behind()) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// What the owner's client holds on all routes, and what all clients hold on its route.
    pub(crate) fn held_by(&self, owner: Owner) -> (usize, usize) {
        let state = self.0.lock();
        (state.clients.amount(owner.client.0), state.routes.amount(owner.route))
    }

    /// A permit for nothing yet, to `grow`.
    pub(crate) fn empty_permit(&self, owner: Owner) -> Permit {
        let (mut state, signals) = (self.0.lock(), Arc::<Signals>::default());
        state.last_id += 1;
        let (id, charge) = (state.last_id, Charge { amount: 0, is_revocable: true });
        state.permits.insert(id, Entry { owner, charge, revoked: 0, signals: signals.clone() });
        Permit { limit: self.clone(), id, signals }
    }

    /// Takes `amount`, from heavier holders if need be. `None` means that the request is refused.
    pub(crate) fn acquire(&self, owner: Owner, amount: usize) -> Option<Permit> {
        Some(self.empty_permit(owner)).filter(|permit| permit.grow(amount))
    }
}

impl Permit {
    /// Takes `more`, from heavier holders if need be. Returns false if that is refused.
    #[must_use]
    pub(crate) fn grow(&self, more: usize) -> bool {
        self.limit.0.lock().grow(self.id, more, true)
    }

    /// Takes `more` only if it is free, for work that can do without.
    #[must_use]
    pub(crate) fn grow_if_free(&self, more: usize) -> bool {
        self.limit.0.lock().grow(self.id, more, false)
    }

    pub(crate) fn shrink(&self, less: usize) {
        let mut state = self.limit.0.lock();
        state.update(self.id, |_, charge| charge.amount = charge.amount.saturating_sub(less));
        state.serve_waiting();
    }

    /// Permits are revocable at first. One that is not still counts against its owner.
    pub(crate) fn set_revocable(&self, is_revocable: bool) {
        self.limit.0.lock().update(self.id, |_, charge| charge.is_revocable = is_revocable);
    }

    /// Moves the charge, as when a filter has named the caller.
    pub(crate) fn set_owner(&self, new: Owner) {
        self.limit.0.lock().update(self.id, |owner, _| *owner = new);
    }

    /// A holder's idle permits are revoked before its others. This takes no lock.
    pub(crate) fn set_idle(&self, is_idle: bool) {
        self.signals.is_idle.store(is_idle, Relaxed);
    }

    pub(crate) fn is_revoked(&self) -> bool {
        self.signals.is_revoked.load(SeqCst)
    }

    /// Only the task that polled last is woken.
    pub(crate) fn poll_revoked(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.signals.waker.register(cx.waker());
        if self.is_revoked() { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(crate) fn revoked(&self) -> impl Future<Output = ()> {
        poll_fn(|cx| self.poll_revoked(cx))
    }

    /// Puts an empty permit in line for one unit, and is ready once it has that.
    pub(super) fn poll_turn(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.signals.waker.register(cx.waker());
        let mut state = self.limit.0.lock();
        let Some(client) = state.client_if_empty(self.id) else { return Poll::Ready(()) };
        state.waiting.insert((client, self.id));
        state.serve_waiting();
        state.client_if_empty(self.id).map_or(Poll::Ready(()), |_| Poll::Pending)
    }

    /// Gives a permit that is in line its unit now, if a heavier holder has one.
    pub(super) fn preempt(&self) {
        let mut state = self.limit.0.lock();
        if let Some(client) = state.client_if_empty(self.id)
            && state.grow(self.id, 1, true)
        {
            state.waiting.remove(&(client, self.id));
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.limit.0.lock();
        state.update(self.id, |_, charge| *charge = Charge::default());
        if let Some(entry) = state.permits.remove(&self.id) {
            state.revoked -= entry.revoked;
            state.waiting.remove(&(entry.owner.client, self.id));
        }
        state.serve_waiting();
    }
}

impl State {
    /// Changes a permit, and keeps the sums in step with it.
    fn update(&mut self, id: PermitId, change: impl FnOnce(&mut Owner, &mut Charge)) {
        let Some(entry) = self.permits.get_mut(&id) else { return };
        let (old_owner, mut old) = (entry.owner, entry.charge);
        change(&mut entry.owner, &mut entry.charge);
        self.used = self.used - old.amount + entry.charge.amount;
        let mut record = |owner: Owner, old, new| {
            self.clients.replace(owner.client.0, id, old, new);
            self.routes.replace(owner.route, id, old, new);
        };
        if old_owner != entry.owner {
            record(old_owner, std::mem::take(&mut old), Charge::default());
        }
        record(entry.owner, old, entry.charge);
    }

    fn grow(&mut self, id: PermitId, more: usize, may_revoke: bool) -> bool {
        let Some(&Entry { owner, revoked: 0, .. }) = self.permits.get(&id) else { return false };
        // Above a capacity that was lowered, a newcomer revokes only as much as it takes.
        let ceiling = if may_revoke { self.capacity.max(self.used) } else { self.capacity };
        while more > ceiling.saturating_sub(self.used) {
            let may_revoke =
                may_revoke && more <= self.capacity && self.revoked <= self.capacity / OVERSHOOT;
            match may_revoke.then(|| self.victim(owner, more)).flatten() {
                Some(victim) => self.revoke(victim),
                None => return false,
            }
        }
        self.update(id, |_, charge| charge.amount += more);
        true
    }

    /// A permit of a client that holds more than `asker` would. Failing that, one of a route that
    /// does, as when many clients wait for one slow service.
    fn victim(&self, asker: Owner, more: usize) -> Option<PermitId> {
        let by_client = self.clients.amount(asker.client.0) + more;
        let by_route = self.routes.amount(asker.route) + more;
        let is_small = by_client <= (self.capacity / SMALL_SHARE).max(more);
        let client = self.clients.heaviest().filter(|(amount, _)| *amount > by_client);
        let route = || self.routes.heaviest().filter(|(amount, _)| is_small && *amount > by_route);
        let (_, permits) = client.or_else(route)?;
        let is_idle = |id: &&PermitId| self.permits[*id].signals.is_idle.load(Relaxed);
        let (first, last) = (*permits.first()?, *permits.last()?);
        let step = ((last - first) as usize / IDLE_SEARCH).max(1);
        let spread = (first..=last).rev().step_by(step).filter_map(|id| permits.range(id..).next());
        Some(*permits.iter().take(IDLE_SEARCH).chain(spread).find(is_idle).unwrap_or(&first))
    }

    fn revoke(&mut self, id: PermitId) {
        let mut amount = 0;
        self.update(id, |_, charge| amount = std::mem::take(charge).amount);
        if let Some(entry) = self.permits.get_mut(&id) {
            (entry.revoked, self.revoked) = (amount, self.revoked + amount);
            entry.signals.is_revoked.store(true, SeqCst);
            entry.signals.waker.wake();
        }
    }

    fn client_if_empty(&self, id: PermitId) -> Option<ClientId> {
        let entry = self.permits.get(&id)?;
        (entry.charge.amount + entry.revoked == 0).then_some(entry.owner.client)
    }

    fn serve_waiting(&mut self) {
        while self.used < self.capacity {
            let next_client = self.waiting.range((self.last_served, PermitId::MAX)..).next();
            let Some(&(client, id)) = next_client.or(self.waiting.first()) else { return };
            self.waiting.remove(&(client, id));
            self.last_served = client;
            self.update(id, |_, charge| charge.amount = 1);
            self.permits[&id].signals.waker.wake();
        }
    }
}
