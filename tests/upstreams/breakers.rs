use super::{Moody, answers, pool};
use crate::support::{
    Backend, Gateway, Port, RawBackend, assert_contains, eventually, response, route,
};

#[test]
fn a_hung_service_opens_its_breaker_after_five_calls_and_closes_it_by_recovering() {
    let port = Port::reserve();
    let hung = RawBackend::at(port.address());
    let gateway = Gateway::start(
        pool(
            &[&port],
            "timeouts.response = '300ms'\nbreaker = { window = 5, open-for = '3s', trial-calls = 1 }",
        ) + "fallback = { status = 503, json = { error = 'Orders are unavailable' } }",
    );
    for _ in 0..5 {
        let answer = gateway.get("/a").send().assert_status(503);
        assert_eq!(answer.json()["error"], "Orders are unavailable");
    }
    assert_eq!(gateway.get("/a").send().json()["error"], "Orders are unavailable");
    assert_eq!(std::iter::from_fn(|| hung.try_accept()).count(), 5);
    assert_eq!(gateway.log.wait_for("breaker opened")["upstream"], "pool");
    gateway.log.wait_for_match("request failed", |line| line["error"] == "breaker-open");

    drop(hung);
    let _well = Backend::answering_at(port.address(), None, |_| response(200, &[], "w"));
    eventually("it serves again", || answers(&gateway, 1) == "w");
    gateway.log.wait_for("breaker closed");
}

#[test]
fn one_breaker_serves_all_workers_and_routes_and_outlives_a_reload() {
    let sick = Moody::new("x", 500);
    let config = |response| {
        let lines = format!(
            "breaker = {{ window = 4, open-for = '1h' }}\ntimeouts.response = '{response}'"
        );
        pool(&[&sick.backend], &lines) + &route("b", "pool", "") + "timeouts.response = '40s'"
    };
    let gateway = Gateway::start(config("20s"));
    let mut wires = [gateway.connect(), gateway.connect()];
    for path in ["/a", "/b"] {
        wires.iter_mut().for_each(|wire| drop(gateway.get(path).send_on(wire).assert_status(500)));
    }
    gateway.reconfigure(config("30s"));
    for path in ["/a", "/b"] {
        gateway.get(path).send().assert_problem(503);
    }
    assert_eq!(sick.backend.count(), 4);
}

#[test]
fn a_route_can_have_a_breaker_of_its_own_or_none() {
    let sick = Moody::new("x", 500);
    let gateway = Gateway::start(format!(
        "{}{}breaker.window = 1\n{}breaker = false\n{}breaker.statuses = 502",
        pool(&[&sick.backend], "breaker = { window = 2, open-for = '1h' }"),
        route("own", "pool", ""),
        route("none", "pool", ""),
        route("lenient", "pool", ""),
    ));
    let statuses = |path| [(); 3].map(|()| gateway.get(path).send().status());
    assert_eq!(statuses("/own"), [500, 503, 503]);
    assert_eq!(statuses("/a"), [500, 500, 503]);
    assert_eq!(statuses("/none"), [500; 3]);
    assert_eq!(statuses("/lenient"), [500; 3]);
}

#[test]
fn a_call_counts_once_however_many_tries_it_takes() {
    let (sick, well) = (Moody::new("s", 503), Backend::saying("w"));
    let lines = "retry.statuses = 503\nbreaker = { window = 2, failure-rate = 1 }";
    assert_eq!(answers(&Gateway::start(pool(&[&sick.backend, &well], lines)), 4), "wwww");
}

#[test]
fn a_client_that_leaves_or_stalls_opens_no_breaker() {
    let backend = RawBackend::new();
    let gateway = Gateway::builder()
        .server("timeouts.body = '100ms'")
        .start(pool(&[&backend], "breaker = { window = 1, open-for = '1h' }"));
    let client = gateway.get("/a").open();
    let mut held = backend.accept_request();
    drop(client);
    held.wait_until_closed();

    let mut client = gateway.post("/a").chunked().open();
    let _held = backend.accept_request();
    client.read_message().assert_problem(408);

    let mut client = gateway.get("/a").open();
    backend.accept_request().send(RawBackend::OK);
    client.read_message().assert_status(200);
}

#[test]
fn a_filters_outbound_calls_are_retried_and_broken_too() {
    let sick = Moody::new("x", 503);
    let lines = "retry.statuses = 503\nbreaker = { window = 1, open-for = '1h' }";
    let gateway = Gateway::builder().guest("probe", "allow.upstreams = 'pool'").start(
        pool(&[&sick.backend], lines)
            + "[[routes]]\nid = 'p'\nmatch.path = '/p'\nrespond.status = 200\nfilters = [{ use = 'probe' }]",
    );
    let answer = gateway.get("/p").probe("request", "send pool GET /x; send pool GET /x").send();
    assert_eq!(sick.backend.count(), 3);
    assert_contains(answer.results()[0], "503");
    assert_contains(answer.results()[1], "the breaker is open");
}
