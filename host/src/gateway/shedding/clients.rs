//! Tells whose a request is before its filters have run, and whether a worker has several clients.
//!
//! Only the filters can name a caller, and shedding has to come before them. So a worker remembers
//! which client a request turned out to be, by a hash of its address, route and credentials. Until that
//! is known, an address has two clients: one for credentials that are new to the worker, and one for
//! their repeats. So inventing credentials gains nothing, and a newcomer does not wait behind a flood
//! that has just begun. The guess decides only a request's turn, and never its access.

use std::cell::{Cell, LazyCell, RefCell};
use std::hash::{BuildHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::quality::RandomState;
use quick_cache::unsync::Cache;

use crate::exchange::{Exchange, Facts};
use crate::gateway::route::Route;
use crate::runtime::fair_share::ClientId;

const MAX_REMEMBERED: usize = 16_384;
/// How long a client counts as present after a request.
const PRESENCE: Duration = Duration::from_secs(10);
/// A header whose name ends like this may identify the caller.
const CREDENTIAL_NAMES: [&str; 7] =
    ["authorization", "cookie", "key", "token", "auth", "jwt", "secret"];
/// This one ends like a credential, and differs for each request.
const IDEMPOTENCY_KEY: &str = "idempotency-key";

thread_local! {
    static HASHER: RandomState = RandomState::default();
    /// None until a request with that hash has passed the filters.
    static REMEMBERED: RefCell<Cache<u64, Option<ClientId>>> = RefCell::new(Cache::new(MAX_REMEMBERED));
    static LAST_ADDRESS: Cell<Option<IpAddr>> = const { Cell::new(None) };
    static LAST_CLIENT: Cell<Option<ClientId>> = const { Cell::new(None) };
    /// When a request last came from another client than the one before.
    static LAST_CHANGE: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Who seems to have sent a request.
pub(super) struct Sender {
    pub(super) client: ClientId,
    pub(super) is_unverified: bool,
    /// None for a request without credentials.
    fingerprint: Option<u64>,
}

impl Sender {
    pub(super) fn of(route: &Route, exchange: &Exchange) -> Self {
        let address = LazyCell::new(|| ClientId::of_address(exchange.facts.client_ip));
        if route.is_health() {
            // A prober may share its address with a flood.
            let client = ClientId::of_caller(("prober", *address));
            return Self { client, is_unverified: false, fingerprint: None };
        }
        let fingerprint = fingerprint(route, exchange);
        let (known, is_new) = match fingerprint {
            Some(hash) => REMEMBERED.with_borrow_mut(|all| {
                let seen = all.get(&hash).copied();
                if seen.is_none() {
                    all.insert(hash, None);
                }
                (seen.flatten(), seen.is_none())
            }),
            None => (Some(*address), false),
        };
        known.into_iter().for_each(|client| note_client(client, &exchange.facts));
        let client = known.unwrap_or_else(|| ClientId::of_caller(("unverified", is_new, *address)));
        Self { client, is_unverified: known.is_none(), fingerprint }
    }

    /// Called after the request's filters.
    pub(super) fn learn(self, exchange: &Exchange) {
        if let Some(hash) = self.fingerprint {
            let client = exchange.caller().client_id();
            note_client(client, &exchange.facts);
            REMEMBERED.with_borrow_mut(|all| all.insert(hash, Some(client)));
        }
    }
}

fn fingerprint(route: &Route, exchange: &Exchange) -> Option<u64> {
    let headers = exchange.request.head.headers.iter();
    let mut credentials = headers.filter(|(name, _)| is_credential(name.as_str())).peekable();
    credentials.peek()?;
    HASHER.with(|hasher| {
        let mut hash = hasher.build_hasher();
        (exchange.facts.client_ip, route.index).hash(&mut hash);
        credentials.for_each(|header| header.hash(&mut hash));
        Some(hash.finish())
    })
}

fn is_credential(name: &str) -> bool {
    CREDENTIAL_NAMES.iter().any(|end| name.ends_with(end))
        && !name.ends_with(IDEMPOTENCY_KEY)
        && name != http::header::SEC_WEBSOCKET_KEY
}

/// Called for every request, so it only compares.
pub(super) fn note_address(facts: &Facts) {
    if LAST_ADDRESS.replace(Some(facts.client_ip)).is_some_and(|last| last != facts.client_ip) {
        LAST_CHANGE.set(Some(facts.started));
    }
}

fn note_client(client: ClientId, facts: &Facts) {
    if LAST_CLIENT.replace(Some(client)).is_some_and(|last| last != client) {
        LAST_CHANGE.set(Some(facts.started));
    }
}

/// A worker with one client has nobody to protect, and is faster without a schedule.
pub(super) fn are_several() -> bool {
    LAST_CHANGE.get().is_some_and(|at| at.elapsed() < PRESENCE)
}
