//! What a request holds at its upstream: a descriptor, a place in `max-requests`, an HTTP/2 stream.

use std::fmt::Display;

use super::{HEAVY, LIGHT};
use crate::support::*;

/// More upstream connections than `with_few_descriptors` has room for.
const TOO_MANY: usize = 120;
const SWITCHING: &str =
    "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";

/// The route `a` to the endpoint, and `b` to the other backend.
fn routes(endpoint: impl Display, lines: &str, other: &Backend) -> String {
    let routes = route("a", "a", "") + &route("b", other, "");
    format!("[upstreams.a]\nendpoints = '{endpoint}'\n{lines}\n{routes}")
}

fn with_few_descriptors(config: String) -> Gateway {
    let folder =
        Gateway::builder().workers(1).server("trusted-proxies = ['127.0.0.1']").write(config);
    Gateway::spawn(folder.command_after("ulimit -n 128", &["run"]), folder)
}

/// Sends requests on one connection until one is refused. `answer` is given the upstream's side of
/// each. They come through a proxy, so the client has no connection of its own to lose.
fn fill(
    gateway: &Gateway,
    backend: &RawBackend,
    answer: impl Fn(&mut Wire),
) -> (H2Client, Vec<(H2Stream, Wire)>) {
    let (client, mut held) = (H2Client::connect(gateway.address()), Vec::new());
    loop {
        let stream = client.request("GET", "/a", &[("x-forwarded-for", "192.0.2.1")]);
        let Some(mut upstream) = accept_unless_refused(gateway, backend) else {
            return (client, held);
        };
        answer(&mut upstream);
        held.push((stream, upstream));
    }
}

fn accept_unless_refused(gateway: &Gateway, backend: &RawBackend) -> Option<Wire> {
    let mut accepted = None;
    eventually("it is forwarded or refused", || {
        accepted = backend.try_accept();
        accepted.is_some() || gateway.log.text().contains("ulimit")
    });
    accepted.map(|mut wire| {
        wire.read_head();
        wire
    })
}

/// Each of these stays open, so the next needs a further descriptor.
fn assert_light_is_served(gateway: &Gateway) -> Vec<Wire> {
    let call = gateway.get("/b").by(LIGHT);
    let open = |_| {
        let mut wire = call.connect();
        call.send_on(&mut wire).assert_status(200);
        wire
    };
    (0..5).map(open).collect()
}

fn websocket(gateway: &Gateway) -> Call {
    let call = gateway.get("/a").header("Connection", "upgrade").header("Upgrade", "websocket");
    call.header("Sec-WebSocket-Version", "13")
        .header("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ==")
}

/// Begins a response with more than an HTTP/2 client takes without reading.
fn send_unread(upstream: &mut Wire) {
    upstream.send(RawBackend::CHUNKED);
    upstream.send_chunk(vec![b'x'; 80 << 10]);
}

#[test]
fn responses_that_are_never_read_give_up_their_descriptors() {
    let (backend, other) = (RawBackend::new(), Backend::echo());
    let gateway = with_few_descriptors(routes(&backend, "", &other));
    let (_client, mut held) = fill(&gateway, &backend, send_unread);
    assert!(held.len() > 80, "one client got only {}", held.len());

    assert_light_is_served(&gateway);

    held[0].1.wait_until_closed();
    assert!(held[0].0.try_read_message().is_err());
    let (last, upstream) = held.last_mut().unwrap();
    upstream.send_last_chunk();
    assert_eq!(last.read_message().body.len(), 80 << 10);
}

#[test]
fn a_request_that_loses_its_descriptor_gets_503_and_is_not_held_against_the_upstream() {
    let (backend, other) = (RawBackend::new(), Backend::echo());
    let gateway = with_few_descriptors(routes(&backend, "", &other));
    let (_client, mut held) = fill(&gateway, &backend, |_| {});

    assert_light_is_served(&gateway);

    let id = held[0].0.read_message().assert_problem(503);
    assert_eq!(gateway.log.wait_for_request("request failed", &id)["error"], "overloaded");
    assert!(backend.try_accept().is_none(), "it was tried again");
}

#[test]
fn requests_that_began_on_pooled_connections_are_charged_once_they_last() {
    let (backend, other) = (RawBackend::new(), Backend::echo());
    let hanging = RawBackend::new();
    let late = format!("[upstreams.late]\nendpoints = '{hanging}'\ntimeouts.response = '600ms'\n");
    let gateway =
        with_few_descriptors(routes(&backend, "", &other) + &late + &route("late", "late", ""));
    let client = H2Client::connect(gateway.address());
    let request = || client.request("GET", "/a", &[("x-forwarded-for", "192.0.2.1")]);
    let warming = [(); 2].map(|()| (request(), backend.accept_request()));
    let [mut streaming, mut waiting] = warming.map(|(mut stream, mut upstream)| {
        upstream.send(RawBackend::OK);
        stream.read_message().assert_status(200);
        upstream
    });
    let mut first = request();
    waiting.read_head();
    let mut second = request();
    streaming.read_head();
    send_unread(&mut streaming);
    second.read_head();
    // The worker's timers fire in order, so both requests are charged before this one times out.
    gateway.get("/late").send().assert_problem(504);
    let _held = fill(&gateway, &backend, |_| {});

    assert_light_is_served(&gateway);

    first.read_message().assert_problem(503);
    streaming.wait_until_closed();
}

#[test]
fn idle_pooled_connections_are_closed_before_any_request_is_ended() {
    let (backend, other) = (RawBackend::new(), Backend::echo());
    let gateway = with_few_descriptors(routes(&backend, "", &other));
    let (_client, mut held) = fill(&gateway, &backend, |_| {});
    let finish = |(stream, upstream): &mut (H2Stream, Wire)| {
        upstream.send(RawBackend::OK);
        stream.read_message().assert_status(200);
    };
    held[40..].iter_mut().for_each(finish);

    assert_light_is_served(&gateway);

    held[40].1.wait_until_closed();
    held[..40].iter_mut().for_each(finish);
}

#[test]
fn websockets_count() {
    let (backend, other) = (RawBackend::new(), Backend::echo());
    let gateway = with_few_descriptors(routes(&backend, "", &other));
    let call = websocket(&gateway).header("X-Forwarded-For", "192.0.2.1");
    let mut sockets = Vec::from_iter(std::iter::from_fn(|| {
        let mut client = call.open();
        let mut upstream = accept_unless_refused(&gateway, &backend)?;
        upstream.send(SWITCHING);
        client.read_head().assert_status(101);
        Some((client, upstream))
    }));

    assert_light_is_served(&gateway);

    sockets[0].0.wait_until_closed();
    sockets[0].1.wait_until_closed();
}

#[test]
fn idle_connections_with_a_login_stay_their_clients_own() {
    let (backend, other) = (RawBackend::new(), Backend::echo());
    let gateway = with_few_descriptors(routes(&backend, "", &other));
    let log_in = |call: Call| {
        let mut client = call.header("Authorization", "NTLM abc").open();
        let mut upstream = accept_unless_refused(&gateway, &backend)?;
        upstream.send(RawBackend::OK);
        client.read_message().assert_status(200);
        Some((client, upstream))
    };
    let (mut light, mut lights_upstream) = log_in(gateway.get("/a").by(LIGHT)).unwrap();
    // Through the proxy, so that only its upstream connections can be taken.
    let heavy = || log_in(gateway.get("/a").header("X-Forwarded-For", "192.0.2.1"));
    let mut heavy = Vec::from_iter(std::iter::from_fn(heavy));

    assert_light_is_served(&gateway);

    heavy[0].1.wait_until_closed();
    light.send(gateway.get("/a").bytes());
    lights_upstream.read_head();
    lights_upstream.send(RawBackend::OK);
    light.read_message().assert_status(200);
}

#[test]
fn one_client_may_use_all_of_max_requests_until_another_asks() {
    let (backend, other) = (RawBackend::new(), Backend::echo());
    let gateway = Gateway::start(routes(&backend, "max-requests = 6", &other));
    let client = H2Client::connect_from(HEAVY, gateway.address());
    let (mut waiting, _unanswered) = (client.get("/a"), backend.accept_request());
    let (mut unread, mut streaming) = (client.get("/a"), backend.accept_request());
    send_unread(&mut streaming);
    unread.read_head();
    let (mut socket, mut tunnel) = (websocket(&gateway).by(HEAVY).open(), backend.accept_request());
    tunnel.send(SWITCHING);
    socket.read_head().assert_status(101);
    let _rest = [(); 3].map(|()| (client.get("/a"), backend.accept_request()));
    client.get("/a").read_message().assert_problem(503);

    let light = [(); 3].map(|()| (gateway.get("/a").by(LIGHT).open(), backend.accept_request()));

    let id = waiting.read_message().assert_problem(503);
    assert_eq!(gateway.log.wait_for_request("request failed", &id)["error"], "upstream-busy");
    streaming.wait_until_closed();
    assert!(unread.try_read_message().is_err());
    tunnel.wait_until_closed();
    socket.wait_until_closed();
    gateway.get("/a").by(LIGHT).send().assert_problem(503);
    for (mut client, mut upstream) in light {
        upstream.send(RawBackend::OK);
        client.read_message().assert_status(200);
    }
}

#[test]
fn requests_from_before_max_requests_was_set_count_against_it() {
    let (backend, other) = (RawBackend::new(), Backend::echo());
    let gateway = Gateway::start(routes(&backend, "", &other));
    let _earlier = (gateway.get("/a").open(), backend.accept_request());

    gateway.reconfigure(routes(&backend, "max-requests = 1", &other));

    gateway.get("/a").send().assert_problem(503);
}

#[test]
fn unread_streams_stall_no_other_on_a_shared_http2_connection() {
    let (backend, other) = (H2Backend::with(8, None), Backend::echo());
    let config = routes(&backend, "protocol = 'http2'", &other);
    let gateway = Gateway::builder().workers(1).start(config);
    let heavy = H2Client::connect_from(HEAVY, gateway.address());
    let _unread = [(); 15].map(|()| {
        let (stream, mut upstream) = (heavy.get("/a"), backend.accept());
        upstream.respond(200, &[]).send(vec![b'x'; 1 << 20]);
        (stream, upstream)
    });

    let mut light = gateway.get("/a").by(LIGHT).open();
    backend.accept().respond(200, &[]).send(vec![b'y'; 1 << 20]).finish();

    assert_eq!(light.read_message().body.len(), 1 << 20);
    assert_eq!(backend.connections(), 2);
}

#[test]
fn an_http2_connection_that_serves_only_the_heaviest_client_gives_up_its_descriptor() {
    let (backend, other) = (H2Backend::with(1, None), Backend::echo());
    let gateway = with_few_descriptors(routes(&backend, "protocol = 'http2'", &other));
    let client = H2Client::connect(gateway.address());
    let request = || client.request("GET", "/a", &[("x-forwarded-for", "192.0.2.1")]);
    let (mut first, _unanswered) = (request(), backend.accept());
    let mut rest = Vec::from_iter((0..TOO_MANY).map(|_| request()));
    rest.last_mut().unwrap().read_message().assert_problem(503);

    assert_light_is_served(&gateway);

    let id = first.read_message().assert_problem(503);
    assert_eq!(gateway.log.wait_for_request("request failed", &id)["error"], "overloaded");
}
