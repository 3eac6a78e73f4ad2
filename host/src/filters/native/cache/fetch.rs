//! A cacheable request's call to the upstream: what it asks, and what the cache makes of the answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, RANGE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::accept::Negotiation;
use super::freshness::{self, Freshness};
use super::key::{self, Key};
use super::lock::{Ending, Lock};
use super::lookup::Slot;
use super::stored::{StoredResponse, headers_to_keep};
use super::stored_body::StoredBody;
use super::{Item, fill};
use crate::exchange::conditional::Selection;
use crate::exchange::{
    Body, CacheStatus, Exchange, Failure, RequestHead, Response, ResponseSource,
};
use crate::upstream::Reply;

/// How long requests go straight to the upstream after an answer that could not be kept.
const PASS_TIME: Duration = Duration::from_secs(120);
const CONDITIONS: [(HeaderName, HeaderName); 2] =
    [(IF_NONE_MATCH, ETAG), (IF_MODIFIED_SINCE, LAST_MODIFIED)];

pub(crate) struct Fetch {
    slot: Slot,
    lock: Option<Lock>,
    /// The client's own conditions, while the cache's are in their place.
    set_aside: Option<Vec<(HeaderName, HeaderValue)>>,
    sent: Instant,
}

/// Where an answer goes in the cache.
struct Place {
    names: Vec<HeaderName>,
    variant: Key,
}

impl Fetch {
    pub(super) fn new(slot: Slot, lock: Option<Lock>) -> Self {
        Self { slot, lock, set_aside: None, sent: Instant::now() }
    }

    /// Asks for what the cache needs. A 304 to the client's own conditions would leave it empty.
    pub(crate) fn prepare(&mut self, head: &mut RequestHead) {
        let is_whole = head.method == Method::GET && !head.headers.contains_key(RANGE);
        let stored = self.slot.stored.as_ref().filter(|stored| stored.status == StatusCode::OK);
        if self.slot.passes || !is_whole {
            return;
        }
        let mut own = Vec::new();
        for (condition, validator) in CONDITIONS {
            own.extend(
                head.headers.get_all(&condition).iter().map(|it| (condition.clone(), it.clone())),
            );
            head.headers.remove(&condition);
            // A write within the second would not show in `Last-Modified`.
            let stored = stored.filter(|it| validator == ETAG || it.versions == self.slot.versions);
            head.headers.extend(
                stored.and_then(|it| Some((condition, it.headers.get(validator)?.clone()))),
            );
        }
        self.set_aside = Some(own);
    }

    /// Gives what the client gets.
    pub(crate) fn finish(
        mut self,
        exchange: &mut Exchange,
        result: Result<Reply, Failure>,
    ) -> Result<Reply, Failure> {
        let has_own_conditions = self.restore_conditions(&mut exchange.request.head.headers);
        exchange.facts.cache = Some(CacheStatus::Miss);
        if exchange.facts.fell_back || has_failed(&result) {
            self.end(Ending::UpstreamFailed);
            if let Some(stored) = self.slot.for_error() {
                match result {
                    Ok(_) => {
                        exchange.facts.reason = Some("a stale answer stood in for an error".into())
                    }
                    Err(failure) => exchange.facts.note_failure(&failure),
                }
                return Ok(stored.answer(exchange, CacheStatus::Stale).into());
            }
        }
        let mut reply = result?;
        let (head, response) = (&exchange.request.head, &mut reply.response);
        if response.status == StatusCode::NOT_MODIFIED
            && let Some(stored) = self.slot.stored.clone().filter(|_| has_own_conditions)
        {
            return Ok(self.refresh(&stored, &response.headers, exchange).into());
        }
        if head.method == Method::GET
            && !exchange.facts.fell_back
            && matches!(response.source, ResponseSource::Upstream)
        {
            self.store(exchange, response);
        }
        if has_own_conditions
            && response.status == StatusCode::OK
            && Selection::of((&head.method, &head.headers), &response.headers, None)
                == Selection::NotModified
        {
            (response.status, _) = Selection::NotModified.apply(&mut response.headers, 0);
            response.body = Body::default();
        }
        Ok(reply)
    }

    /// Returns whether the request went out with the cache's conditions, and not with the client's.
    fn restore_conditions(&mut self, request: &mut HeaderMap) -> bool {
        let Some(own) = self.set_aside.take() else { return false };
        CONDITIONS.iter().for_each(|(condition, _)| _ = request.remove(condition));
        own.into_iter().for_each(|(name, value)| _ = request.append(name, value));
        true
    }

    fn refresh(
        self,
        stored: &StoredResponse,
        not_modified: &HeaderMap,
        exchange: &mut Exchange,
    ) -> Response {
        let headers = stored.headers_after(not_modified);
        // A fallback's 304 says nothing of what the upstream has.
        if !exchange.facts.fell_back {
            let kept = self.describe(stored.status, &headers, exchange);
            self.keep(
                kept.map(|(place, new)| {
                    (place, StoredResponse { body: stored.body.clone(), ..new })
                }),
            );
        }
        exchange.facts.cache = Some(CacheStatus::Revalidated);
        stored.answer_with(headers, exchange)
    }

    fn store(mut self, exchange: &Exchange, response: &mut Response) {
        if !freshness::is_about_resource(response.status) {
            return self.end(Ending::NotShared);
        }
        let Some((place, stored)) = self.describe(response.status, &response.headers, exchange)
        else {
            return self.keep(None);
        };
        let max = self.slot.cache.settings.max_body.0;
        fill::start(&mut response.body, max, exchange.account(), move |body| {
            let with_body =
                |body| StoredResponse { body: Arc::new(StoredBody::new(body)), ..stored };
            self.keep(body.map(|body| (place, with_body(body))));
        });
    }

    /// The answer as it would be stored, without its body. None if it may not be.
    fn describe(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        exchange: &Exchange,
    ) -> Option<(Place, StoredResponse)> {
        let freshness = Freshness::of((status, headers), &self.slot.cache.settings, self.sent)?;
        let (names, request) = (key::varies_by(headers)?, &exchange.request.head.headers);
        let stored = StoredResponse {
            status,
            headers: headers_to_keep(headers),
            body: Arc::default(),
            address: exchange.facts.try_log.address.clone(),
            negotiation: Negotiation::of(request, headers),
            versions: self.slot.versions,
            freshness,
        };
        Some((Place { variant: key::variant(&self.slot.key, &names, request), names }, stored))
    }

    /// Puts the answer in the place of the earlier one, or else a note that it could not be kept.
    fn keep(mut self, answer: Option<(Place, StoredResponse)>) {
        let Slot { cache, key, variant: earlier, .. } = &self.slot;
        let passes = Item::Passes(Instant::now() + PASS_TIME);
        let is_shared = answer.as_ref().is_some_and(|(_, stored)| stored.freshness.can_be_shared());
        match (answer, earlier) {
            (Some((Place { names, variant }, stored)), _) => {
                cache.items.insert(variant, Item::Stored(Arc::new(stored)));
                cache.items.insert(*key, Item::VariesBy(names.into()));
            }
            (None, Some(variant)) => cache.items.insert(*variant, passes),
            (None, None) => {
                cache.items.insert(key::variant(key, &[], &HeaderMap::new()), passes);
                cache.items.insert(*key, Item::VariesBy([].into()));
            }
        }
        self.end(if is_shared { Ending::LookAgain } else { Ending::NotShared });
    }

    fn end(&mut self, ending: Ending) {
        self.lock.take().into_iter().for_each(|lock| lock.end(ending));
    }
}

/// The errors of RFC 5861 §4. A failure that is `logged` is a filter's, and stands.
fn has_failed(result: &Result<Reply, Failure>) -> bool {
    match result {
        Ok(reply) => matches!(reply.response.status.as_u16(), 500 | 502..=504),
        Err(failure) => matches!(failure.kind.status().as_u16(), 502..=504) && !failure.logged,
    }
}
