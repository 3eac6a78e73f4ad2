//! A worker's CPU time goes to its lightest clients first.

use std::net::Ipv4Addr;

use super::{HEAVY, LIGHT};
use crate::support::*;

const CONFIG: &str = r#"
    [[routes]]
    id = "api"
    match.path = "/api"
    respond.status = 200
    filters = [
      { use = "api-key", optional = true, keys = [
        { name = "heavy", key = "heavy-key-0123456789" },
        { name = "light", key = "light-key-0123456789" },
      ] },
      { use = "rate-limit", rate = "1000/d" },
    ]
    [[routes]]
    id = "health"
    match.path = "/health"
    health = true
"#;

fn start(server: &str) -> Gateway {
    Gateway::builder().workers(1).server("limits.backlog = '5ms'").server(server).start(CONFIG)
}

fn shed(answers: &[Message]) -> usize {
    answers.iter().filter(|answer| answer.status() == 503).count()
}

/// Has each of the `others` served, while the worker sheds `flood`.
#[track_caller]
fn assert_served_beside(gateway: &Gateway, flood: Call, others: &[Call]) {
    let flood = Load::start(&flood, 200);
    gateway.log.wait_for("requests are refused");

    for answer in in_parallel(others.iter().cloned(), 50) {
        answer.assert_status(200);
    }

    assert!(shed(&flood.stop()) > 0);
}

#[test]
fn a_flood_past_its_rate_limit_is_shed_and_its_neighbours_and_probers_are_not() {
    let gateway = start("");
    let (api, health) = (gateway.get("/api"), gateway.get("/health"));
    let others = [api.clone().by(LIGHT), health.clone().by(LIGHT), health.by(HEAVY)];

    assert_served_beside(&gateway, api.by(HEAVY), &others);
}

#[test]
fn clients_behind_a_trusted_proxy_are_told_apart() {
    let gateway = start("trusted-proxies = ['127.0.0.1']");
    let from = |address| gateway.get("/api").header("X-Forwarded-For", address);

    assert_served_beside(&gateway, from("192.0.2.1"), &[from("192.0.2.2")]);
}

#[test]
fn callers_that_share_an_address_with_a_flood_are_served() {
    let gateway = start("");
    let with = |key| gateway.get("/api").header("ApiKey", key);
    let others = [with("light-key-0123456789"), gateway.get("/api")];

    assert_served_beside(&gateway, with("heavy-key-0123456789"), &others);
}

#[test]
fn equally_heavy_clients_are_all_shed_and_all_served() {
    let gateway = start("");
    let floods = [10, 11, 12, 13].map(|host| {
        Load::start(&gateway.get("/api").by(Ipv4Addr::new(127, 0, 0, host).into()), 50)
    });

    gateway.log.wait_for("requests are refused");
    let so_far = floods.each_ref().map(Load::answered);
    eventually("each has more answers", || {
        floods.iter().zip(so_far).all(|(flood, before)| flood.answered() > before + 300)
    });

    for answers in floods.map(Load::stop) {
        assert!((1..answers.len() - 50).contains(&shed(&answers)), "{} shed", shed(&answers));
    }
    eventually("all are served", || {
        (0..100).all(|_| gateway.get("/api").by(LIGHT).send().status() != 503)
    });
}
