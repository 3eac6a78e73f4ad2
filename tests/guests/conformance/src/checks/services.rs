//! Outbound calls and tokens.

use std::cell::Cell;

use gatewright_sdk::Claims;
use gatewright_sdk::ErrorKind::{Denied, Invalid, TooLarge};
use gatewright_sdk::prelude::*;
use serde::Deserialize;

use super::bodies::GZIP;
use super::{Check, check};
use crate::expect::{fails, same, text};

pub(super) const CHECKS: &[Check] = &[
    check("a-call-arrives-without-framing-headers").request(call_arrives),
    check("an-answer-is-decoded").request(answer_is_decoded),
    check("malformed-calls-are-refused").request(malformed_calls),
    check("upstreams-and-issuers-need-grants").request(grants),
    check("claims-are-read-by-pointer").request(claims_by_pointer),
    check("a-forged-token-is-rejected").request(forged_token),
    check("claims-end-with-their-hook").request(keep_claims).response(kept_claims_are_empty),
];

thread_local! {
    /// With one request at a time, both hooks reach the same instance.
    static KEPT: Cell<Option<Claims>> = const { Cell::new(None) };
}

fn send(call: Call) -> Result<Reply> {
    Upstream::named("backend").send(call)
}

fn call_arrives(_: &Exchange) -> Result<()> {
    let call = Call::post("/b?c=%20")
        .with_header("X-A", "1")
        .with_header("content-length", "99")
        .with_header("upgrade", "websocket")
        .with_body("ping");
    let reply = send(call)?;
    same((reply.status(), reply.text()), (StatusCode::CREATED, "ping".into()))?;
    same(reply.header("X-Echo-Method"), Some("POST"))?;
    same(reply.header("x-echo-target"), Some("/b?c=%20"))?;
    same(reply.header("x-echo-x-a"), Some("1"))?;
    same(reply.header("x-echo-upgrade"), None)
}

fn answer_is_decoded(_: &Exchange) -> Result<()> {
    let reply = send(Call::post("/").with_header("x-answer-coding", "gzip").with_body(GZIP))?;
    same((reply.text(), reply.header("content-encoding")), ("hello".into(), None))
}

fn malformed_calls(_: &Exchange) -> Result<()> {
    fails(Invalid, send(Call::get("/a/../b")))?;
    for target in ["", "a", "http://127.0.0.1/", "/a b", "/a?b c"] {
        fails(Invalid, send(Call::get(target))).context(target)?;
    }
    fails(Invalid, send(Call::new(Method::CONNECT, "/")))?;
    fails(Invalid, send(Call::get("/").with_header("x-a", "1\r\nx-b: 2")))?;
    fails(Denied, send(Call::get("/").with_header("x-user-id", "alice")))?;
    fails(TooLarge, send(Call::post("/").with_body(vec![0; (64 << 10) + 1])))
}

fn grants(exchange: &Exchange) -> Result<()> {
    for name in ["forbidden", "unknown"] {
        fails(Denied, Upstream::named(name).send(Call::get("/")))?;
        fails(Denied, exchange.set_upstream(&Upstream::named(name)))?;
        fails(Denied, Issuer::named(name).verify(&token(exchange)?).map_err(Error::from))?;
    }
    Ok(())
}

fn token(exchange: &Exchange) -> Result<String> {
    let authorization = exchange.request().header("authorization").context("there is no token")?;
    Ok(authorization.trim_start_matches("Bearer ").to_owned())
}

fn claims(exchange: &Exchange) -> Result<Claims> {
    Ok(Issuer::named("shop").verify(&token(exchange)?)?)
}

fn claims_by_pointer(exchange: &Exchange) -> Result<()> {
    #[derive(Deserialize)]
    struct Payload {
        exp: u64,
    }

    let claims = claims(exchange)?;
    text(claims.text("/sub"), "alice")?;
    text(claims.text("/exp"), &claims.json::<Payload>()?.exp.to_string())?;
    text(claims.text("/realm_access/roles/1"), "ADMIN")?;
    same(claims.texts("/realm_access/roles"), ["USER", "ADMIN"])?;
    same(claims.texts("/sub"), ["alice"])?;
    for pointer in ["/realm_access", "/realm_access/roles", "/absent", "sub"] {
        same(claims.text(pointer), None).context(pointer)?;
    }
    same(claims.texts("/exp").len() + claims.texts("/absent").len(), 0)
}

fn forged_token(exchange: &Exchange) -> Result<()> {
    for forged in [String::new(), "a.b.c".to_owned(), token(exchange)? + "AAAA"] {
        same(matches!(Issuer::named("shop").verify(&forged), Err(Rejection::Token(_))), true)?;
    }
    Ok(())
}

fn keep_claims(exchange: &Exchange) -> Result<()> {
    KEPT.set(Some(claims(exchange)?));
    Ok(())
}

fn kept_claims_are_empty(_: &Exchange) -> Result<()> {
    let claims = KEPT.take().context("another instance got the response")?;
    same(claims.text("/sub"), None)?;
    same(claims.texts("/realm_access/roles").len(), 0)
}
