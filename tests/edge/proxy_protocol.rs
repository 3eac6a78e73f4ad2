use super::*;

const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

fn behind_balancer(lines: &str) -> Builder {
    let listener = format!("{ANY_PORT}\nproxy-protocol = true\n{lines}");
    Gateway::builder().server("trusted-proxies = '127.0.0.1'").listener(&listener)
}

fn v1(client: &str) -> Vec<u8> {
    format!("PROXY TCP4 {client} 10.0.0.1 4000 80\r\n").into()
}

fn send(gateway: &Gateway, header: &[u8], call: &Call) -> Message {
    let mut wire = gateway.connect();
    wire.send([header, &call.bytes()].concat());
    wire.read_message()
}

#[test]
fn the_clients_address_reaches_the_log_the_filters_and_the_upstream() {
    let backend = Backend::saying("ok");
    let filters = "{ use = 'logging' }, { use = 'ip-filter', deny = '192.0.2.66' },
                   { use = 'rate-limit', rate = '1/d', key = 'ip' }";
    let gateway = behind_balancer("").start(route("api", &backend, filters));
    let call = gateway.get("/api").header("X-Forwarded-For", "10.9.9.9");
    let with_extension =
        [V2, b"\x21\x11\x01\x3b\xc0\0\x02\x02\x0a\0\0\x01\x0f\xa0\0\x50\x04\x01\x2c", &[0; 300]];

    for (header, client) in [
        (v1("192.0.2.1"), "192.0.2.1"),
        (b"PROXY TCP6 2001:db8::1 2001:db8::2 4000 80\r\n".into(), "2001:db8::1"),
        (with_extension.concat(), "192.0.2.2"),
        (b"PROXY UNKNOWN\r\n".into(), "0.0.0.0"),
    ] {
        send(&gateway, &header, &call).assert_status(200);
        assert_eq!(backend.last().header("x-forwarded-for"), Some(client));
        gateway.log.wait_for_match("request", |line| line["client_ip"] == client);
        send(&gateway, &header, &call).assert_problem(429);
    }
    send(&gateway, &v1("192.0.2.66"), &call).assert_problem(403);
    send(&gateway, &[V2, b"\x20\0\0\0"].concat(), &gateway.get("/api")).assert_status(200);
    assert_eq!(backend.last().header("x-forwarded-for"), Some("127.0.0.1"));
}

#[test]
fn an_untrusted_peer_and_a_missing_or_malformed_header_are_refused() {
    let backend = Backend::saying("ok");
    let gateway = behind_balancer("").start(route("api", &backend, ""));

    for (peer, header, cause) in [
        ([127, 0, 0, 2], v1("192.0.2.1"), "not in server.trusted-proxies"),
        ([127, 0, 0, 1], Vec::new(), "does not begin with"),
        ([127, 0, 0, 1], v1("192.0.2.256"), "malformed"),
        ([127, 0, 0, 1], [V2, b"\x21\x11\xff\xff"].concat(), "longer than"),
    ] {
        let mut wire = Wire::connect_from(peer.into(), gateway.address());
        let _ = wire.try_send([header, gateway.get("/api").bytes()].concat());
        assert!(wire.try_read_message().is_err(), "{cause}");
        gateway.log.wait_for_match("connection refused", |it| {
            it["cause"].as_str().unwrap().contains(cause)
        });
    }
    assert_eq!(backend.count(), 0);
}

#[test]
fn a_client_behind_the_balancer_cannot_take_all_connections() {
    let backend = Backend::saying("ok");
    let gateway =
        behind_balancer("").server("limits.connections = 4").start(route("api", &backend, ""));
    let open = |client| {
        let mut wire = gateway.connect();
        wire.send(v1(client));
        gateway.get("/api").send_on(&mut wire).assert_status(200);
        wire
    };
    let mut light = open("192.0.2.1");

    let _heavy = [(); 10].map(|()| open("192.0.2.66"));

    open("192.0.2.2");
    gateway.get("/api").send_on(&mut light).assert_status(200);
}

#[test]
fn it_needs_a_trusted_proxy() {
    let builder = Gateway::builder().listener(&format!("{ANY_PORT}\nproxy-protocol = true"));
    assert_refused(builder, route("api", "http://127.0.0.1:1", ""), "server.trusted-proxies");
}
