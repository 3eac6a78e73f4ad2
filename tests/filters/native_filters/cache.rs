//! `cache`.

use crate::support::*;

const TTL: &str = ", ttl = '1h'";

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

pub(super) fn is_hit(call: &Call) -> bool {
    call.send().header("age").is_some()
}

#[test]
fn the_same_get_is_answered_from_memory() {
    let (backend, gateway) = start(TTL);
    let call = gateway.get("/api/a?b").header("X-Answer", "etag: \"1\"");
    assert!(!is_hit(&call));

    let again = call.send().assert_status(200);

    assert_eq!((again.text(), again.header("etag")), ("/api/a?b", Some("\"1\"")));
    assert_eq!(backend.count(), 1);
}

#[test]
fn callers_and_variants_do_not_share_an_answer() {
    let (_backend, gateway) = start(TTL);
    let call = gateway.get("/api").header("X-Answer", "vary: Accept-Language");
    call.send();
    assert!(is_hit(&call.clone().header("User-Agent", "other")));

    assert!(!is_hit(&gateway.get("/api?a")));
    assert!(!is_hit(&gateway.post("/api")));
    assert!(!is_hit(&call.clone().host("other.test")));
    for (name, value) in [
        ("Authorization", "Bearer a"),
        ("Cookie", "a=1"),
        ("X-Other", "1"),
        ("If-Match", "*"),
        ("Cache-Control", "no-cache"),
        ("Accept-Language", "de"),
    ] {
        assert!(!is_hit(&call.clone().header(name, value)), "{name}");
    }
}

#[test]
fn what_is_private_failed_or_large_is_not_kept() {
    let (_backend, gateway) = start(", ttl = '1h', max-body = '20B'");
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

#[test]
fn an_answer_without_freshness_is_kept_only_with_a_ttl() {
    let (_backend, gateway) = start("");
    let fresh = gateway.get("/api/fresh").header("X-Answer", "cache-control: max-age=60");

    for (call, is_kept) in [(gateway.get("/api/silent"), false), (fresh, true)] {
        call.send();
        assert_eq!(is_hit(&call), is_kept);
    }
}

#[test]
fn of_a_list_of_ages_the_first_counts() {
    for (age, is_kept) in
        [("3600, 3600", false), ("99999999999999999999", false), ("10, 3600", true)]
    {
        let headers = [("cache-control", "max-age=3600"), ("age", age)];
        let backend = Backend::answering(move |_| response(200, &headers, "a"));
        let gateway = Gateway::start(route("api", &backend, "{ use = 'cache' }"));

        (0..2).for_each(|_| drop(gateway.get("/api").send()));

        assert_eq!(backend.count() == 1, is_kept, "{age}");
    }
}

#[test]
fn each_variant_is_kept_though_the_backend_negotiates_without_vary() {
    let (_backend, gateway) = start(TTL);
    for (answered, name, values) in [
        ("vary: User-Agent", "User-Agent", ["a", "b"]),
        ("content-encoding: br", "Accept-Encoding", ["br", "gzip"]),
        ("content-language: de", "Accept-Language", ["de", "fr"]),
    ] {
        let calls =
            values.map(|it| gateway.get("/api").header("X-Answer", answered).header(name, it));
        assert_eq!(calls.each_ref().map(is_hit), [false; 2], "{name}");
        assert_eq!(calls.each_ref().map(is_hit), [true; 2], "{name}");
    }
    let accepting = |types| {
        is_hit(
            &gateway
                .get("/api")
                .header("X-Answer", "content-type: text/xml")
                .header("Accept", types),
        )
    };
    for (types, is_kept) in [
        ("text/html, text/xml;q=0.9, */*;q=0.8", false),
        ("text/xml", true),
        ("text/xml;version=2", false),
        ("application/json, */*", false),
        ("text/*;q=0.5", true),
        ("application/json, text/xml;q=0", false),
    ] {
        assert_eq!(accepting(types), is_kept, "{types}");
    }
}
