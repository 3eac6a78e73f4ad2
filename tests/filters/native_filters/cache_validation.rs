//! `cache`: validators, ranges, stale answers, and many requests for one answer.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::admin::{ADMIN, Admin};
use crate::support::*;
use crate::telemetry::metrics::Scrape;

const HIT: &str = "gatewright; hit";
const STALE: &str = "gatewright; hit; detail=stale";
const MISS: &str = "gatewright; fwd=miss";

/// A status, headers and a body.
type Script = Arc<Mutex<(u16, Vec<(&'static str, &'static str)>, &'static str)>>;

fn start(settings: &str, cache_control: &'static str) -> (Script, Backend, Gateway) {
    let script = Script::new(Mutex::new((
        200,
        vec![("cache-control", cache_control), ("etag", "\"1\"")],
        "0123456789",
    )));
    let read = script.clone();
    let backend = Backend::answering(move |_| {
        let (status, headers, body) = &*read.lock();
        response(*status, headers, *body)
    });
    let gateway = caching(&backend, settings);
    (script, backend, gateway)
}

fn caching(backend: impl std::fmt::Display, settings: &str) -> Gateway {
    Gateway::start(format!(
        "{ADMIN}{}retry = false",
        route("api", backend, &format!("{{ use = 'cache', {settings} }}"))
    ))
}

fn status(answer: &Message) -> &str {
    answer.header("cache-status").unwrap()
}

/// Opens requests, and returns once the gateway has taken them all to its cache.
fn waiting(gateway: &Gateway, count: usize) -> (H2Client, Vec<H2Stream>) {
    let client = H2Client::connect(gateway.address());
    let streams = Vec::from_iter((0..count).map(|_| client.get("/api")));
    client.get("/unrouted").read_message().assert_status(404);
    (client, streams)
}

#[test]
fn conditions_ranges_and_head_are_answered_from_the_cache() {
    let (_, backend, gateway) = start("", "max-age=60");
    let first = gateway.get("/api").header("If-None-Match", "\"1\"").send().assert_status(304);
    assert_eq!((status(&first), backend.last().header("if-none-match")), (MISS, None));

    for (name, value, code, text) in [
        ("If-None-Match", "\"0\", W/\"1\"", 304, ""),
        ("If-None-Match", "\"0\"", 200, "0123456789"),
        ("Range", "bytes=2-3", 206, "23"),
        ("Range", "bytes=20-", 416, ""),
        ("Cache-Control", "only-if-cached", 200, "0123456789"),
    ] {
        let answer = gateway.get("/api").header(name, value).send().assert_status(code);
        assert_eq!((answer.text(), status(&answer)), (text, HIT), "{value}");
    }
    assert_eq!(gateway.request("HEAD", "/api").send().header("content-length"), Some("10"));
    gateway.get("/api/other").header("Cache-Control", "only-if-cached").send().assert_problem(504);
    assert_eq!(backend.count(), 1);
    assert_eq!(
        Scrape::of(&Admin::of(&gateway)).value("cache_requests_total{route='api',result='hit'}"),
        6.0
    );
}

#[test]
fn a_304_confirms_the_stored_body_and_updates_its_headers() {
    let (script, backend, gateway) = start("", "no-cache");
    gateway.get("/api").send();

    *script.lock() = (304, vec![("cache-control", "max-age=60"), ("x-new", "1")], "");
    let confirmed = gateway.get("/api").header("If-None-Match", "\"0\"").send().assert_status(200);

    assert_eq!(backend.last().header("if-none-match"), Some("\"1\""));
    assert_eq!(
        (confirmed.text(), status(&confirmed)),
        ("0123456789", "gatewright; fwd=stale; fwd-status=304")
    );
    let hit = gateway.get("/api").send();
    assert_eq!((hit.header("x-new"), status(&hit)), (Some("1"), HIT));
}

#[test]
fn a_cookie_in_a_304_reaches_its_own_client_only() {
    let (script, _backend, gateway) = start("", "no-cache");
    gateway.get("/api").send();

    *script.lock() = (304, vec![("cache-control", "max-age=60"), ("set-cookie", "a=ann")], "");
    assert_eq!(gateway.get("/api").send().header("set-cookie"), Some("a=ann"));

    *script.lock() = (200, Vec::new(), "new");
    let next = gateway.get("/api").send();
    assert_eq!((next.text(), next.header("set-cookie")), ("new", None));
}

#[test]
fn errors_that_a_client_can_provoke_are_not_kept_and_evict_nothing() {
    let (script, _backend, gateway) = start("", "max-age=60");
    gateway.get("/api").send();

    for code in [400, 403, 429, 500] {
        script.lock().0 = code;
        gateway.get("/api").header("Cache-Control", "no-cache").send().assert_status(code);
        assert_eq!(status(&gateway.get("/api").send().assert_status(200)), HIT);
    }
    script.lock().0 = 404;
    assert_eq!([(); 2].map(|()| status(&gateway.get("/api/gone").send()).to_owned()), [MISS, HIT]);
}

#[test]
fn a_stale_answer_is_given_at_once_while_one_request_refreshes_it() {
    let backend = RawBackend::new();
    let gateway = caching(&backend, "");
    let answer = |mut server: Wire, lifetime, body| {
        server.send(format!("HTTP/1.1 200 OK\r\nConnection: close\r\nCache-Control: max-age={lifetime}, stale-while-revalidate=600\r\nContent-Length: 3\r\n\r\n{body}"));
    };
    let mut first = gateway.get("/api").open();
    answer(backend.accept_request(), 0, "old");
    first.read_message();

    for stale in in_parallel(vec![gateway.get("/api"); 4], 3) {
        assert_eq!((stale.text(), status(&stale)), ("old", STALE));
    }
    answer(backend.accept_request(), 60, "new");

    eventually("the new answer is served", || gateway.get("/api").send().text() == "new");
    assert!(backend.try_accept().is_none());
}

#[test]
fn a_stale_answer_stands_in_for_an_error_only_where_that_is_allowed() {
    for (settings, cache_control, stands_in) in [
        ("", "max-age=0, stale-if-error=600", true),
        ("ttl = '1ms', stale-if-error = '1h'", "public", true),
        ("ttl = '1ms'", "public", false),
        ("ttl = '1ms', stale-if-error = '1h'", "max-age=60, must-revalidate", false),
        ("stale-if-error = '1h'", "no-cache", false),
    ] {
        let (script, backend, gateway) = start(settings, cache_control);
        gateway.get("/api").send();

        script.lock().0 = 503;
        let mut answer = Message::default();
        eventually("the upstream is asked", || {
            answer = gateway.get("/api").send();
            backend.count() > 1
        });
        assert_eq!(
            answer.status(),
            if stands_in { 200 } else { 503 },
            "{settings} {cache_control}"
        );
        drop(backend);
        assert_eq!(gateway.get("/api").send().status(), if stands_in { 200 } else { 502 });
        gateway.request("PUT", "/api").send();
        gateway.get("/api").send().assert_problem(502);
    }
}

#[test]
fn many_requests_wait_for_one_call_though_its_client_never_reads() {
    let backend = RawBackend::new();
    let gateway = caching(&backend, "wait = '1m', max-body = '32MiB'");
    let rude = H2Client::connect(gateway.address());
    let (_unread, mut server) = (rude.get("/api"), backend.accept_request());
    let (_client, streams) = waiting(&gateway, 3);

    server.send("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 20000000\r\n\r\n");
    server.send(vec![b'a'; 20_000_000]);

    for mut stream in streams {
        let answer = stream.read_message();
        assert_eq!((answer.body.len(), status(&answer)), (20_000_000, HIT));
    }
    assert!(backend.try_accept().is_none());
}

#[test]
fn another_request_takes_over_from_a_client_that_leaves() {
    let backend = RawBackend::new();
    let gateway = caching(&backend, "wait = '1m', ttl = '1m'");
    let (_first, leaving) = waiting(&gateway, 1);
    let _abandoned = backend.accept_request();
    let (_client, streams) = waiting(&gateway, 3);

    drop(leaving);
    backend.accept_request().send(RawBackend::OK);

    assert!(streams.into_iter().all(|mut stream| stream.read_message().text() == "ok"));
    assert!(backend.try_accept().is_none());
}

#[test]
fn a_private_answer_reaches_no_waiting_request_and_later_ones_do_not_wait() {
    let backend = RawBackend::new();
    let gateway = caching(&backend, "wait = '10m', ttl = '1m'");
    let private = |body: &str| {
        format!(
            "HTTP/1.1 200 OK\r\nConnection: close\r\nSet-Cookie: a=1\r\nContent-Length: 3\r\n\r\n{body}"
        )
    };
    let (_first, mut own) = waiting(&gateway, 1);
    let mut server = backend.accept_request();
    let (_client, streams) = waiting(&gateway, 2);

    server.send(private("ann"));

    assert_eq!(own[0].read_message().text(), "ann");
    let (_later, _streams) = waiting(&gateway, 2);
    [(); 4]
        .map(|()| backend.accept_request())
        .into_iter()
        .for_each(|mut server| server.send(private("own")));
    assert!(streams.into_iter().all(|mut stream| stream.read_message().text() == "own"));
}
