//! The admin listener's probes are never kept waiting.

use std::net::SocketAddr;

use super::HEAVY;
use super::connections::HERE;
use crate::admin::{ADMIN, Admin};
use crate::support::*;

fn start_with(descriptors: usize, config: &str) -> (Gateway, SocketAddr) {
    let folder = Gateway::builder().write(format!("{ADMIN}{config}"));
    let command = folder.command_after(&format!("ulimit -n {descriptors}"), &["run"]);
    let gateway = Gateway::spawn(command, folder);
    let line = gateway.log.wait_for("admin listening");
    (gateway, line["address"].as_str().unwrap().parse().unwrap())
}

fn assert_is_live(address: SocketAddr) {
    Call::new(address, "GET", "/actuator/health/liveness").send().assert_status(200);
}

#[test]
fn a_probe_closes_the_oldest_silent_connection_even_of_its_own_address() {
    let (_gateway, address) = start_with(1024, HERE);
    let mut elsewhere = Wire::connect_from(HEAVY, address);
    let mut silent = Vec::from_iter((0..300).map(|_| Wire::connect(address)));

    assert_is_live(address);

    silent[0].wait_until_closed();
    // Had the probe waited for the others to time out, this older one would be closed too.
    Call::new(address, "GET", "/actuator/info").send_on(&mut elsewhere).assert_status(200);
}

#[test]
fn slow_requests_do_not_keep_a_probe_out_and_are_not_ended_by_silent_connections() {
    let (gateway, address) = start_with(1024, HERE);
    let admin = Admin::of(&gateway);
    let body = r#"{"method":"GET","url":"http://app.test/"}"#;
    let call = admin.request("POST", "/api/v1/explain").header("Content-Type", "application/json");
    let call =
        call.header("Content-Length", body.len().to_string()).header("Expect", "100-continue");
    let mut slow = Vec::from_iter((0..100).map(|_| {
        let mut wire = call.open();
        wire.read_head().assert_status(100);
        wire
    }));
    let _silent = Vec::from_iter((0..100).map(|_| Wire::connect(address)));

    assert_is_live(address);

    slow[0].send(body);
    slow[0].read_message().assert_status(200);
}

#[test]
fn a_probe_is_answered_when_clients_have_used_up_the_descriptors() {
    let backend = RawBackend::new();
    let (gateway, address) = start_with(128, &route("a", &backend, ""));
    let client = H2Client::connect_from(HEAVY, gateway.address());
    let _streams = Vec::from_iter((0..120).map(|_| client.get("/a")));
    gateway.log.wait_for("request failed");
    let _refused = Vec::from_iter((0..100).map(|_| Wire::connect_from(HEAVY, gateway.address())));
    gateway.log.wait_for("connections are refused");

    assert_is_live(address);

    assert!(!gateway.log.text().contains("Too many open files"));
}
