use rustix::process::Signal;

use super::{KEYS, refusal};
use crate::support::{Call, Gateway, RawBackend, Redis, assert_contains, eventually, route};

const LIMIT: &str = r#"{ use = "concurrency-limit", max = 2, bucket = "all" }"#;

/// Requests to `/slow` stay in flight, and `/quick` is answered at once.
fn config(backend: &RawBackend) -> String {
    let filters = format!("{KEYS}, {LIMIT}");
    route("slow", backend, &filters)
        + &route("quick", backend, &format!("{filters}, {{ use = 'respond', status = 200 }}"))
}

fn call(gateway: &Gateway, path: &str, name: &str) -> Call {
    gateway.get(path).header("apikey", format!("the-key-of-{name}-000"))
}

#[test]
fn a_place_comes_back_however_a_request_ends() {
    let backend = RawBackend::new();
    let gateway = Gateway::start(config(&backend));
    let passes = |name| call(&gateway, "/quick", name).send().status() == 200;
    let hold = || (call(&gateway, "/slow", "ada").open(), backend.accept_request());
    let _held = hold();
    for end in ["the client leaves", "the upstream fails", "the response ends"] {
        let (client, mut upstream) = hold();
        // A response that has begun still counts.
        upstream.send("HTTP/1.1 200 OK\r\ncontent-length: 1\r\nconnection: close\r\n\r\n");
        assert_eq!(
            call(&gateway, "/quick", "ada").send().assert_status(429).header("retry-after"),
            Some("1")
        );
        assert!(passes("bob"));
        match end {
            "the client leaves" => drop(client),
            "the upstream fails" => upstream.close_sending_side(),
            _ => upstream.send("x"),
        }
        eventually(end, || passes("ada"));
    }
}

#[test]
fn gateways_share_the_places_and_those_of_a_crashed_one_come_back() {
    let (redis, backend) = (Redis::new(), RawBackend::new());
    let [one, other] = [(); 2].map(|()| Gateway::start(redis.table() + &config(&backend)));
    let _held = [(); 2].map(|()| (call(&one, "/slow", "ada").open(), backend.accept_request()));
    call(&other, "/quick", "ada").send().assert_status(429);
    one.signal(Signal::KILL);
    eventually("the places lapse", || call(&other, "/quick", "ada").send().status() == 200);
}

#[test]
fn a_limit_before_its_guard_is_refused() {
    let said = refusal(route("a", "http://127.0.0.1:1", &format!("{LIMIT}, {KEYS}")));
    assert_contains(said, "move the entry behind that filter");
}
