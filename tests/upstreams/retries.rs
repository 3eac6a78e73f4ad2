use super::{Moody, answers, pool};
use crate::support::{Backend, Gateway, Load, Port, RawBackend, eventually, route};

const UNAVAILABLE: &str = "HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n";

#[test]
fn killing_one_of_three_instances_under_load_loses_no_get() {
    // Gateways stand in for the instances, as processes that can be killed.
    let instance = "[[routes]]\nid = 'all'\nmatch.path = '/**'\nrespond.text = 'ok'";
    let [doomed, b, c] = [(); 3].map(|()| Gateway::builder().workers(1).start(instance));
    let urls = [&doomed, &b, &c].map(|it| format!("http://{}", it.address()));
    let gateway = Gateway::start(pool(&[&urls[0], &urls[1], &urls[2]], ""));
    let load = Load::start(&gateway.get("/a"), 16);
    eventually("the load is on", || load.answered() > 300);
    gateway.logs_after("endpoint ejected", || drop(doomed));
    let so_far = load.answered();
    eventually("the load goes on", || load.answered() > so_far + 300);
    assert!(load.stop().iter().all(|answer| answer.status() == 200));
}

#[test]
fn a_listed_status_is_retried_elsewhere_with_the_body_and_the_filters_run_once() {
    let (sick, well) = (Moody::new("", 503), Backend::echo());
    let gateway = Gateway::start(
        pool(&[&sick.backend, &well], "retry = { statuses = 503, methods = 'POST' }")
            + "filters = [{ use = 'request-headers', add = { X-Seen = 'once' } }, { use = 'logging' }]",
    );
    let body = "0123456789".repeat(20_000);
    assert_eq!(gateway.post("/a").body(body.clone()).send().assert_status(200).text(), body);
    for seen in [sick.backend.last(), well.last()] {
        assert_eq!(seen.text(), body);
        assert_eq!(seen.header("content-length"), Some("200000"));
        assert_eq!(seen.headers("x-seen"), ["once"]);
    }
}

#[test]
fn a_body_that_is_still_arriving_is_replayed_and_then_continued_with_its_trailers() {
    let (first, second) = (RawBackend::new(), Backend::echo());
    let gateway = Gateway::start(pool(&[&first, &second], "retry.statuses = '5xx'"));
    let mut client = gateway.request("PUT", "/a").header("Trailer", "X-Sum").chunked().open();
    client.send_chunk("begun, ");
    let mut refusing = first.accept_request();
    refusing.assert_receives("begun, ");
    refusing.send(UNAVAILABLE);
    eventually("the second try begins", || second.connections() == 1);
    client.send_chunk("and ended");
    client.send("0\r\nX-Sum: 7\r\n\r\n");
    assert_eq!(client.read_message().text(), "begun, and ended");
    assert!(second.last().mentions("x-sum"));
}

#[test]
fn a_body_past_the_limit_is_sent_once() {
    let sick = Moody::new("", 503);
    let gateway =
        Gateway::start(pool(&[&sick.backend], "retry = { statuses = 503, body-limit = '1KiB' }"));
    gateway.request("PUT", "/a").body([b'x'; 1024]).send().assert_status(503);
    assert_eq!(sick.backend.count(), 3);
    gateway.request("PUT", "/a").body([b'x'; 1025]).send().assert_status(503);
    assert_eq!(sick.backend.count(), 4);
}

#[test]
fn only_idempotent_methods_are_retried_and_the_last_answer_is_the_clients() {
    let sick = Moody::new("sorry", 503);
    let gateway =
        Gateway::start(pool(&[&sick.backend], "retry = { retries = 3, statuses = [503] }"));
    assert_eq!(gateway.get("/a").send().assert_status(503).text(), "sorry");
    assert_eq!(sick.backend.count(), 4);
    gateway.post("/a").body("once").send().assert_status(503);
    sick.turn(500);
    gateway.get("/a").send().assert_status(500);
    assert_eq!(sick.backend.count(), 6);
}

#[test]
fn by_default_a_broken_connection_is_retried_for_a_get_and_not_for_a_post() {
    let (dying, well) = (RawBackend::new(), Backend::saying("w"));
    let gateway = Gateway::start(pool(&[&dying, &well], ""));
    let mut client = gateway.get("/a").open();
    drop(dying.accept_request());
    assert_eq!(client.read_message().text(), "w");
    assert_eq!(answers(&gateway, 1), "w");

    let mut client = gateway.post("/a").open();
    drop(dying.accept_request());
    client.read_message().assert_problem(502);
    assert_eq!(well.count(), 2);
}

#[test]
fn a_connection_that_cannot_be_made_is_tried_elsewhere_for_any_method_and_size() {
    let (closed, well) = (Port::reserve(), Backend::echo());
    let gateway = Gateway::start(pool(&[&closed, &well], "retry = false"));
    let body = "x".repeat(2 << 20);
    assert_eq!(gateway.post("/a").body(body.clone()).send().text(), body);
}

#[test]
fn a_timeout_is_retried_if_listed_and_the_total_timeout_ends_all_tries() {
    let hung = RawBackend::new();
    let gateway = Gateway::start(pool(
        &[&hung],
        "timeouts = { response = '100ms', total = '2s' }
        retry = { retries = 100, failures = 'timeout', backoff = '0s' }",
    ));
    let id = gateway.get("/a").send().assert_problem(504);
    gateway.log.wait_for_request("request failed", &id);
    let tries = std::iter::from_fn(|| hung.try_accept()).count();
    assert!((2..=20).contains(&tries), "{tries}");
}

#[test]
fn the_budget_keeps_retries_from_multiplying_an_outage() {
    let sick = Moody::new("x", 503);
    let retry = "retry = { statuses = 503, backoff = '0s', budget = 10, budget-minimum = 4 }";
    let gateway = Gateway::start(pool(&[&sick.backend], retry));
    let began = std::time::Instant::now();
    answers(&gateway, 100);
    let periods = began.elapsed().as_secs() as usize / 10 + 1;
    assert!((110..=110 + 4 * periods).contains(&sick.backend.count()), "{}", sick.backend.count());
}

#[test]
fn a_route_overrides_its_upstreams_keys_one_by_one() {
    let (sick, hung) = (Moody::new("", 503), RawBackend::new());
    let gateway = Gateway::start(format!(
        "[defaults.upstream]\nretry.statuses = 503\n{}retry.retries = 4\n{}retry = false\n{}{}timeouts.total = '50ms'",
        pool(&[&sick.backend], "retry.retries = 1"),
        route("never", "pool", ""),
        route("plain", "pool", ""),
        route("hasty", &hung, ""),
    ));
    let tries = |path| {
        let before = sick.backend.count();
        gateway.get(path).send().assert_status(503);
        sick.backend.count() - before
    };
    assert_eq!(["/a", "/never", "/plain"].map(tries), [5, 1, 2]);
    let id = gateway.get("/hasty").send().assert_problem(504);
    let cause = &gateway.log.wait_for_request("request failed", &id)["cause"];
    assert_eq!(cause, "no response within 50ms (timeouts.total)");
}
