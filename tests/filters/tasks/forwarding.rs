use super::*;

const GRANT: &str = "allow.upstreams = ['spare']";

fn busy() -> Backend {
    Backend::answering(|_| response(429, &[("x-from", "first")], "busy"))
}

#[test]
fn the_second_answer_streams_and_the_first_attempts_edits_are_gone() {
    let (first, spare) = (busy(), RawBackend::new());
    let filter = tasks(&[
        ("request", "set-header response x-early 1"),
        ("attempt", "append-property x-key upstream.name"),
        ("response", "if-status 429; forward spare /other?a=1 new"),
    ]);
    let config =
        [upstream("first", &first), upstream("spare", &spare), route("api", "first", &filter)];
    let gateway = with_tasks(GRANT).start(config.concat());

    let mut client = gateway.post("/api").body("old").open();
    let mut second = spare.accept();
    let request = second.read_message();
    second.send(RawBackend::CHUNKED);
    second.send_chunk("one");

    assert_eq!((request.target(), request.text()), ("/other?a=1", "new"));
    assert_eq!(
        (first.last().headers("x-key"), request.headers("x-key")),
        (vec!["first"], vec!["spare"])
    );
    assert_eq!(request.headers("x-forwarded-for"), ["127.0.0.1"]);
    let head = client.read_head().assert_status(200);
    assert_eq!((head.header("x-from"), head.header("x-early")), (None, Some("1")));
    client.assert_receives("one");
    second.send_last_chunk();
    assert_eq!(client.read_rest().unwrap(), b"");
}

#[test]
fn a_request_is_forwarded_again_three_times_at_most() {
    let spare = busy();
    let config = upstream("spare", &spare)
        + &route("api", "spare", &tasks(&[("response", "forward spare")]));
    let gateway = with_tasks(GRANT).start(config);

    gateway.get("/api").send().assert_status(429);

    assert_eq!(spare.count(), 4);
    assert_contains(&runs(&gateway, "response", 4)[3], "TooLarge: ");
}

#[test]
fn it_needs_a_grant_the_response_hook_and_a_body_that_was_kept() {
    let (first, spare) = (busy(), Backend::echo());
    let config =
        [upstream("first", &first), upstream("spare", &spare), route("api", "first", TASKS)];
    let gateway = with_tasks(GRANT).start(config.concat());
    let post = || gateway.post("/api").body("kept");

    assert_contains(run(&gateway, "response", "forward first"), "Denied: ");
    assert_contains(run(&gateway, "request", "forward spare"), "use it in `on-response`");
    assert_contains(
        run_on(&gateway, post(), "response", "forward spare"),
        "read it in `on-request`",
    );
    assert_eq!(spare.count(), 0);

    let call = post().header("x-request", "body request");
    assert_eq!(call.header("x-response", "if-status 429; forward spare").send().text(), "kept");
}

#[test]
fn what_a_later_guard_has_refused_cannot_be_forwarded() {
    let spare = Backend::echo();
    let filters = format!(
        "{TASKS}, {{ use = 'api-key', keys = [{{ name = 'shop', key = '0123456789abcdef' }}] }}"
    );
    let gateway =
        with_tasks(GRANT).start(upstream("spare", &spare) + &route("api", "spare", &filters));

    assert_contains(run(&gateway, "response", "forward spare"), "answered without an upstream");
    assert_eq!(spare.count(), 0);
}

#[test]
fn an_upstream_that_cannot_be_reached_is_failed_over_too() {
    let (closed, spare) = (Port::reserve(), Backend::saying("spare"));
    let filter = tasks(&[("response", "if-status 502; forward spare")]);
    let gateway =
        with_tasks(GRANT).start(upstream("spare", &spare) + &route("api", &closed, &filter));

    assert_eq!(gateway.get("/api").send().assert_status(200).text(), "spare");
}
