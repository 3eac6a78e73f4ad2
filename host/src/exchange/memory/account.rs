//! What one HTTP/1.1 connection or HTTP/2 stream holds of the total.
//!
//! An account sums its charges, and has one permit for them. If that permit cannot grow, or is
//! revoked, the account is *refused*, and the task that serves it is woken to end its request.
//! Nothing else has to watch for that, since a stalled body is polled by nobody.

use std::future::poll_fn;
use std::net::IpAddr;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{FREE_BYTES, TOTAL, refusal, with_guard};
use crate::exchange::Failure;
use crate::runtime::fair_share::{ClientId, Owner, Permit};

/// Permits grow in steps of this size.
const STEP_BYTES: usize = 4 << 10;
/// What a piece of a body costs besides its data. It matters for a body in tiny pieces.
const PIECE_BYTES: usize = 128;

/// The default charges nobody. It is for the gateway's own calls, which have their own bounds.
#[derive(Clone, Default)]
pub(crate) struct Account(Option<Arc<Shared>>);

/// The serving task's handle. Once that is dropped, nobody is left to act on a refusal.
pub(crate) struct OpenAccount(Account);

/// A number of bytes, which are given back on drop.
pub(crate) struct Charge {
    account: Account,
    bytes: usize,
}

struct Shared {
    task: Waker,
    /// Whether it has a permit or is refused, for reading without the lock.
    is_charged: AtomicBool,
    /// Stands in for the owner until a request names one.
    peer: IpAddr,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    owner: Option<Owner>,
    held: usize,
    /// The part of `held` that is left from a refused request, and is about to be freed.
    written_off: usize,
    permit: Option<Permit>,
    /// The permit's amount.
    granted: usize,
    is_refused: bool,
    awaits_release: bool,
    is_closed: bool,
}

impl Account {
    pub(crate) fn none() -> &'static Self {
        static NONE: Account = Account(None);
        &NONE
    }

    /// An account that the calling task watches.
    pub(crate) fn open(peer: IpAddr) -> impl Future<Output = OpenAccount> {
        poll_fn(move |cx| {
            let (task, is_charged) = (cx.waker().clone(), AtomicBool::new(false));
            let shared = Shared { task, is_charged, peer, state: Mutex::default() };
            Poll::Ready(OpenAccount(Self(Some(Arc::new(shared)))))
        })
    }

    pub(crate) fn owner(&self) -> Owner {
        self.0.as_ref().map(|shared| shared.owner(&shared.state.lock())).unwrap_or_default()
    }

    pub(super) fn set_owner(&self, owner: Owner) {
        let Some(shared) = &self.0 else { return };
        let mut state = shared.state.lock();
        if state.owner.replace(owner) != Some(owner) {
            state.permit.iter().for_each(|permit| permit.set_owner(owner));
        }
    }

    /// A charge for nothing yet, to `resize`.
    pub(crate) fn empty_charge(&self) -> Charge {
        Charge { account: self.clone(), bytes: 0 }
    }

    /// Charges bytes that are in memory already. If there is no room, the account is refused.
    pub(crate) fn charge(&self, bytes: usize) -> Charge {
        let mut charge = self.empty_charge();
        charge.set(bytes);
        charge
    }

    /// `data`, charged with its spare capacity for as long as any of it is kept.
    pub(crate) fn hold(&self, data: Vec<u8>) -> Bytes {
        let charge = self.charge(data.capacity() + PIECE_BYTES);
        with_guard(data, charge)
    }

    /// Like `hold`, for data that fills most of its allocation.
    pub(crate) fn hold_slice(&self, data: Bytes) -> Bytes {
        let charge = self.charge(data.len() + PIECE_BYTES);
        with_guard(data, charge)
    }

    pub(crate) fn is_charged(&self) -> bool {
        self.0.as_ref().is_some_and(|shared| shared.is_charged.load(SeqCst))
    }

    /// Once this has returned true, it does so until `reopen`, whatever is freed meanwhile.
    pub(crate) fn is_refused(&self) -> bool {
        self.is_charged() && self.0.as_ref().is_some_and(|it| it.state.lock().note_revocation())
    }

    /// Awaits `work`, in the task that opened the account. `None` means that it was refused first.
    pub(crate) fn unless_refused<F: Future + Unpin>(
        &self,
        mut work: F,
    ) -> impl Future<Output = Option<F::Output>> {
        poll_fn(move |cx| match Pin::new(&mut work).poll(cx) {
            Poll::Pending if self.is_refused() => Poll::Ready(None),
            polled => polled.map(Some),
        })
    }

    /// Ends a refusal. The request must have let go of its bodies.
    pub(super) fn reopen(&self) {
        let Some(shared) = &self.0 else { return };
        let state = &mut *shared.state.lock();
        (state.is_refused, state.written_off) = (false, state.held);
        shared.drop_permit(state);
    }
}

impl OpenAccount {
    /// Waits until its bodies have left memory. Returns false if it is refused first.
    pub(crate) async fn released(&self) -> bool {
        self.0.0.iter().for_each(|shared| shared.state.lock().awaits_release = true);
        let released = poll_fn(|_| if self.is_charged() { Poll::Pending } else { Poll::Ready(()) });
        self.unless_refused(released).await.is_some()
    }
}

impl Deref for OpenAccount {
    type Target = Account;

    fn deref(&self) -> &Account {
        &self.0
    }
}

/// What outlasts the task, such as a body that `on-complete` reads, stays charged.
impl Drop for OpenAccount {
    fn drop(&mut self) {
        let Some(shared) = &self.0.0 else { return };
        let state = &mut *shared.state.lock();
        state.is_closed = true;
        state.permit.iter().for_each(|permit| permit.set_revocable(false));
        if state.note_revocation() {
            shared.drop_permit(state);
        }
    }
}

impl Charge {
    /// Fails if the account is refused. Call it before the allocation that it is for.
    pub(crate) fn resize(&mut self, bytes: usize) -> Result<(), Failure> {
        self.set(bytes);
        if self.account.is_refused() { Err(refusal()) } else { Ok(()) }
    }

    /// For memory that is allocated already. A refusal is left to the account's task.
    pub(crate) fn set(&mut self, bytes: usize) {
        let old = std::mem::replace(&mut self.bytes, bytes);
        match &self.account.0 {
            Some(shared) if bytes > old => shared.grow(bytes - old),
            Some(shared) if bytes < old => shared.shrink(old - bytes),
            _ => {}
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl Shared {
    fn owner(&self, state: &State) -> Owner {
        state.owner.unwrap_or_else(|| Owner::new("", ClientId::of_address(self.peer)))
    }

    fn grow(&self, bytes: usize) {
        let state = &mut *self.state.lock();
        state.held += bytes;
        let more = state.needed().saturating_sub(state.granted);
        if more == 0 || state.is_refused {
            return;
        }
        let permit = state.permit.take().unwrap_or_else(|| self.new_permit(state));
        if permit.grow(more) {
            state.granted += more;
        } else {
            state.is_refused = true;
            self.task.wake_by_ref();
        }
        state.permit = Some(permit);
    }

    fn new_permit(&self, state: &State) -> Permit {
        self.is_charged.store(true, SeqCst);
        let permit = TOTAL.empty_permit(self.owner(state));
        let _ = permit.poll_revoked(&mut Context::from_waker(&self.task));
        if state.is_closed {
            permit.set_revocable(false);
        }
        permit
    }

    fn shrink(&self, bytes: usize) {
        let state = &mut *self.state.lock();
        state.held -= bytes;
        state.written_off = state.written_off.min(state.held);
        let (Some(permit), needed) = (&state.permit, state.needed()) else { return };
        let spare = state.granted.saturating_sub(needed);
        if needed == 0 {
            self.drop_permit(state);
        } else if spare > 0 {
            permit.shrink(spare);
            state.granted = needed;
        }
    }

    fn drop_permit(&self, state: &mut State) {
        (state.permit, state.granted) = (None, 0);
        self.is_charged.store(state.is_refused, SeqCst);
        if state.awaits_release {
            self.task.wake_by_ref();
        }
    }
}

impl State {
    fn needed(&self) -> usize {
        (self.held - self.written_off).saturating_sub(FREE_BYTES).next_multiple_of(STEP_BYTES)
    }

    /// Returns whether the account is refused.
    fn note_revocation(&mut self) -> bool {
        self.is_refused |= self.permit.as_ref().is_some_and(Permit::is_revoked);
        self.is_refused
    }
}
