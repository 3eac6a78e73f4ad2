use super::*;

fn retrying(first: &Backend, second: &Backend, filters: &str) -> String {
    let retry = "retry = { retries = 1, statuses = [503] }";
    format!("[upstreams.two]\nendpoints = ['{first}', '{second}']\n{retry}\n")
        + &route("api", "two", filters)
}

#[test]
fn each_attempt_sees_its_own_endpoint_and_starts_from_the_unedited_request() {
    let backends = [(); 2].map(|()| Backend::answering(|_| response(503, &[], "")));
    let filter = tasks(&[(
        "attempt",
        "authority; append-property x-for upstream.address; set-query signed=1",
    )]);
    let gateway = with_tasks("").start(retrying(&backends[0], &backends[1], &filter));

    let call = gateway.get("/api?asked=1").header("x-complete", "header x-for");
    call.send().assert_status(503);

    let seen = runs(&gateway, "attempt", 2);
    for backend in &backends {
        let (request, address) = (backend.last(), backend.address().to_string());
        assert_eq!(request.headers("x-for"), [&address]);
        assert_eq!((request.header("host"), request.target()), (Some(&*address), "/api?signed=1"));
        assert!(seen.contains(&format!("{address}; ok; ok")), "{seen:?}");
    }
    assert_eq!(runs(&gateway, "complete", 1), ["none"]);
}

#[test]
fn an_attempt_cannot_change_what_would_outlast_it() {
    let backend = Backend::echo();
    let gateway = with_tasks("").start(route("api", &backend, TASKS));

    for step in [
        "set-path /other",
        "set-body request other",
        "set-header response x-a b",
        "set-attribute a b",
        "stream request copy",
        "forward two",
    ] {
        let result = run(&gateway, "attempt", step);
        assert!(result.starts_with("Invalid: "), "{step}: {result}");
        assert_eq!((backend.last().target(), backend.last().text()), ("/api", ""));
    }
}

#[test]
fn a_failed_attempt_hook_sends_nothing_and_is_not_retried() {
    let backends = [Backend::echo(), Backend::echo()];
    let gateway = with_tasks("").start(retrying(&backends[0], &backends[1], TASKS));

    let id = gateway.get("/api").header("x-attempt", "!no-such-step").send().assert_problem(500);

    assert_eq!(gateway.log.wait_for_request("filter failed", &id)["hook"], "on-attempt");
    assert_eq!((runs(&gateway, "attempt", 1).len(), backends.map(|it| it.count())), (1, [0, 0]));
}

#[test]
fn a_body_streams_past_an_attempt_hook_and_only_one_that_was_read_can_be_seen() {
    let backend = Backend::echo();
    let gateway = with_tasks("").start(route("api", &backend, TASKS));
    let mut client = gateway.post("/api").header("x-attempt", "body request").chunked().open();

    assert_contains(&runs(&gateway, "attempt", 1)[0], "Invalid: the body has streamed past");
    client.send_chunk("streamed");
    client.send_last_chunk();
    assert_eq!(client.read_message().text(), "streamed");

    let call = gateway.post("/api").header("x-request", "body request").body("kept");
    assert_eq!(run_on(&gateway, call, "attempt", "body request"), "kept");
}

#[test]
fn a_retry_after_a_swap_is_made_by_the_version_that_began_the_request() {
    let backend = RawBackend::new();
    let config = |mark: &str| {
        let filter = tasks(&[("attempt", &format!("set-header request x-mark {mark}"))]);
        upstream("one", &backend)
            + "retry = { retries = 1, statuses = [503] }\n"
            + &route("api", "one", &filter)
    };
    let gateway = with_tasks("").start(config("old"));
    let mut client = gateway.get("/api").open();
    let mut first = backend.accept_request();

    swap(&gateway);
    gateway.reconfigure(config("new"));
    first.send("HTTP/1.1 503 Busy\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");

    let mut second = backend.accept();
    assert_eq!(second.read_head().header("x-mark"), Some("old"));
    second.send(RawBackend::OK);
    client.read_message().assert_status(200);
}
