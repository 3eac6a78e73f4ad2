//! What each hook may and may not do.

use gatewright_sdk::ErrorKind::{Denied, Invalid};
use gatewright_sdk::prelude::*;

use super::{Check, check};
use crate::expect::{fails, same, text};

pub(super) const CHECKS: &[Check] = &[
    check("there-is-no-response-in-on-request").request(no_response_yet),
    check("on-response-sees-and-overrides-early-edits").request(edit_early).answer(edit_again),
    check("the-request-is-fixed-in-on-response").response(request_is_fixed),
    check("a-status-is-from-200-to-599").response(status_range),
    check("on-complete-is-read-only").complete(read_only),
];

pub(crate) fn in_configure() -> Result<()> {
    Upstream::named("backend").require()?;
    Issuer::named("shop").require()?;
    for name in ["forbidden", "unknown"] {
        fails(Denied, Upstream::named(name).require())?;
        fails(Denied, Issuer::named(name).require())?;
    }
    fails(Denied, gatewright_sdk::reserve_header("x-mine"))?;
    fails(Invalid, Store::own().get("key"))?;
    fails(Invalid, Store::own().set("key", "value", None))?;
    fails(Invalid, Bucket::new(1.0, 1).take("key", 1))?;
    fails(Invalid, Upstream::named("backend").send(Call::get("/")))?;
    let verified = Issuer::named("shop").verify("token");
    same(matches!(verified, Err(Rejection::Host(error)) if error.kind() == Invalid), true)
}

fn no_response_yet(exchange: &Exchange) -> Result<()> {
    let response = exchange.response();
    same(exchange.status(), None)?;
    same(response.header("x-conformance"), None)?;
    same(response.headers().len(), 0)?;
    fails(Invalid, exchange.set_status(StatusCode::OK))?;
    fails(Invalid, response.body())?;
    fails(Invalid, response.set_body("early"))
}

fn edit_early(exchange: &Exchange) -> Result<()> {
    exchange.response().set_header("x-conformance", "early")
}

fn edit_again(exchange: &Exchange) -> Result<()> {
    same(exchange.response().header_values("x-conformance"), ["early"])?;
    exchange.response().set_header("x-conformance", "ok")?;
    exchange.response().set_body("ok")?;
    exchange.set_status(StatusCode::OK)
}

fn request_is_fixed(exchange: &Exchange) -> Result<()> {
    let request = exchange.request();
    same(exchange.method(), Method::POST)?;
    text(request.header("host"), "conformance.test")?;
    fails(Invalid, exchange.set_method(Method::PUT))?;
    fails(Invalid, exchange.set_authority("a"))?;
    fails(Invalid, exchange.set_path("/a"))?;
    fails(Invalid, exchange.set_query(None))?;
    fails(Invalid, exchange.set_upstream(&Upstream::named("chosen")))?;
    fails(Invalid, request.set_header("x-a", "1"))?;
    fails(Invalid, request.remove_header("x-a"))?;
    fails(Invalid, request.body())?;
    fails(Invalid, request.set_body("late"))?;
    fails(Invalid, request.stream_body("late"))
}

fn status_range(exchange: &Exchange) -> Result<()> {
    same(exchange.status(), Some(StatusCode::CREATED))?;
    fails(Invalid, exchange.set_status(StatusCode::SWITCHING_PROTOCOLS))?;
    fails(Invalid, exchange.set_status(StatusCode::from_u16(600)?))?;
    exchange.set_status(StatusCode::from_u16(599)?)?;
    same(exchange.status().map(u16::from), Some(599))
}

fn read_only(exchange: &Exchange) -> Result<()> {
    request_is_fixed(exchange)?;
    let response = exchange.response();
    same(exchange.status(), Some(StatusCode::OK))?;
    text(response.header("x-conformance"), "ok")?;
    text(exchange.property("request.outcome"), "completed")?;
    text(exchange.property("request.bytes"), "5")?;
    text(exchange.property("response.bytes"), "2")?;
    text(exchange.property("upstream.name"), "backend")?;
    fails(Invalid, exchange.set_status(StatusCode::OK))?;
    fails(Invalid, exchange.set_attribute("a", "1"))?;
    fails(Invalid, response.set_header("x-a", "1"))?;
    fails(Invalid, response.body())?;
    fails(Invalid, response.set_body("late"))?;
    fails(Invalid, response.stream_body("late"))?;
    same(Bucket::new(1.0, 1).take("on-complete", 0)?.allowed, true)?;
    same(Upstream::named("backend").send(Call::get("/"))?.status(), StatusCode::CREATED)
}
