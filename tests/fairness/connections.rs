//! Clients' connections: `server.limits.connections`, trusted proxies and unfinished heads.

use std::net::{IpAddr, Ipv4Addr};

use super::{HEAVY, LIGHT};
use crate::support::*;

const PROXY: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 4));
const DISPLACED: &str = "connections are closed to make room";
pub(super) const HERE: &str =
    "[[routes]]\nid = 'here'\nmatch = { path = '/here' }\nrespond = { status = 200 }\n";

/// A gateway for eight connections, whose route `a` leads to the backend.
fn for_eight(backend: &RawBackend) -> Gateway {
    let lines = format!("limits.connections = 8\ntrusted-proxies = ['{PROXY}']");
    Gateway::builder().server(&lines).start(route("a", backend, "") + HERE)
}

/// Connections that have each been answered once.
fn used(call: &Call, count: usize) -> Vec<Wire> {
    let open = |_| {
        let mut wire = call.connect();
        call.send_on(&mut wire).assert_status(200);
        wire
    };
    (0..count).map(open).collect()
}

#[test]
fn a_newcomer_takes_the_place_of_the_heaviest_clients_idle_connection() {
    let backend = RawBackend::new();
    let gateway = for_eight(&backend);
    let (heavy, light) = (gateway.get("/here").by(HEAVY), gateway.get("/here").by(LIGHT));
    let mut busy = gateway.get("/a").by(HEAVY).open();
    let mut held = backend.accept_request();
    let mut silent = heavy.connect();
    let mut idle = used(&heavy, 6);
    heavy.send().assert_status(503);

    let _light = used(&light, 2);

    silent.wait_until_closed();
    idle[0].wait_until_closed();
    heavy.send().assert_status(503);
    heavy.send_on(&mut idle[1]).assert_status(200);
    held.send(RawBackend::OK);
    busy.read_message().assert_status(200);
    let line = gateway.log.wait_for(DISPLACED);
    assert_eq!(line["client_ip"], HEAVY.to_string());
    assert_contains(line.to_string(), "server.limits.connections");
}

#[test]
fn a_response_that_loses_its_connection_does_not_look_complete() {
    let backend = RawBackend::new();
    let gateway = for_eight(&backend);
    let mut streams = Vec::from_iter((0..8).map(|_| {
        let mut client = Wire::connect_from(HEAVY, gateway.address());
        client.send("GET /a HTTP/1.0\r\nHost: app.test\r\n\r\n");
        let mut upstream = backend.accept_request();
        upstream.send(RawBackend::CHUNKED);
        upstream.send_chunk("a");
        client.read_head();
        (client, upstream)
    }));

    gateway.get("/here").by(LIGHT).send().assert_status(200);

    assert!(streams[0].0.read_rest().is_err());
    streams[0].1.wait_until_closed();
}

#[test]
fn http2_connections_give_way_too() {
    let gateway = for_eight(&RawBackend::new());
    let mut heavy = Vec::from_iter((0..8).map(|_| {
        let client = H2Client::connect_from(HEAVY, gateway.address());
        client.get("/here").read_message().assert_status(200);
        client
    }));

    gateway.get("/here").by(LIGHT).send().assert_status(200);

    heavy[0].wait_until_closed();
}

#[test]
fn silent_connections_and_stalled_handshakes_do_not_use_up_the_descriptors() {
    let authority = Authority::new();
    let (certificate, key) = authority.issue(&["localhost"]);
    let tls = "tls.certificates = [{ cert = 'cert.pem', key = 'key.pem' }]";
    let folder = Gateway::builder()
        .file("cert.pem", certificate.pem())
        .file("key.pem", key.serialize_pem())
        .listener(&format!("address = '127.0.0.1:0'\n{tls}"))
        .write(HERE);
    let gateway = Gateway::spawn(folder.command_after("ulimit -n 200", &["run"]), folder);
    let mut heavy = Vec::from_iter((0..200).map(|_| Wire::connect_from(HEAVY, gateway.address())));
    heavy[1].send(b"\x16\x03\x01\x02\x00\x01");
    gateway.log.wait_for("connections are refused");

    let others = [(); 2].map(|()| TlsClient::trusting(&authority).connect(gateway.address()));

    for secured in others {
        Call::new(secured.unwrap().address, "GET", "/here").send().assert_status(200);
    }
    heavy[..2].iter_mut().for_each(Wire::wait_until_closed);
    assert_contains(gateway.log.wait_for(DISPLACED).to_string(), "ulimit");
}

#[test]
fn a_trusted_proxy_does_not_lose_to_a_direct_client() {
    let gateway = for_eight(&RawBackend::new());
    let (proxy, direct) = (gateway.get("/here").by(PROXY), gateway.get("/here").by(HEAVY));
    let proxy = proxy.header("X-Forwarded-For", "192.0.2.1");
    let mut pooled = used(&proxy, 6);
    let _direct = used(&direct, 2);
    // With the limit nearly reached, each of these requests is charged to 192.0.2.1 while it lasts.
    pooled.iter_mut().for_each(|wire| drop(proxy.send_on(wire)));
    direct.send().assert_status(503);

    pooled.extend(used(&proxy, 1));

    for wire in &mut pooled {
        proxy.send_on(wire).assert_status(200);
    }
}

#[test]
fn a_client_behind_a_proxy_cannot_occupy_all_its_connections() {
    let backend = RawBackend::new();
    let gateway = for_eight(&backend);
    let through = |path, client| gateway.get(path).by(PROXY).header("X-Forwarded-For", client);
    let slow = through("/a", "192.0.2.1");
    let _held = Vec::from_iter((0..8).map(|_| (slow.open(), backend.accept_request())));

    through("/here", "192.0.2.2").send().assert_status(200);

    assert_eq!(gateway.log.wait_for(DISPLACED)["client_ip"], "192.0.2.1");
}

#[test]
fn unfinished_heads_have_a_total_which_the_heaviest_client_pays_for() {
    let lines = "limits.header-bytes = '1MiB'\ntimeouts.headers = '5m'";
    let gateway = Gateway::builder().server(lines).start(HERE);
    let begin = |client, bytes| {
        let mut wire = Wire::connect_from(client, gateway.address());
        let _ = wire.try_send(format!("GET /here HTTP/1.1\r\nHost: a\r\nX: {}", "x".repeat(bytes)));
        wire
    };
    let early = begin(LIGHT, 10);
    let _heavy = Vec::from_iter((0..110).map(|_| begin(HEAVY, 1_000_000)));

    let line = gateway.log.wait_for(DISPLACED);

    assert_eq!(line["client_ip"], HEAVY.to_string());
    assert_contains(line.to_string(), "unfinished");
    for mut light in [early, begin(LIGHT, 1_000_000), begin(LIGHT, 1_000_000)] {
        light.send("\r\n\r\n");
        light.read_message().assert_status(200);
    }
}
