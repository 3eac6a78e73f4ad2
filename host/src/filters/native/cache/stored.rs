//! A response in the cache, and the answers that are made of it.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::accept::Negotiation;
use super::freshness::Freshness;
use super::key;
use super::stored_body::StoredBody;
use crate::exchange::conditional::{Selection, date_value};
use crate::exchange::{CacheStatus, Exchange, Response, ResponseSource};

pub(super) struct StoredResponse {
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    /// Shared with the response that replaces this one after a 304.
    pub(super) body: Arc<StoredBody>,
    /// The endpoint that sent the response, which `rewrite-location` needs on a hit.
    pub(super) address: Option<Arc<str>>,
    pub(super) negotiation: Negotiation,
    pub(super) versions: [u32; 2],
    pub(super) freshness: Freshness,
}

impl StoredResponse {
    /// The answer to a request for which the upstream has not confirmed it.
    pub(super) fn answer(&self, exchange: &mut Exchange, status: CacheStatus) -> Response {
        let mut headers = self.headers.clone();
        headers.insert(AGE, self.freshness.age().as_secs().into());
        (exchange.facts.cache, exchange.facts.try_log.address) =
            (Some(status), self.address.clone());
        self.answer_with(headers, exchange)
    }

    /// Heeds the request's conditions and range.
    pub(super) fn answer_with(&self, mut headers: HeaderMap, exchange: &Exchange) -> Response {
        let (head, length) = (&exchange.request.head, self.body.len() as u64);
        let (status, range) = match self.status {
            StatusCode::OK => Selection::of((&head.method, &head.headers), &headers, Some(length))
                .apply(&mut headers, length),
            other => (other, Selection::Whole.apply(&mut headers, length).1),
        };
        let body = match range.is_empty() || head.method == Method::HEAD {
            true => Default::default(),
            false => self.body.read_for(exchange).slice(range.start as usize..range.end as usize),
        };
        // Mark it as the upstream's, so that filters treat a hit like the original response.
        Response { source: ResponseSource::Upstream, ..Response::local(status, headers, body) }
    }

    /// Its headers with those of a 304, apart from those that describe the stored bytes (RFC 9111 §3.2).
    pub(super) fn headers_after(&self, not_modified: &HeaderMap) -> HeaderMap {
        let mut headers = self.headers.clone();
        let is_fixed = |name: &HeaderName| {
            [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, ETAG].contains(name)
                || ["content-digest", "content-md5"].contains(&name.as_str())
        };
        let updates = || not_modified.iter().filter(|(name, _)| !is_fixed(name));
        for name in updates().map(|(name, _)| name).chain(&[AGE, DATE]) {
            headers.remove(name);
        }
        updates().for_each(|(name, value)| _ = headers.append(name, value.clone()));
        headers
    }
}

/// Copies the values, because the originals would keep the connection's whole read buffer alive.
pub(super) fn headers_to_keep(headers: &HeaderMap) -> HeaderMap {
    let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
    let kept = headers.iter().filter(|(name, _)| !key::is_per_request(name));
    let mut kept: HeaderMap =
        kept.filter_map(|(name, value)| Some((name.clone(), copy(value)?))).collect();
    if let Some(now) = date_value(SystemTime::now()) {
        kept.entry(DATE).or_insert(now);
    }
    kept
}
