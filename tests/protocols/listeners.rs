//! Listeners that a reload adds, changes and removes.

use std::net::TcpStream;

use super::*;

fn listener(address: impl Display) -> String {
    format!("[[listeners]]\naddress = \"{address}\"\n")
}

#[test]
fn a_listener_is_added_and_once_removed_finishes_its_requests() {
    let (backend, port) = (RawBackend::new(), Port::reserve());
    let routes = route("api", &backend, "");
    let gateway = Gateway::start(&routes);
    let mut staying = gateway.connect();

    gateway.reconfigure(listener(port.address()) + &routes);
    let mut idle = Wire::connect(port.address());
    gateway.get("/other").send_on(&mut idle).assert_problem(404);
    let mut busy = Call::new(port.address(), "GET", "/api").open();
    let mut upstream = backend.accept_request();
    gateway.reconfigure(&routes);

    eventually("the port is closed", || TcpStream::connect(port.address()).is_err());
    idle.wait_until_closed();
    upstream.send(RawBackend::OK);
    assert_eq!(busy.read_message().text(), "ok");
    busy.wait_until_closed();
    gateway.get("/other").send_on(&mut staying).assert_problem(404);
}

#[test]
fn a_listener_that_cannot_be_bound_fails_the_whole_reload() {
    let (backend, free) = (Backend::echo(), Port::reserve());
    let gateway = Gateway::start(route("old", &backend, ""));
    let listeners = listener(free.address()) + &listener(backend.address());
    let config = gateway.config(listeners + &route("new", &backend, ""));

    gateway.logs_after("reload failed", || gateway.folder.replace("gateway.toml", config));

    assert_logs(&gateway, "reload failed", "already in use");
    gateway.get("/old").send().assert_status(200);
    assert!(TcpStream::connect(free.address()).is_err());
}

#[test]
fn a_listener_can_turn_to_tls_on_the_same_port() {
    let (authority, backend) = (Authority::new(), Backend::echo());
    let (certificate, key) = authority.issue(&["localhost"]);
    let builder = Gateway::builder().file("both.pem", certificate.pem() + &key.serialize_pem());
    let routes = route("api", &backend, "");
    let gateway = builder.start(&routes);

    let tls = "tls.certificates = [{ cert = \"both.pem\", key = \"both.pem\" }]";
    gateway.reconfigure(format!("{tls}\n{routes}"));

    let secured = TlsClient::trusting(&authority).connect(gateway.address()).unwrap();
    Call::new(secured.address, "GET", "/api").send().assert_status(200);
}
