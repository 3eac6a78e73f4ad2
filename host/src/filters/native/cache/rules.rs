//! Which requests may share an answer, and for how long.

use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use http::header::{
    ACCEPT_ENCODING, AGE, AUTHORIZATION, CACHE_CONTROL, COOKIE, DATE, EXPIRES, HOST, RANGE,
    SET_COOKIE, UPGRADE, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use http_body::Body as _;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;

use crate::exchange::headers::{
    X_FORWARDED_HOST, X_FORWARDED_PREFIX, X_FORWARDED_PROTO, has_token, tokens,
};
use crate::exchange::{Exchange, Response, Source};

/// A hash, so that no credential is kept.
pub(super) type Key = [u8; 32];

const DECIDING: [HeaderName; 7] = [
    HOST,
    X_FORWARDED_HOST,
    X_FORWARDED_PROTO,
    X_FORWARDED_PREFIX,
    AUTHORIZATION,
    COOKIE,
    ACCEPT_ENCODING,
];

/// What the request had in the headers that the answer's `Vary` names.
pub(super) struct Variant {
    names: Vec<HeaderName>,
    values: Key,
}

/// None for a request that the cache leaves alone.
pub(super) fn key(exchange: &Exchange) -> Option<Key> {
    let (head, facts) = (&exchange.request.head, &exchange.facts);
    if head.method != Method::GET
        || !exchange.request.body.is_end_stream()
        || [RANGE, UPGRADE, HeaderName::from_static("sec-websocket-key")]
            .iter()
            .any(|name| head.headers.contains_key(name))
        || has_token(&head.headers, &CACHE_CONTROL, "no-store")
    {
        return None;
    }
    let mut hash = Context::new(&SHA256);
    let texts = [
        Some(&*facts.route.as_ref()?.id),
        Some(facts.target.as_str()),
        Some(head.target.as_str()),
        exchange.chosen_upstream.as_deref(),
        exchange.attributes.get("subject"),
        exchange.attributes.get("consumer"),
    ];
    for text in texts {
        add(&mut hash, text.into_iter().map(str::as_bytes));
    }
    finish(hash, &DECIDING, &head.headers)
}

pub(super) fn wants_fresh(request: &HeaderMap) -> bool {
    ["no-cache", "max-age=0"].iter().any(|it| has_token(request, &CACHE_CONTROL, it))
}

/// None for an answer that must not be kept.
pub(super) fn lifetime(response: &Response, ttl: Duration) -> Option<Duration> {
    let headers = &response.headers;
    if !matches!(response.source, Source::Upstream)
        || !matches!(response.status.as_u16(), 200 | 301)
        || headers.contains_key(SET_COOKIE)
    {
        return None;
    }
    let (mut max_age, mut shared_max_age) = (None, None);
    for directive in tokens(headers, &CACHE_CONTROL) {
        let directive = str::from_utf8(directive).ok()?.to_ascii_lowercase();
        let (name, value) = directive.split_once('=').unwrap_or((&directive, ""));
        let seconds = || value.trim_matches('"').parse().ok().map(Duration::from_secs);
        match name {
            "private" | "no-store" | "no-cache" => return None,
            "max-age" => max_age = Some(seconds()?),
            "s-maxage" => shared_max_age = Some(seconds()?),
            _ => {}
        }
    }
    let stated = shared_max_age.or(max_age).or_else(|| time_to_expiry(headers));
    let allowed = stated.map_or(ttl, |it| it.saturating_sub(age(headers)));
    Some(allowed.min(ttl)).filter(|lifetime| !lifetime.is_zero())
}

/// RFC 9111 §5.3: an `Expires` that is no date, such as `0`, is in the past.
fn time_to_expiry(response: &HeaderMap) -> Option<Duration> {
    let time = |value: &HeaderValue| DateTimeParser::new().parse_timestamp(value.as_bytes()).ok();
    let expires = time(response.get(EXPIRES)?);
    let sent = response.get(DATE).and_then(time).unwrap_or_else(Timestamp::now);
    Some(expires.and_then(|it| it.duration_since(sent).try_into().ok()).unwrap_or_default())
}

pub(super) fn age(response: &HeaderMap) -> Duration {
    let seconds = response.get(AGE).and_then(|age| age.to_str().ok()?.parse().ok());
    Duration::from_secs(seconds.unwrap_or(0))
}

/// A copy that does not keep alive the connection's buffer, which the values point into.
pub(super) fn detached(headers: &HeaderMap) -> HeaderMap {
    let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
    headers.iter().filter_map(|(name, value)| Some((name.clone(), copy(value)?))).collect()
}

impl Variant {
    /// None if no other request can be known to suit the response.
    pub(super) fn of(response: &HeaderMap, request: &HeaderMap) -> Option<Self> {
        let name = |token: &[u8]| HeaderName::from_bytes(token).ok().filter(|name| name != "*");
        let names: Vec<_> = tokens(response, &VARY).map(name).collect::<Option<_>>()?;
        Some(Self { values: finish(Context::new(&SHA256), &names, request)?, names })
    }

    pub(super) fn suits(&self, request: &HeaderMap) -> bool {
        finish(Context::new(&SHA256), &self.names, request) == Some(self.values)
    }
}

fn finish(mut hash: Context, names: &[HeaderName], headers: &HeaderMap) -> Option<Key> {
    for name in names {
        add(&mut hash, headers.get_all(name).iter().map(HeaderValue::as_bytes));
    }
    hash.finish().as_ref().try_into().ok()
}

/// With their lengths and an end, so that no two lists give the same bytes.
fn add<'a>(hash: &mut Context, values: impl Iterator<Item = &'a [u8]>) {
    for value in values {
        hash.update(&value.len().to_le_bytes());
        hash.update(value);
    }
    hash.update(&usize::MAX.to_le_bytes());
}
