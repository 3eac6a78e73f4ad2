use h2::Reason;

use super::*;

/// With one worker, so that all requests share one pool.
fn gateway_to(backend: impl Display) -> Gateway {
    Gateway::builder().workers(1).start(api(backend, HTTP2, ""))
}

#[test]
fn an_http1_request_is_translated_and_so_is_its_answer() {
    let backend = H2Backend::new();
    let gateway = gateway_to(&backend);
    let call = gateway.post("/api?x=1").header("Connection", "TE").header("TE", "trailers, gzip");
    let mut client = call.header("Keep-Alive", "5").chunked().open();
    client.send("2\r\nup\r\n0\r\nx-sum: 2\r\n\r\n");

    let mut upstream = backend.accept();
    let request = upstream.read_message();
    let headers = [("set-cookie", "a=1"), ("set-cookie", "b=2"), ("trailer", "x-sum")];
    upstream.respond(200, &headers).send("down").send_trailers(&[("x-sum", "4")]);

    assert_eq!(request.target(), format!("{backend}/api?x=1"));
    assert_eq!((request.header("host"), request.header("te")), (None, Some("trailers")));
    assert_eq!((request.text(), &request.trailers[..]), ("up", &[field("x-sum", "2")][..]));
    let answer = client.read_message();
    assert_eq!(answer.headers("set-cookie"), ["a=1", "b=2"]);
    assert_eq!((answer.text(), &answer.trailers[..]), ("down", &[field("x-sum", "4")][..]));
}

#[test]
fn a_preserved_host_becomes_the_authority() {
    let backend = H2Backend::new();
    let gateway = Gateway::start(api(&backend, HTTP2, "") + "preserve-host = true");

    let _client = gateway.get("/api").host("app.test:8080").open();

    assert_eq!(backend.accept().read_message().target(), "http://app.test:8080/api");
}

#[test]
fn trailers_pass_between_http2_peers_behind_a_stated_length() {
    let backend = H2Backend::new();
    let gateway = gateway_to(&backend);
    let (client, length) = (H2Client::connect(gateway.address()), [("content-length", "2")]);
    let mut stream = client.open("POST", "/api", &length);

    let mut upstream = backend.accept();
    stream.send("up");
    upstream.assert_receives("up");
    stream.send_trailers(&[("x-sum", "1")]);
    assert_eq!(upstream.read_message().trailers, [field("x-sum", "1")]);
    upstream.respond(200, &length).send("ok");
    stream.assert_receives("ok");
    upstream.send_trailers(&[("x-sum", "2")]);

    assert_eq!(stream.read_message().trailers, [field("x-sum", "2")]);
}

#[test]
fn an_answer_to_head_keeps_its_length_and_early_hints_pass() {
    let backend = H2Backend::new();
    let gateway = gateway_to(&backend);
    let mut client = gateway.request("HEAD", "/api").open();
    let mut upstream = backend.accept();

    upstream.respond(103, &[("link", "</a.css>")]);
    assert_eq!(client.read_head().assert_status(103).header("link"), Some("</a.css>"));
    // Not finished: the gateway may reset the stream as soon as it has the head.
    upstream.respond(200, &[("content-length", "12")]);

    assert_eq!(client.read_head().assert_status(200).header("content-length"), Some("12"));
}

#[test]
fn requests_share_a_connection_up_to_the_upstreams_stream_limit() {
    let backend = H2Backend::with(2, None);
    let gateway = gateway_to(&backend);
    let open = || (gateway.get("/api").open(), backend.accept());

    let _both = [open(), open()];
    assert_eq!(backend.connections(), 1);
    let _third = open();
    assert_eq!(backend.connections(), 2);
}

#[test]
fn after_goaway_open_streams_finish_and_new_ones_get_a_new_connection() {
    let backend = H2Backend::new();
    let gateway = gateway_to(&backend);
    let (mut client, mut upstream) = (gateway.get("/api").open(), backend.accept());

    backend.go_away();
    upstream.respond(200, &[]).send("first").finish();
    assert_eq!(client.read_message().text(), "first");
    client.send(gateway.post("/api").body("second").bytes());

    assert_eq!(backend.accept().read_message().text(), "second");
    assert_eq!(backend.connections(), 2);
}

#[test]
fn a_refused_stream_is_sent_again_and_one_that_is_reset_is_not() {
    let backend = H2Backend::new();
    let gateway = gateway_to(&backend);
    let mut client = gateway.post("/api").body("").open();

    backend.accept().reset(Reason::REFUSED_STREAM);
    backend.accept().respond(200, &[]).finish();
    client.read_message().assert_status(200);

    client.send(gateway.post("/api").body("").bytes());
    backend.accept().reset(Reason::INTERNAL_ERROR);
    client.read_message().assert_problem(502);
}

#[test]
fn an_upstream_that_speaks_only_http1_is_502_and_the_log_says_so() {
    let backend = RawBackend::new();
    let gateway = gateway_to(&backend);
    let mut client = gateway.get("/api").open();

    backend.accept_request().send("HTTP/1.1 400 Bad Request\r\n\r\n");

    client.read_message().assert_problem(502);
    assert_logs(&gateway, "request failed", "no HTTP/2 from the upstream");
}
