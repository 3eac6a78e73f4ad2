//! Streamed replies, streams that outlast their client, and trailers.

use super::*;

#[test]
fn a_reply_streams_at_its_readers_pace() {
    let backend = Backend::echo();
    let gateway = with_tasks("").start(route("api", &backend, TASKS));
    assert_eq!(gateway.get("/api").header("x-request", "stream-reply copy").send().text(), "own");
    let before = Footprint::of(&gateway).resident_mib;

    // 256 MiB, which is four times the plugin's memory.
    let mut client = gateway.get("/api").header("x-request", "stream-reply write 4096").open();
    client.read_head().assert_status(200);
    let (mut length, mut most) = (0, 0);
    while let Some(data) = client.read_data().unwrap() {
        if length >> 24 != (length + data.len()) >> 24 {
            most = most.max(Footprint::of(&gateway).resident_mib);
        }
        length += data.len();
    }

    assert_eq!((length, backend.count()), (256 << 20, 0));
    assert!(most < before + 32, "{before} MiB grew to {most}");
}

#[test]
fn an_endless_reply_ends_when_its_client_leaves() {
    let gateway = with_tasks("").start(route("api", Port::reserve(), TASKS));
    let mut client = gateway.get("/api").header("x-request", "stream-reply write 999999999").open();
    client.read_head().assert_status(200);

    drop(client);

    assert_contains(&runs(&gateway, "body", 1)[0], "Unavailable: ");
}

fn left_by_its_client(lines: &str, backend: &RawBackend) -> (Gateway, Wire) {
    let filter = tasks(&[
        ("response", "stream-to-end response copy, charge k 5 8"),
        ("complete", "property request.outcome"),
    ]);
    let gateway = with_tasks(lines).start(route("api", backend, &filter));
    let mut client = gateway.get("/api").open();
    let mut upstream = backend.accept_request();
    upstream.send(RawBackend::CHUNKED);
    upstream.send_chunk("one");
    client.read_head().assert_status(200);
    client.assert_receives("one");
    client.close_sending_side();
    client.wait_until_closed();
    (gateway, upstream)
}

#[test]
fn a_stream_is_read_to_its_end_after_the_client_has_left_and_a_swap() {
    let backend = RawBackend::new();
    let (gateway, mut upstream) = left_by_its_client("", &backend);

    swap(&gateway);
    upstream.send_chunk("two");
    upstream.send_last_chunk();

    assert_eq!(runs(&gateway, "body", 1), ["6; ok"]);
    assert_eq!(runs(&gateway, "complete", 1), ["client-left"]);
    drop(backend);
    assert_eq!(run(&gateway, "request", "take k 5 0; refuse done"), "false; ok");
}

#[test]
fn reading_on_ends_at_its_limit() {
    let backend = RawBackend::new();
    let (gateway, mut upstream) = left_by_its_client("limits.drain = '200ms'", &backend);

    assert_contains(&runs(&gateway, "body", 1)[0], "(limits.drain); ok");
    upstream.wait_until_closed();
}

#[test]
fn only_a_response_can_be_read_to_its_end() {
    let gateway = with_tasks("").start(route("api", Port::reserve(), TASKS));

    assert_contains(run(&gateway, "request", "stream-to-end request copy"), "Invalid: ");
}

/// Makes one gRPC call with these scripts, and gives what the upstream and the client received.
fn call_grpc(scripts: &[(&str, &str)]) -> (Gateway, Message, Message) {
    let backend = H2Backend::new();
    let config = upstream("grpc", &backend)
        + "protocol = 'http2'\n"
        + &route("api", "grpc", &tasks(scripts));
    let gateway = with_tasks("").start(config);
    let client = H2Client::connect(gateway.address());
    let headers = [("content-type", "application/grpc"), ("te", "trailers")];
    let mut call = client.open("POST", "/api", &headers);
    call.send("question").send_trailers(&[("x-sum", "1")]);
    let mut served = backend.accept();
    let request = served.read_message();
    served.respond(200, &headers[..1]).send("answer").send_trailers(&[("grpc-status", "5")]);
    (gateway, request, call.read_message())
}

fn trailer(name: &str, value: &str) -> Vec<(String, Vec<u8>)> {
    vec![(name.into(), value.into())]
}

#[test]
fn trailers_are_read_and_replaced_on_both_sides() {
    let (gateway, request, answer) = call_grpc(&[
        ("request", "trailers request; set-trailer request x-sum 2"),
        ("response", "trailers response; property grpc.status; set-trailer response grpc-status 7"),
    ]);

    assert_eq!(runs(&gateway, "request", 1), [r#"{"x-sum": "1"}; ok"#]);
    assert_eq!(runs(&gateway, "response", 1), [r#"{"grpc-status": "5"}; 5; ok"#]);
    assert_eq!((request.text(), answer.text()), ("question", "answer"));
    assert_eq!(
        (request.trailers, answer.trailers),
        (trailer("x-sum", "2"), trailer("grpc-status", "7"))
    );
}

#[test]
fn a_stream_sees_trailers_after_its_body_and_the_status_is_a_property() {
    let steps =
        "stream response stream-trailers, copy, stream-trailers, set-stream-trailer grpc-status 7";
    let (gateway, _, answer) =
        call_grpc(&[("response", steps), ("complete", "property grpc.status")]);

    let results = &runs(&gateway, "body", 1)[0];
    assert_contains(results, r#"read it to its end first; 6; {"grpc-status": "5"}; ok"#);
    assert_eq!(answer.trailers, trailer("grpc-status", "7"));
    assert_eq!(runs(&gateway, "complete", 1), ["7"]);
}

#[test]
fn trailers_can_be_set_on_a_body_that_streams_unread() {
    let (_gateway, _, answer) = call_grpc(&[("response", "set-trailer response grpc-status 7")]);

    assert_eq!((answer.text(), &answer.trailers), ("answer", &trailer("grpc-status", "7")));
}

#[test]
fn a_trailer_cannot_name_the_caller_or_frame_the_message() {
    let gateway = with_tasks("").start(route("api", Port::reserve(), TASKS));

    assert_contains(run(&gateway, "request", "set-trailer request x-user-id ada"), "Denied: ");
    assert_contains(run(&gateway, "request", "set-trailer request content-length 1"), "Invalid: ");
}
