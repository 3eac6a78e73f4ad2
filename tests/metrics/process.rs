//! Reloads, refused connections and the log.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::Stdio;

use super::*;

#[test]
fn a_failed_reload_shows_until_one_succeeds() {
    let backend = Backend::echo();
    let builder = Gateway::builder().server("watch = false");
    let (gateway, admin) = started(builder, route("a", &backend, ""));
    let good = gateway.folder.read("gateway.toml");
    let after_loading = |text: &str| {
        gateway.folder.replace("gateway.toml", text);
        admin.send("POST", "/actuator/gateway/refresh", None);
        Scrape::of(&admin)
    };

    let failures = ("reloads_total{result='failure'}", 1);
    after_loading("[").assert(&[("last_reload_successful", 0), failures]);
    after_loading(&good).assert(&[("last_reload_successful", 1), failures]);
}

#[test]
fn an_outage_of_redis_shows_until_it_is_back() {
    let (backend, mut redis) = (Backend::echo(), Redis::new());
    let limited = route("a", &backend, "{ use = 'rate-limit', rate = '100/s' }");
    let (gateway, admin) = started(Gateway::builder(), redis.table() + &limited);
    gateway.get("/a").send().assert_status(200);
    Scrape::of(&admin).assert(&[("redis_reachable", 1), ("redis_failed_calls_total", 0)]);

    redis.stop();
    gateway.get("/a").send().assert_status(200);

    await_value(&admin, "redis_reachable", 0);
    assert!(Scrape::of(&admin).value("redis_failed_calls_total") >= 1.0);
    redis.start();
    await_value(&admin, "redis_reachable", 1);
}

#[test]
fn a_connection_over_the_limit_is_counted() {
    let backend = Backend::echo();
    let builder = Gateway::builder().server("limits.connections = 1");
    let (gateway, admin) = started(builder, route("a", &backend, ""));
    let mut first = gateway.connect();
    gateway.get("/a").send_on(&mut first);

    gateway.get("/a").send().assert_status(503);

    Scrape::of(&admin).assert(&[("connections_refused_total", 1), ("connections", 1)]);
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_request_and_its_losses_are_counted() {
    let backend = Backend::echo();
    let config = format!("{ADMIN}{}", route("a", &backend, "{ use = 'probe' }"));
    let folder = Gateway::builder().workers(1).guest("probe", "").write(config);
    let process = folder.command(&["run"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut process = scopeguard::guard(process, |mut process| {
        let _ = process.kill();
        let _ = process.wait();
    });
    let mut log = BufReader::new(process.stdout.take().unwrap()).lines();
    let addresses: HashMap<String, SocketAddr> = (log.by_ref())
        .map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap())
        .take_while(|line| line["message"] != "ready")
        .filter_map(|it| {
            Some((it["message"].as_str()?.into(), it["address"].as_str()?.parse().ok()?))
        })
        .collect();
    let talkative = Call::new(addresses["listening"], "GET", "/a");
    let talkative = talkative.probe("request", &["log info *4000"; 30].join("; "));
    let scrape = Call::new(addresses["admin listening"], "GET", "/actuator/prometheus");

    eventually("lines are dropped", || {
        talkative.send().assert_status(200);
        Scrape::parse(scrape.send().text()).value("log_lines_dropped_total") > 0.0
    });
    talkative.send().assert_status(200);
}
