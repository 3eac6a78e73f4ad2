//! Which requests must keep their order: one caller's PUT, PATCH and DELETE to one URL.

use std::borrow::Cow;

use aws_lc_rs::digest::{Context, SHA256};
use http::Method;

use crate::exchange::{Exchange, credential_guess, headers};
use crate::matching::path;

/// A hash of the caller and the URL. Entries store it, so it must stay the same in every release.
pub(super) type Sequence = [u8; 16];

pub(super) fn is_ordered(method: &Method) -> bool {
    matches!(*method, Method::PUT | Method::PATCH | Method::DELETE)
}

/// The request's sequence, or None if it need not keep an order. It uses the URL that the client
/// sent, so the order holds across routes and upstreams. The URL is normalised first, so that
/// equivalent spellings share a sequence.
pub(super) fn of(exchange: &Exchange) -> Option<Sequence> {
    let Exchange { request, facts, .. } = exchange;
    if !is_ordered(&request.head.method) {
        return None;
    }
    let host = request.head.public_host().unwrap_or_default().to_ascii_lowercase();
    let (host, _port) = headers::split_port(host.as_bytes());
    let resolved = path::resolve(facts.target.path()).ok()?;
    let path = path::normalize(&resolved);
    let segments = Vec::from_iter(path.split('/').filter(|segment| !segment.is_empty()));

    let mut hash = Context::new(&SHA256);
    hash.update(&exchange.caller().digest());
    let mut add = |part: &[u8]| {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part);
    };
    add(host);
    add(segments.join("/").as_bytes());
    for (name, value) in parameters(facts.target.query().unwrap_or_default()) {
        add(name.as_bytes());
        add(value.as_bytes());
    }
    hash.finish().as_ref().first_chunk().copied()
}

/// The query's parameters, decoded and sorted. Credentials are left out, so that renewing a token
/// does not change the sequence.
fn parameters(query: &str) -> Vec<(Cow<'_, str>, Cow<'_, str>)> {
    let kept = query.split('&').filter(|parameter| !credential_guess::is_parameter(parameter));
    let mut decoded = Vec::from_iter(kept.flat_map(|it| form_urlencoded::parse(it.as_bytes())));
    decoded.sort();
    decoded
}
