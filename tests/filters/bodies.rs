//! Filters that read or replace a whole body.

use crate::support::*;

const LIMIT: usize = 64 << 10;

fn start(backend: impl std::fmt::Display) -> Gateway {
    let builder = Gateway::builder().guest("probe", &format!("limits.body = \"{LIMIT}B\""));
    builder.start(route("api", backend, r#"{ use = "probe" }"#))
}

fn serving_gzip(plain: &[u8]) -> Backend {
    let packed = gzip(plain);
    Backend::answering(move |_| response(200, &[("content-encoding", "gzip")], packed.clone()))
}

#[test]
fn a_request_body_is_read_and_replaced_and_headers_can_still_change() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    let steps = "body request; set-header request x-was $; set-body request a longer body";

    let mut client = gateway.post("/api").probe("request", steps).chunked().open();
    client.send_chunk("sho");
    client.send_chunk("rt");
    client.send_last_chunk();
    client.read_message().assert_status(200);

    let request = backend.last();
    assert_eq!((request.header("x-was"), request.text()), (Some("short"), "a longer body"));
    let framing = (request.header("content-length"), request.header("transfer-encoding"));
    assert_eq!(framing, (Some("13"), None));
}

#[test]
fn a_response_body_is_read_and_replaced_and_its_head_can_still_change() {
    let backend = Backend::saying("a long body");
    let gateway = start(&backend);
    let steps =
        "body response; set-header response x-was $; set-body response short; set-status 201";
    let mut client = gateway.connect();

    for _ in 0..2 {
        let answer =
            gateway.get("/api").probe("response", steps).send_on(&mut client).assert_status(201);
        assert_eq!((answer.header("x-was"), answer.text()), (Some("a long body"), "short"));
        assert_eq!(answer.header("content-length"), Some("5"));
    }
}

#[test]
fn a_body_may_be_replaced_unread_emptied_or_added() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    let mut client = gateway.connect();

    for (call, step, expected) in [
        (gateway.post("/api").body("unread"), "set-body request new", "new"),
        (gateway.post("/api").body("unread"), "set-body request", ""),
        (gateway.post("/api"), "set-body request added", "added"),
    ] {
        assert_eq!(call.probe("request", step).send_on(&mut client).text(), expected);
    }
}

#[test]
fn a_status_that_allows_no_body_sends_none() {
    let backend = Backend::saying("a body");
    let gateway = start(&backend);
    let mut client = gateway.connect();

    gateway.get("/api").probe("response", "set-status 204").send_on(&mut client).assert_status(204);
    let head = gateway.request("HEAD", "/api");
    head.probe("response", "set-body response new").send_on(&mut client).assert_status(200);

    assert_eq!(gateway.get("/api").send_on(&mut client).assert_status(200).text(), "a body");
}

#[test]
fn a_compressed_body_is_read_decoded_and_forwarded_as_it_came() {
    let backend = serving_gzip(b"the answer");
    let gateway = start(&backend);
    let packed = gzip(b"the question");

    let call = gateway.post("/api").header("Content-Encoding", "gzip").body(packed.clone());
    let answer = call.probe("request", "body request").probe("response", "body response").send();

    assert_eq!(answer.results(), ["the question", "the answer"]);
    for (message, bytes) in [(backend.last(), packed), (answer, gzip(b"the answer"))] {
        assert_eq!((message.header("content-encoding"), &message.body), (Some("gzip"), &bytes));
    }
}

#[test]
fn a_replaced_body_loses_its_encoding() {
    let backend = serving_gzip(b"the answer");
    let gateway = start(&backend);

    let answer = gateway
        .post("/api")
        .header("Content-Encoding", "gzip")
        .body(gzip(b"the question"))
        .probe("request", "body request; set-body request $")
        .probe("response", "body response; set-body response $")
        .send();

    for (message, text) in [(backend.last(), "the question"), (answer, "the answer")] {
        assert_eq!((message.header("content-encoding"), message.text()), (None, text));
    }
}

#[test]
fn the_limit_holds_to_the_byte() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    let post = |length| gateway.post("/api").body(vec![b'x'; length]);

    for (hook, status) in [("request", 413), ("response", 502)] {
        let read = format!("!body-length {hook}");
        assert_eq!(post(LIMIT).probe(hook, &read).send().results(), [LIMIT.to_string()]);
        post(LIMIT + 1).probe(hook, &read).send().assert_problem(status);
        post(0)
            .probe(hook, &format!("!set-body {hook} *{}", LIMIT + 1))
            .send()
            .assert_problem(status);
    }
}

#[test]
fn a_body_that_was_too_large_to_read_still_passes_whole() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    let body: Vec<u8> = (0..LIMIT as u32).flat_map(u32::to_le_bytes).collect();
    let call =
        gateway.post("/api").probe("request", "body request").probe("response", "body response");

    let mut client = call.chunked().open();
    body.chunks(10_000).for_each(|chunk| client.send_chunk(chunk));
    client.send_last_chunk();
    let answer = client.read_message().assert_status(200);

    assert!(answer.results().iter().all(|result| result.starts_with("too-large")), "{answer:?}");
    assert!(answer.body == body);
}

#[test]
fn a_compression_bomb_is_refused_at_the_limit() {
    let megabyte = vec![0; 1 << 20];
    let backend = serving_gzip(&megabyte);
    let gateway = start(&backend);
    assert!(gzip(&megabyte).len() < LIMIT);

    let call = gateway.post("/api").header("Content-Encoding", "gzip").body(gzip(&megabyte));
    call.probe("request", "!body request").send().assert_problem(413);
    assert_eq!(backend.count(), 0);

    gateway.get("/api").probe("response", "!body response").send().assert_problem(502);
}

#[test]
fn a_body_that_cannot_be_decoded_is_its_senders_fault() {
    let backend =
        Backend::answering(|_| response(200, &[("content-encoding", "gzip")], "not gzip"));
    let gateway = start(&backend);
    let cut_short = gzip(b"the question")[..20].to_vec();

    for (coding, body, status) in [("gzip", cut_short, 400), ("lzma", b"x".to_vec(), 415)] {
        let call = gateway.post("/api").header("Content-Encoding", coding).body(body);
        call.probe("request", "!body request").send().assert_problem(status);
    }
    gateway.get("/api").probe("response", "!body response").send().assert_problem(502);
}

#[test]
fn a_response_that_is_cut_off_while_a_filter_reads_it_is_502() {
    let backend = RawBackend::new();
    let gateway = start(&backend);
    let mut client = gateway.get("/api").probe("response", "!body response").open();

    backend.accept_request().send("HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nhalf");

    client.read_message().assert_problem(502);
}

#[test]
fn a_filter_that_reads_the_body_makes_the_gateway_ask_for_it() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    let call = gateway.post("/api").header("Expect", "100-continue").header("Content-Length", "5");
    let mut client = call.probe("request", "body request").open();

    client.read_head().assert_status(100);
    client.send("whole");

    assert_eq!(client.read_message().results(), ["whole"]);
}

#[test]
fn a_client_that_leaves_while_a_filter_reads_its_body_reaches_no_upstream() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    let call =
        gateway.post("/api").header("Expect", "100-continue").header("Content-Length", "100");
    let mut client = call.probe("request", "!body request").open();
    client.read_head().assert_status(100);

    client.send("half");
    drop(client);

    assert_eq!(gateway.log.wait_for("probe complete")["outcome"], "client-left");
    assert_eq!(backend.connections(), 0);
}

#[test]
fn with_buffer_body_a_client_that_is_still_sending_takes_no_place() {
    let backend = Backend::echo();
    let builder = Gateway::builder().workers(1);
    let builder = builder.guest("probe", "buffer-body = true\nlimits.instances = 1");
    let gateway = builder.start(route("api", &backend, r#"{ use = "probe" }"#));
    let upload = || {
        let call = gateway.post("/api").header("content-type", "text/plain");
        let call = call.header("expect", "100-continue").probe("request", "body request");
        let mut client = call.chunked().open();
        client.read_head().assert_status(100);
        client
    };

    for mut client in [upload(), upload(), upload()] {
        client.send_chunk("whole");
        client.send_last_chunk();
        client.read_message().assert_status(200);
        assert_eq!(backend.last().text(), "whole");
    }
}
