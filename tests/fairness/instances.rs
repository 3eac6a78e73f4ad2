//! How instances start, and how they share `server.limits.plugin-memory`.

use serde_json::Value;

use super::{HEAVY, LIGHT};
use crate::admin::{ADMIN, Admin};
use crate::support::*;

fn overview(gateway: &Gateway, plugin: &str, field: &str) -> u64 {
    let all = Admin::of(gateway).get("/api/v1/plugins").json();
    let is_it = |it: &&Value| it["name"] == plugin;
    all["plugins"].as_array().unwrap().iter().find(is_it).unwrap()["current"][field]
        .as_u64()
        .unwrap()
}

#[test]
fn every_worker_has_an_instance_before_a_plugin_serves() {
    let backend = Backend::saying("ok");
    let config = |name: &str| {
        let slow = format!("{{ use = 'probe', name = '{name}', configure = 'sleep 1' }}");
        ADMIN.to_owned() + &route("a", &backend, &slow) + &route("b", &backend, "{ use = 'probe' }")
    };
    let gateway = Gateway::builder().workers(2).guest("probe", "").start(config("one"));
    assert_eq!(overview(&gateway, "probe", "instances"), 2);

    gateway.reconfigure(config("two"));

    assert_eq!(overview(&gateway, "probe", "instances"), 2);
    assert_eq!(overview(&gateway, "probe", "calls"), 0);
}

#[test]
fn requests_that_arrive_together_start_few_instances() {
    let backend = Backend::saying("ok");
    let filter = "{ use = 'probe', configure = 'sleep 500', request = ['sleep 1', 'reply 200'] }";
    let config = ADMIN.to_owned() + &route("a", &backend, filter);
    let gateway = Gateway::builder().workers(1).guest("probe", "").start(config);
    let client = H2Client::connect(gateway.address());

    let burst = Vec::from_iter((0..100).map(|_| client.get("/a")));

    for mut stream in burst {
        stream.read_message().assert_status(200);
    }
    assert!(overview(&gateway, "probe", "instances") < 25);
}

/// `/bulky` and `/probe` read their requests' bodies.
fn start(backend: &Backend, memory: &str) -> Gateway {
    let reading = "{ use = 'probe', request = ['log info waiting', '!body request'] }";
    let config = route("bulky", backend, "{ use = 'bulky' }") + &route("probe", backend, reading);
    let builder =
        Gateway::builder().workers(1).server(&format!("limits.plugin-memory = '{memory}'"));
    let builder = builder.guest("bulky", "limits.time = '1m'").guest("probe", "limits.time = '1m'");
    builder.start(ADMIN.to_owned() + &config)
}

/// Begins uploads one after another. Each waits in its hook or is refused when this returns.
fn stall(gateway: &Gateway, call: Call, count: usize) -> Vec<Wire> {
    let ended = || ["waiting", "filter failed"].map(|it| gateway.log.lines(it).len());
    let call = call.chunked();
    let open = |_| {
        let (before, wire) = (ended(), call.open());
        eventually("it waits or is refused", || ended() != before);
        wire
    };
    (0..count).map(open).collect()
}

fn served(uploads: Vec<Wire>) -> usize {
    let finish = |mut upload: Wire| {
        // One that was refused may be closed already.
        let _ = upload.try_send("0\r\n\r\n");
        upload.try_read_message().is_ok_and(|answer| answer.status() == 200)
    };
    uploads.into_iter().map(finish).filter(|is_served| *is_served).count()
}

#[test]
fn initial_data_is_charged_once_and_again_for_an_instance_that_writes_to_it() {
    let backend = Backend::saying("ok");
    let gateway = start(&backend, "200MiB");
    let charged_mib = || overview(&gateway, "bulky", "memory_bytes") >> 20;

    let readers = stall(&gateway, gateway.post("/bulky"), 20);
    assert!((20..60).contains(&charged_mib()), "{} MiB", charged_mib());
    assert_eq!(served(readers), 20);

    let writers = stall(&gateway, gateway.post("/bulky").header("x-write", "1"), 8);
    assert!((60..=100).contains(&charged_mib()), "{} MiB", charged_mib());
    assert_eq!(served(writers), 3);
    gateway.log.wait_for_text("server.limits.plugin-memory");
}

#[test]
fn when_memory_is_short_the_client_that_holds_most_gives_way() {
    let backend = Backend::saying("ok");
    let gateway = start(&backend, "60MiB");
    let heavy = stall(&gateway, gateway.post("/probe").by(HEAVY), 30);
    gateway.log.wait_for_text("server.limits.plugin-memory");

    let light = stall(&gateway, gateway.post("/probe").by(LIGHT), 4);

    assert_eq!(served(light), 4);
    assert!((10..20).contains(&served(heavy)));
    gateway.log.wait_for_count("probe complete", 34);
}

#[test]
fn idle_instances_are_dropped_before_any_call_is_refused() {
    let backend = Backend::saying("ok");
    let gateway = start(&backend, "60MiB");
    assert_eq!(served(stall(&gateway, gateway.post("/probe"), 21)), 21);

    gateway.get("/probe").probe("request", "set own k *4000000").send().assert_status(200);

    assert!(overview(&gateway, "probe", "instances") < 21);
    assert_eq!(gateway.log.lines("filter failed").len(), 0);
}
