//! Decides what a cache does with a request: answer it, have it wait for another, or let it fetch.

use std::sync::Arc;
use std::time::Instant;

use http::header::RANGE;
use http::{HeaderMap, Method, StatusCode};

use super::directives::Directives;
use super::fetch::Fetch;
use super::freshness::Use;
use super::key::{self, Key};
use super::lock::{Ending, Lock};
use super::stored::StoredResponse;
use super::{Cache, Item};
use crate::exchange::{CacheStatus, Exchange, Reserved, Response};
use crate::runtime::carryover::Revision;
use crate::state::invalidation::{Resource, Site};

/// A request may first wait for another variant than its own, since `Vary` is not known until an
/// answer has come.
const MAX_WAITS: usize = 3;

pub(crate) enum Lookup {
    Answer(Response),
    /// A stale answer, and the fetch that refreshes it in the background.
    AnswerAndRefresh(Response, Fetch),
    Fetch(Fetch),
    /// The request is not cacheable.
    Bypass,
}

/// What a cache has for one request.
pub(super) struct Slot {
    pub(super) cache: Arc<Cache>,
    pub(super) key: Key,
    /// The invalidation versions of the client's and the upstream's URL, read before the request is
    /// sent.
    pub(super) versions: [u32; 2],
    pub(super) directives: Directives,
    /// It may be stale, or overtaken by a write.
    pub(super) stored: Option<Arc<StoredResponse>>,
    /// Whether the last answer could not be kept.
    pub(super) passes: bool,
    /// The key of the request's variant, once it is known what the answers vary by.
    pub(super) variant: Option<Key>,
}

impl Cache {
    /// For a request that has passed every filter, and is about to go to `upstream`. An answer is
    /// found only under the `revisions` of the route and the upstream that it was stored with.
    pub(crate) async fn look_up(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        upstream: &str,
        revisions: [Revision; 2],
        reserved: &Reserved,
    ) -> Lookup {
        let directives = Directives::of(&exchange.request.head.headers);
        let key = self.settings.key(exchange, upstream, revisions, reserved);
        let Some(key) = key.filter(|_| !directives.no_store) else { return Lookup::Bypass };
        let (began, mut waits, mut lock) = (Instant::now(), 0, None::<Lock>);
        loop {
            let slot = self.slot(key, directives, exchange, upstream);
            if let Some(stored) = slot.current() {
                let is_waited_for =
                    waits > 0 && stored.freshness.was_fresh && stored.freshness.received > began;
                match stored.freshness.use_for(&directives) {
                    Use::Fresh => return Lookup::Answer(stored.answer(exchange, CacheStatus::Hit)),
                    _ if is_waited_for => {
                        return Lookup::Answer(stored.answer(exchange, CacheStatus::Hit));
                    }
                    Use::Stale => {
                        return Lookup::Answer(stored.answer(exchange, CacheStatus::Stale));
                    }
                    Use::StaleWhileRevalidating => {
                        let answer = stored.answer(exchange, CacheStatus::Stale);
                        return match lock.ok_or(()).or_else(|()| self.locks.take(slot.lock_name()))
                        {
                            Ok(lock) => {
                                Lookup::AnswerAndRefresh(answer, Fetch::new(slot, Some(lock)))
                            }
                            Err(_) => Lookup::Answer(answer),
                        };
                    }
                    Use::AfterValidation => {}
                }
            }
            if directives.only_if_cached {
                exchange.facts.cache = Some(CacheStatus::Miss);
                exchange.facts.reason =
                    Some("the request has only-if-cached, and nothing is".into());
                return Lookup::Answer(Response::problem(
                    StatusCode::GATEWAY_TIMEOUT,
                    &exchange.facts,
                ));
            }
            if lock.is_some() || waits == MAX_WAITS || !slot.is_worth_waiting(exchange) {
                return Lookup::Fetch(Fetch::new(slot, lock));
            }
            let waiter = match self.locks.take(slot.lock_name()) {
                // Look once more, since the last holder may just have stored its answer.
                Ok(taken) => {
                    lock = Some(taken);
                    continue;
                }
                Err(waiter) => waiter,
            };
            let deadline = (began + self.settings.wait.0).into();
            let ending = tokio::time::timeout_at(deadline, waiter.wait()).await;
            waits = match (ending.unwrap_or(Ending::UpstreamFailed), slot.for_error()) {
                (Ending::LookAgain, _) => waits + 1,
                (Ending::UpstreamFailed, Some(stored)) => {
                    return Lookup::Answer(stored.answer(exchange, CacheStatus::Stale));
                }
                (Ending::UpstreamFailed | Ending::NotShared, _) => MAX_WAITS,
            };
        }
    }

    fn slot(
        self: &Arc<Self>,
        key: Key,
        directives: Directives,
        exchange: &Exchange,
        upstream: &str,
    ) -> Slot {
        let head = &exchange.request.head;
        let host = head.public_host().unwrap_or("unnamed").to_ascii_lowercase();
        let resources = [
            Resource::at(Site::Host(&host), exchange.facts.target.path()),
            Resource::at(Site::Upstream(upstream), head.target.path()),
        ];
        let versions = resources.map(|resource| resource.map_or(0, Resource::version));
        let variant = self.variant(&key, &head.headers);
        let (stored, passes) = match variant.and_then(|variant| self.items.get(&variant)) {
            Some(Item::Stored(stored)) if stored.negotiation.suits(&head.headers) => {
                (Some(stored), false)
            }
            Some(Item::Passes(until)) => (None, Instant::now() < until),
            _ => (None, false),
        };
        Slot { cache: self.clone(), key, versions, directives, stored, passes, variant }
    }

    fn variant(&self, key: &Key, request: &HeaderMap) -> Option<Key> {
        let Item::VariesBy(names) = self.items.get(key)? else { return None };
        Some(key::variant(key, &names, request))
    }
}

impl Slot {
    /// The stored answer, unless a write has overtaken it.
    fn current(&self) -> Option<&Arc<StoredResponse>> {
        self.stored.as_ref().filter(|stored| stored.versions == self.versions)
    }

    /// The stored answer, if it may take the place of an error.
    pub(super) fn for_error(&self) -> Option<&Arc<StoredResponse>> {
        self.current().filter(|stored| stored.freshness.may_stand_in_for_error(&self.directives))
    }

    fn lock_name(&self) -> (Key, [u32; 2]) {
        (self.variant.unwrap_or(self.key), self.versions)
    }

    /// Whether this request's answer could serve others, and theirs this one.
    fn is_worth_waiting(&self, exchange: &Exchange) -> bool {
        let (head, asked) = (&exchange.request.head, &self.directives);
        let is_demanding = asked.no_cache || asked.max_age.is_some() || asked.min_fresh.is_some();
        head.method == Method::GET
            && !head.headers.contains_key(RANGE)
            && !is_demanding
            && !self.passes
            && self.stored.as_ref().is_none_or(|stored| stored.freshness.can_be_shared())
    }
}
