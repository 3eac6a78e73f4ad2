//! Validates and normalizes a client's request before routes and filters see it.

use std::borrow::Cow;

use gatewright_rules::forwarding::{self, Hop};
use http::header::{COOKIE, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Version};

use super::generation::Generation;
use super::request_flags::RequestFlags;
use crate::exchange::{Exchange, Failure, Kind, headers};
use crate::matching::path;

impl Generation {
    /// Validates the request and stores it in the exchange. A refused request is sanitized too,
    /// because the default filters still see it; its path is then `/`.
    pub(super) fn admit(
        &self,
        head: Parts,
        flags: RequestFlags,
        exchange: &mut Exchange,
    ) -> Result<(), Failure> {
        let Parts { method, uri, version, mut headers, .. } = head;
        let framing = check_framing(&headers);
        let form = check_target_form(&uri);
        let host = settle_host(&uri, version, &mut headers);
        if version == Version::HTTP_2 {
            join_cookies(&mut headers);
        }
        let (facts, request) = (&mut exchange.facts, &mut exchange.request.head);
        let client = &facts.client;
        let hop = Hop { peer: client.peer, peer_text: &client.peer_text, tls: client.tls, version };
        let is_proxy = |address| self.server.trusts(address);
        let downstream = forwarding::receive(&mut headers, &hop, &self.reserved, is_proxy);
        if downstream.address != client.peer {
            *client.forwarded_for.lock() = Some(downstream.address);
        }
        (facts.client_ip, facts.secure) = (downstream.address, downstream.secure);
        request.headers = headers;
        request.method = method.clone();
        (facts.method, facts.version) = (method, version);
        facts.asks_for_websocket = flags.websocket;
        facts.target = uri.into_parts().path_and_query.unwrap_or(PathAndQuery::from_static("/"));

        if facts.method == Method::CONNECT {
            return Err(Failure::new(Kind::NotImplemented, "CONNECT is not served"));
        }
        framing.and(form).and(host)?;
        let limit = self.server.limits.target_bytes;
        if facts.target.as_str().len() > limit {
            let cause =
                format!("the target is longer than {limit} bytes (server.limits.target-bytes)");
            return Err(Failure::new(Kind::TargetTooLong, cause));
        }
        if flags.server_options {
            return Ok(());
        }
        let bad_path = |cause: String| Failure::new(Kind::BadRequest, cause);
        match path::resolve(facts.target.path()).map_err(|cause| bad_path(cause.to_string()))? {
            Cow::Borrowed(_) if facts.target.as_str().starts_with('/') => {
                request.target = facts.target.clone()
            }
            resolved => request.set_target(&resolved, facts.target.query()).map_err(bad_path)?,
        }
        Ok(())
    }
}

/// RFC 9112 §6.1. hyper has refused a body whose last coding is not `chunked`.
fn check_framing(headers: &HeaderMap) -> Result<(), Failure> {
    let mut codings = headers::tokens(headers, &TRANSFER_ENCODING).rev().skip(1);
    match codings.next() {
        None => Ok(()),
        Some(coding) if coding.eq_ignore_ascii_case(b"chunked") => {
            Err(Failure::new(Kind::BadFraming, "the body is chunked twice"))
        }
        Some(_) => Err(Failure::new(
            Kind::NotImplemented,
            "only `chunked` is supported as Transfer-Encoding",
        )),
    }
}

/// RFC 9112 §3.2. A target with no slash, such as `orders`, is parsed as a host.
fn check_target_form(uri: &http::Uri) -> Result<(), Failure> {
    if uri.authority().is_none() || matches!(uri.scheme_str(), Some("http" | "https")) {
        return Ok(());
    }
    Err(Failure::new(Kind::BadRequest, "the target is neither a path nor an HTTP URL"))
}

/// Leaves one valid `Host`, or none (RFC 9112 §3.2, RFC 9113 §8.3.1).
fn settle_host(uri: &http::Uri, version: Version, headers: &mut HeaderMap) -> Result<(), Failure> {
    let lines = headers.get_all(HOST).iter().count();
    let named = uri.authority().and_then(|it| HeaderValue::try_from(it.as_str()).ok());
    let contradicts = |named: &HeaderValue| {
        headers
            .get(HOST)
            .is_some_and(|host| !host.as_bytes().eq_ignore_ascii_case(named.as_bytes()))
    };
    let fault = match named.as_ref().or(headers.get(HOST)) {
        _ if lines > 1 => "the request has several Host headers",
        _ if lines == 0 && version == Version::HTTP_11 => "the request has no Host",
        None if version == Version::HTTP_10 => return Ok(()),
        None => "the request has no Host",
        Some(host) if !headers::is_valid_host(host) => "the Host is malformed",
        Some(host) if version == Version::HTTP_2 && contradicts(host) => {
            "Host differs from :authority"
        }
        Some(_) => {
            named.into_iter().for_each(|named| drop(headers.insert(HOST, named)));
            return Ok(());
        }
    };
    headers.remove(HOST);
    Err(Failure::new(Kind::BadRequest, fault))
}

/// HTTP/2 may split `Cookie`, and HTTP/1.1 must get it in one line (RFC 9113 §8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    if headers.get_all(COOKIE).iter().nth(1).is_some() {
        let crumbs: Vec<&[u8]> =
            headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::try_from(crumbs.join(&b"; "[..])) {
            headers.insert(COOKIE, joined);
        }
    }
}
