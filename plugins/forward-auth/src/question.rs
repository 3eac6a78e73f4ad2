//! The request that the service gets.

use gatewright_rules::headers::is_spelling_of;
use gatewright_rules::path;
use gatewright_sdk::prelude::*;

/// These belong to the client's body, connection or cache, and would mislead the service.
const LEFT_OUT: [&str; 7] =
    ["content-", "if-", "sec-websocket-", "range", "expect", "upgrade", "accept-encoding"];

/// Adds the client's headers, and those that describe the request in Traefik's and nginx's spellings.
pub(crate) fn describe(mut call: Call, exchange: &Exchange) -> Call {
    let (method, scheme, host) = (exchange.method(), exchange.scheme(), exchange.authority());
    let address = exchange.client_ip().to_string();
    let target = target(exchange);
    let url = format!("{scheme}://{host}{target}");
    let id = exchange.property("request.id").unwrap_or_default();
    let facts = [
        ("x-forwarded-method", method.as_str()),
        ("x-forwarded-proto", &scheme),
        ("x-forwarded-host", &host),
        ("x-forwarded-uri", &target),
        ("x-forwarded-for", &address),
        ("x-original-method", method.as_str()),
        ("x-original-uri", &target),
        ("x-original-url", &url),
        ("x-real-ip", &address),
        ("x-request-id", &id),
    ];
    for (name, value) in &exchange.request().headers() {
        let name = name.as_str();
        let is_ours =
            facts.iter().any(|(ours, _)| is_spelling_of(name.as_bytes(), ours.as_bytes()));
        if !is_ours && !LEFT_OUT.iter().any(|start| name.starts_with(start)) {
            call = call.with_header(name, value);
        }
    }
    facts.into_iter().fold(call, |call, (name, value)| call.with_header(name, value))
}

/// What the client asked for, with the path as routes see it. A service's rule for `/admin` thus also
/// holds for `//admin` and `/%61dmin`.
fn target(exchange: &Exchange) -> String {
    let arrived = exchange.property("request.target").unwrap_or_default();
    let (raw, query) = path::split_query(&arrived);
    let resolved = path::resolve(raw).unwrap_or(raw.into());
    let normal = path::normalize(&resolved);
    query.map_or_else(|| normal.to_string(), |query| format!("{normal}?{query}"))
}
