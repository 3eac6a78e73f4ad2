use std::time::Duration;

use gatewright_sdk::prelude::*;
use gatewright_sdk::testing::{Host, Outcome, Request, json};

use crate::ResponseCache;

fn page() -> Reply {
    Reply::new(StatusCode::OK).with_text("one\ntwo")
}

fn get(target: &str) -> Request {
    Request::get(target).answered_with(page())
}

fn run(host: &Host, request: Request) -> Outcome {
    host.configure::<ResponseCache>(json!({ "ttl": "1m" })).unwrap().run(request)
}

fn is_hit_after(first: Request, second: Request) -> bool {
    let host = Host::new();
    run(&host, first);
    !run(&host, second).was_forwarded()
}

#[test]
fn a_response_is_served_from_the_store_until_it_expires() {
    let host = Host::new();
    assert_eq!(run(&host, get("/a")).response().header("x-cache"), Some("miss"));

    let hit = run(host.advance(Duration::from_secs(59)), get("/a"));
    assert!(!hit.was_forwarded());
    let reply = hit.response();
    assert_eq!(reply.text(), "one\ntwo");
    assert_eq!(reply.header("content-type"), page().header("content-type"));
    assert_eq!((reply.header("x-cache"), reply.header("age")), (Some("hit"), Some("59")));

    assert!(run(host.advance(Duration::from_secs(1)), get("/a")).was_forwarded());
}

#[test]
fn the_route_host_path_and_query_tell_entries_apart() {
    let others =
        [get("/b"), get("/a?x"), get("/a").with_route("other"), get("/a").with_header("host", "b")];
    for other in others {
        assert!(!is_hit_after(get("/a"), other));
    }
}

#[test]
fn personal_requests_neither_fill_the_cache_nor_read_it() {
    let personal = [
        get("/a").with_header("authorization", "Bearer x"),
        get("/a").with_header("cookie", "session=1"),
        get("/a").with_attribute("consumer", "shop"),
        Request::post("/a"),
    ];
    for request in personal {
        assert!(!is_hit_after(request.clone(), get("/a")));
        assert!(!is_hit_after(get("/a"), request));
    }
}

#[test]
fn private_varying_failed_and_streamed_responses_are_not_stored() {
    let answers = [
        page().with_header("cache-control", "max-age=5, Private"),
        page().with_header("set-cookie", "session=1"),
        page().with_header("vary", "Accept-Language"),
        Reply::new(StatusCode::NOT_FOUND),
    ];
    for answer in answers {
        assert!(!is_hit_after(get("/a").answered_with(answer), get("/a")));
    }
    assert!(!is_hit_after(get("/a").answered_in_chunks(["one"]), get("/a")));
}

#[test]
fn a_full_store_does_not_stop_responses() {
    assert_eq!(run(Host::new().limit_store(0), get("/a")).response().text(), "one\ntwo");
}
