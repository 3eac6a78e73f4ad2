//! `cache`.

use crate::support::*;

/// The backend's answer has the header that the request's `X-Answer` spells as `name: value`.
fn start(settings: &str) -> (Backend, Gateway) {
    let backend = Backend::answering(|request| {
        let header = request.header("x-answer").and_then(|line| line.split_once(": "));
        let status = if request.target() == "/api/missing" { 404 } else { 200 };
        response(status, header.as_slice(), request.target().to_owned())
    });
    let gateway = Gateway::start(route("api", &backend, &format!("{{ use = 'cache'{settings} }}")));
    (backend, gateway)
}

fn is_hit(call: &Call) -> bool {
    call.send().header("age").is_some()
}

#[test]
fn the_same_get_is_answered_from_memory() {
    let (backend, gateway) = start("");
    let call = gateway.get("/api/a?b").header("X-Answer", "etag: \"1\"");
    assert!(!is_hit(&call));

    let again = call.send().assert_status(200);

    assert_eq!((again.text(), again.header("etag")), ("/api/a?b", Some("\"1\"")));
    assert_eq!(backend.count(), 1);
}

#[test]
fn callers_and_variants_do_not_share_an_answer() {
    let (_backend, gateway) = start("");
    let call = gateway.get("/api").header("X-Answer", "vary: Accept-Language");
    call.send();
    assert!(is_hit(&call.clone().header("X-Other", "1")));

    assert!(!is_hit(&gateway.get("/api?a")));
    assert!(!is_hit(&gateway.post("/api")));
    assert!(!is_hit(&call.clone().host("other.test")));
    for (name, value) in [
        ("Authorization", "Bearer a"),
        ("Cookie", "a=1"),
        ("Accept-Encoding", "gzip"),
        ("Range", "bytes=1-"),
        ("Cache-Control", "no-cache"),
        ("Accept-Language", "de"),
    ] {
        assert!(!is_hit(&call.clone().header(name, value)), "{name}");
    }
}

#[test]
fn what_is_private_failed_or_large_is_not_kept() {
    let (_backend, gateway) = start(", max-body = '20B'");
    let answered = |line| gateway.get("/api").header("X-Answer", line);

    for call in [
        answered("cache-control: Private"),
        answered("cache-control: public, no-store"),
        answered("cache-control: max-age=0"),
        answered("set-cookie: a=1"),
        answered("vary: *"),
        gateway.get("/api/missing"),
        gateway.get("/api/longer-than-the-limit"),
    ] {
        call.send();
        assert!(!is_hit(&call), "{}", String::from_utf8_lossy(&call.bytes()));
    }
}

#[test]
fn an_answer_expires() {
    let (backend, gateway) = start(", ttl = '200ms'");

    eventually("the upstream is asked again", || {
        gateway.get("/api").send().assert_status(200);
        backend.count() == 2
    });
}

#[test]
fn expires_counts_from_the_upstreams_date_unless_there_is_a_max_age() {
    let date = ("date", "Sun, 06 Nov 1994 08:00:00 GMT");
    let past = ("expires", "Thu, 01 Jan 1970 00:00:00 GMT");
    for (headers, is_kept) in [
        (vec![("expires", "0")], false),
        (vec![past], false),
        (vec![date, ("expires", date.1)], false),
        (vec![date, ("expires", "Sun, 06 Nov 1994 09:00:00 GMT")], true),
        (vec![past, ("cache-control", "max-age=3600")], true),
    ] {
        let sent = headers.clone();
        let backend = Backend::answering(move |_| response(200, &sent, "a"));
        let gateway = Gateway::start(route("api", &backend, "{ use = 'cache' }"));
        gateway.get("/api").send();

        assert_eq!(is_hit(&gateway.get("/api")), is_kept, "{headers:?}");
    }
}
