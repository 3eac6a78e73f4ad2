use super::*;
use crate::admin::{ADMIN, Admin};
use crate::telemetry::metrics::Scrape;

fn start(real: &Backend, mirror: impl std::fmt::Display, filters: &str) -> Gateway {
    Gateway::start(format!(
        "{ADMIN}[upstreams.staging]\nendpoints = '{mirror}'\n{}",
        route("api", real, filters)
    ))
}

fn skipped(gateway: &Gateway, reason: &str) -> f64 {
    Scrape::of(&Admin::of(gateway)).value(&format!("mirror_skipped_total{{reason='{reason}'}}"))
}

#[test]
fn the_copy_is_of_what_the_filters_let_through_without_credentials() {
    let (real, mirror) = (Backend::echo(), Backend::answering(|_| response(500, &[], "")));
    let filters = format!(
        "{{ use = 'mirror', upstream = 'staging', drop-headers = 'X-Own' }}, {API_KEY}, {{ use = 'strip-prefix', parts = 1 }}"
    );
    let gateway = start(&real, &mirror, &filters);
    gateway.post("/api/refused").send().assert_problem(401);
    let call = gateway
        .post("/api/a?page=2&access_token=hidden&Password=hidden")
        .header("ApiKey", "the-key-of-the-shop");
    let call = ["Authorization", "Cookie", "X-Auth-Token", "X-Own"]
        .iter()
        .fold(call, |call, name| call.header(name, "hidden"));

    let mut wire = call.header("X-Trace", "1").chunked().open();
    ["one ", "two"].iter().for_each(|chunk| wire.send_chunk(chunk));
    wire.send_last_chunk();

    assert_eq!(wire.read_message().assert_status(200).text(), "one two");
    eventually("the copy arrives", || mirror.count() == 1);
    let copy = mirror.last();
    assert_eq!(
        (copy.target(), copy.text(), copy.header("x-trace")),
        ("/a?page=2", "one two", Some("1"))
    );
    assert!(!copy.mentions("hidden") && !copy.mentions("the-key"), "{copy:?}");
    assert_eq!(real.last().header("cookie"), Some("hidden"));
}

#[test]
fn credentials_go_if_asked_for_and_the_share_is_kept() {
    let (real, mirror) = (Backend::echo(), Backend::echo());
    let filters = "{ use = 'mirror', upstream = 'staging', percent = 25, when = { path = '/api/some' } },
                   { use = 'mirror', id = 'all', upstream = 'staging', credentials = true, when = { path = '/api/last' } }";
    let gateway = start(&real, &mirror, filters);

    in_parallel([gateway.get("/api/some")], 400);
    gateway.get("/api/last?token=1").bearer("a").send();

    let last = || mirror.requests().into_iter().find(|it| it.target() == "/api/last?token=1");
    eventually("the last copy arrives", || last().is_some());
    assert_eq!(last().unwrap().header("authorization"), Some("Bearer a"));
    assert!((50..160).contains(&mirror.count()), "{}", mirror.count());
}

#[test]
fn a_stalled_or_dead_mirror_and_a_large_body_cost_the_real_request_nothing() {
    let (real, stalled, dead) = (Backend::echo(), RawBackend::new(), Port::reserve());
    for mirror in [stalled.to_string(), dead.to_string()] {
        let gateway = start(&real, &mirror, "{ use = 'mirror', upstream = 'staging' }");

        for size in [900_000, 5_000_000] {
            assert_eq!(
                gateway.post("/api").body(vec![b'a'; size]).send().assert_status(200).body.len(),
                size
            );
        }
        let answers = in_parallel([gateway.get("/api")], 600);

        assert!(answers.iter().all(|answer| answer.status() == 200));
        assert_eq!(skipped(&gateway, "body"), 1.0);
        if mirror == stalled.to_string() {
            assert!(skipped(&gateway, "busy") > 0.0);
        } else {
            gateway.log.wait_for("mirrored request failed");
        }
    }
}

#[test]
fn the_upstream_must_be_declared() {
    for (name, part) in [("staging", "is not defined"), ("http://127.0.0.1:2", "not a URL")] {
        let routes = route(
            "api",
            "http://127.0.0.1:1",
            &format!("{{ use = 'mirror', upstream = '{name}' }}"),
        );
        assert_refused(Gateway::builder(), routes, part);
    }
}
