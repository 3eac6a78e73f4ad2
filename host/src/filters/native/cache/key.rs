//! Which requests may share an answer.

use aws_lc_rs::digest::{Context, SHA256};
use http::header::{
    ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, CONTENT_ENCODING, CONTENT_LANGUAGE, FORWARDED,
    IF_MATCH, IF_UNMODIFIED_SINCE, SEC_WEBSOCKET_KEY, UPGRADE, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use http_body::Body as _;

use super::CacheSettings;
use crate::exchange::headers::tokens;
use crate::exchange::{Exchange, Reserved};
use crate::runtime::carryover::Revision;

/// A SHA-256 hash, so that the cache stores no credentials.
pub(super) type Key = [u8; 32];

/// Headers that browsers send by themselves. They are left out of the key, since a response that
/// depends on one lists it in `Vary`.
const FROM_BROWSERS: &[&str] = &[
    "accept",
    "accept-charset",
    "accept-encoding",
    "accept-language",
    "cache-control",
    "dnt",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "pragma",
    "priority",
    "purpose",
    "range",
    "referer",
    "save-data",
    "sec-ch-*",
    "sec-fetch-*",
    "sec-gpc",
    "sec-purpose",
    "upgrade-insecure-requests",
    "user-agent",
];

/// Headers about the client's address and the proxies in between. Left out of the key.
const FORWARDING: &[&str] = &[
    "baggage",
    "cdn-loop",
    "cf-connecting-ip",
    "forwarded",
    "true-client-ip",
    "via",
    "x-envoy-external-address",
    "x-forwarded-for",
    "x-real-ip",
];

/// Headers that identify one request in traces or logs. Left out of the key.
const TRACING: &[&str] = &[
    "b3",
    "cf-ray",
    "correlation-id",
    "request-id",
    "sentry-trace",
    "traceparent",
    "tracestate",
    "uber-trace-id",
    "x-amzn-trace-id",
    "x-b3-*",
    "x-cloud-trace-context",
    "x-correlation-id",
    "x-datadog-*",
    "x-request-id",
];

impl CacheSettings {
    /// Computes the key of a request that is about to be sent. `None` if the request is not
    /// cacheable.
    pub(super) fn key(
        &self,
        exchange: &Exchange,
        upstream: &str,
        revisions: [Revision; 2],
        reserved: &Reserved,
    ) -> Option<Key> {
        let (head, facts, caller) = (&exchange.request.head, &exchange.facts, exchange.caller());
        let for_upstream = [IF_MATCH, IF_UNMODIFIED_SINCE, UPGRADE, SEC_WEBSOCKET_KEY];
        if !matches!(head.method, Method::GET | Method::HEAD)
            || !exchange.request.body.is_end_stream()
            || for_upstream.iter().any(|name| head.headers.contains_key(name))
        {
            return None;
        }
        let mut hash = Context::new(&SHA256);
        hash.update(revisions.map(Revision::to_bytes).as_flattened());
        let place =
            [&facts.route.as_ref()?.id, facts.target.as_str(), upstream, head.target.as_str()];
        add(&mut hash, place.map(str::as_bytes));
        add(&mut hash, [&[u8::from(head.keep_host), u8::from(caller.is_identified())][..]]);

        let shares = self.shared && caller.is_identified();
        if caller.is_identified() && !shares {
            add(&mut hash, [&caller.digest()[..]]);
            // Without a subject, tokens that differ only in their ids may belong to different
            // people.
            let tokens = exchange.credentials.iter().filter(|_| caller.subject.is_none());
            add(&mut hash, tokens.filter_map(|it| it.claims()).map(str::as_bytes));
        }
        // An unverified `Authorization` stays in the key, because the upstream decides what it
        // allows.
        let names_caller = |name: &HeaderName| {
            reserved.contains(name) || name == AUTHORIZATION && caller.is_user()
        };
        // A header that a filter wrote may affect the response, so it is in the key unless it is a
        // request id.
        let unfiltered = exchange.unfiltered_headers.as_deref().unwrap_or(&head.headers);
        let is_as_sent = |name: &HeaderName| unfiltered.get_all(name) == head.headers.get_all(name);
        let is_left_out = |name: &HeaderName| {
            (is_listed(FROM_BROWSERS, name) || is_listed(FORWARDING, name)) && is_as_sent(name)
                || is_listed(TRACING, name)
                || self.ignore_headers.iter().any(|ignored| ignored.0 == *name)
                || shares && names_caller(name)
                || head.headers.get_all(name).iter().all(|value| value == facts.id.as_str())
        };
        let mut names = Vec::from_iter(head.headers.keys().filter(|name| !is_left_out(name)));
        names.sort_unstable_by_key(|name| name.as_str());
        add(&mut hash, public_site(&head.headers));
        Some(finish(hash, names, &head.headers))
    }
}

/// What `Forwarded` says of the host and the scheme, from which backends make their links.
fn public_site(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let parameters = tokens(headers, &FORWARDED).flat_map(|hop| hop.split(|&byte| byte == b';'));
    parameters.map(<[u8]>::trim_ascii).filter(|parameter| {
        let starts_with = |name: &[u8]| {
            parameter.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name))
        };
        !starts_with(b"for=") && !starts_with(b"by=")
    })
}

/// Whether a response header identifies one request, and so must not be cached.
pub(super) fn is_per_request(name: &HeaderName) -> bool {
    is_listed(TRACING, name)
}

fn is_listed(list: &[&str], name: &HeaderName) -> bool {
    list.iter().any(|listed| match listed.strip_suffix('*') {
        Some(start) => name.as_str().starts_with(start),
        None => name == listed,
    })
}

/// The request headers that a response varies by. `None` for `Vary: *` or a malformed `Vary`.
pub(super) fn varies_by(response: &HeaderMap) -> Option<Vec<HeaderName>> {
    let name = |token: &[u8]| HeaderName::from_bytes(token).ok().filter(|name| name != "*");
    let mut names: Vec<_> = tokens(response, &VARY).map(name).collect::<Option<_>>()?;
    // Many backends negotiate encoding and language without listing them in `Vary`.
    for (stated, asked) in
        [(CONTENT_ENCODING, ACCEPT_ENCODING), (CONTENT_LANGUAGE, ACCEPT_LANGUAGE)]
    {
        if response.contains_key(stated) && !names.contains(&asked) {
            names.push(asked);
        }
    }
    Some(names)
}

/// The key of the one answer, among those under `key`, that is for these values of `names`.
pub(super) fn variant(key: &Key, names: &[HeaderName], request: &HeaderMap) -> Key {
    let mut hash = Context::new(&SHA256);
    add(&mut hash, [&key[..]]);
    finish(hash, names, request)
}

fn finish<'a>(
    mut hash: Context,
    names: impl IntoIterator<Item = &'a HeaderName>,
    headers: &HeaderMap,
) -> Key {
    for name in names {
        let values = headers.get_all(name).iter().map(HeaderValue::as_bytes);
        // Clients spell the same preferences in several ways.
        let plain = [ACCEPT_ENCODING, ACCEPT_LANGUAGE].contains(name).then(|| {
            let plain = |it: &[u8]| {
                it.iter().filter(|it| **it != b' ').map(u8::to_ascii_lowercase).collect()
            };
            Vec::<Vec<u8>>::from_iter(headers.get_all(name).iter().map(|it| plain(it.as_bytes())))
        });
        let name = [name.as_str().as_bytes()].into_iter();
        match plain {
            Some(plain) => add(&mut hash, name.chain(plain.iter().map(Vec::as_slice))),
            None => add(&mut hash, name.chain(values)),
        }
    }
    let mut key = Key::default();
    key.copy_from_slice(hash.finish().as_ref());
    key
}

/// Hashes a list with length prefixes and a terminator, so that different lists cannot collide.
fn add<'a>(hash: &mut Context, values: impl IntoIterator<Item = &'a [u8]>) {
    for value in values {
        hash.update(&value.len().to_le_bytes());
        hash.update(value);
    }
    hash.update(&usize::MAX.to_le_bytes());
}
