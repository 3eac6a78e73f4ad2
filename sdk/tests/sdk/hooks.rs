use gatewright_sdk::__private::Hooks;
use gatewright_sdk::prelude::*;
use gatewright_sdk::testing::{Host, Request, json};
use serde::Deserialize;

#[derive(Deserialize)]
struct Idle;

#[filter]
impl Filter for Idle {}

#[derive(Deserialize)]
struct Responder;

#[filter]
impl Filter for Responder {
    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        exchange.response().stream_body("")?;
        Ok(Verdict::Proceed)
    }
}

struct Counter(u8);

#[derive(Deserialize)]
struct CounterSettings {
    half: u8,
}

#[filter]
impl Filter for Counter {
    fn configure(settings: CounterSettings) -> Result<Self> {
        Ok(Self(settings.half * 2))
    }

    fn on_request(&self, _: &Exchange) -> Result<Verdict> {
        Ok(Reply::new(StatusCode::OK).with_text(self.0.to_string()).into())
    }

    fn on_complete(&self, _: &Exchange) -> Result<()> {
        Err("too late".into())
    }
}

fn interests<F: Hooks>() -> [bool; 3] {
    [F::REQUEST, F::RESPONSE, F::COMPLETE]
}

#[test]
fn the_gateway_is_told_of_exactly_the_hooks_that_are_written() {
    assert_eq!(interests::<Idle>(), [false, false, false]);
    assert_eq!(interests::<Responder>(), [false, true, false]);
    assert_eq!(interests::<Counter>(), [true, false, true]);
}

#[test]
fn a_filter_without_settings_refuses_any() {
    assert!(
        Host::new().configure::<Idle>(json!({})).unwrap().run(Request::get("/")).was_forwarded()
    );
    let error = Host::new().configure::<Idle>(json!({ "a": 1 })).unwrap_err();
    assert_eq!(error.to_string(), "a: unknown setting; there are none here, so remove it");
}

#[test]
fn an_error_in_on_complete_is_only_logged() {
    let host = Host::new();
    let outcome = host.configure::<Counter>(json!({ "half": 2 })).unwrap().run(Request::get("/"));
    assert_eq!(outcome.response().text(), "4");
    assert_eq!(host.logs()[0].fields, json!({ "error": "too late" }));
}

#[test]
fn streaming_without_on_body_fails_instead_of_losing_the_body() {
    let outcome = Host::new().configure::<Responder>(json!({})).unwrap().run(Request::get("/"));
    assert!(outcome.error().unwrap().to_string().contains("has no `on_body`"));
}
