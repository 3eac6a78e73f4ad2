//! Spring's endpoints, and the probes on the way down.

use rustix::process::Signal;
use serde_json::json;

use super::*;

#[test]
fn readiness_turns_false_while_requests_are_still_taken_and_then_drained() {
    let backend = RawBackend::new();
    let builder = Gateway::builder().server("drain-delay = \"1h\"");
    let mut gateway = builder.start(format!("{ADMIN}{}", route("api", &backend, "")));
    let admin = Admin::of(&gateway);
    let health = |probe: &str| {
        let answer = admin.get(&format!("/actuator/health{probe}"));
        (answer.status(), answer.json())
    };
    let (up, out) =
        ((200, json!({ "status": "UP" })), (503, json!({ "status": "OUT_OF_SERVICE" })));
    assert_eq!(["", "/readiness", "/liveness"].map(health), [up.clone(), up.clone(), up.clone()]);

    gateway.logs_after("stopping", || gateway.signal(Signal::TERM));
    assert_eq!(["", "/readiness", "/liveness"].map(health), [out.clone(), out, up.clone()]);
    admin.refresh().assert_problem(503);
    let mut client = gateway.get("/api").open();
    let mut upstream = backend.accept_request();

    gateway.logs_after("draining", || gateway.signal(Signal::TERM));
    assert_eq!(health("/liveness"), up);
    upstream.send(RawBackend::OK);
    client.read_message().assert_status(200);
    assert_eq!(gateway.wait_for_exit(), Some(0));
}

#[test]
fn routes_have_springs_shape_and_no_secret() {
    let routes = r#"
        [upstreams.shop]
        endpoints = "http://127.0.0.1:1"

        [[routes]]
        id = "off"
        enabled = false
        match = { path = "/off" }
        upstream = "shop"

        [[routes]]
        id = "orders"
        match = { path = "/v${MAJOR}/**", method = ["GET", "PUT"], header = { X-Pass = "literal" } }
        upstream = "shop"
        filters = [
          { use = "strip-prefix", parts = 1 },
          { use = "strip-prefix", id = "more", parts = "${MAJOR}", when = { method = "PUT" } },
        ]

        [[routes]]
        id = "rest"
        upstream = "${BACKEND}"
        [routes.match]
        query = "debug"
    "#;
    let builder = Gateway::builder().env("MAJOR", "7").env("BACKEND", "http://127.0.0.1:2");
    let gateway = builder.start(format!("{ADMIN}{routes}"));
    let admin = Admin::of(&gateway);

    let orders = json!({
        "route_id": "orders",
        "uri": "lb://shop",
        "order": 0,
        "predicate": "Paths: [/v${MAJOR}/**] && Methods: [GET, PUT] && Headers: [X-Pass]",
        "filters": ["[[strip-prefix], order = 1]", "[[strip-prefix id = more (conditional)], order = 2]"],
    });
    let rest = json!({
        "route_id": "rest", "uri": "${BACKEND}", "order": 1, "predicate": "Query: [debug]", "filters": [],
    });
    assert_eq!(admin.get("/actuator/gateway/routes").json(), json!([orders, rest]));
    assert_eq!(admin.get("/actuator/gateway/routes/orders").json(), orders);
    admin.get("/actuator/gateway/routes/off").assert_problem(404);
    assert_eq!(admin.get("/actuator/info").json()["build"]["version"], env!("CARGO_PKG_VERSION"));
}

#[test]
fn refresh_answers_once_the_new_routes_are_served_or_with_the_error() {
    let builder = Gateway::builder().server("watch = false").env("WORD", "from-a-variable");
    let gateway = builder.start(format!("{ADMIN}{ORDERS}"));
    let admin = Admin::of(&gateway);
    let write = |routes: String| {
        gateway.folder.replace("gateway.toml", gateway.config(format!("{ADMIN}{routes}")))
    };

    write(ORDERS.replace("orders", "carts"));
    admin.refresh().assert_status(200);
    gateway.get("/carts").send().assert_status(200);
    admin.get("/actuator/gateway/routes/carts").assert_status(200);

    write(format!("{ORDERS}filters = {{ use = \"${{WORD}}\" }}"));
    let refusal = admin.refresh().assert_status(422);
    assert_contains(refusal.text(), "gateway.toml:");
    assert_contains(refusal.text(), "${WORD}");
    assert!(!refusal.mentions("from-a-variable"), "{refusal:?}");
    gateway.get("/carts").send().assert_status(200);
}

#[test]
fn refreshes_at_once_are_all_answered() {
    let gateway = Gateway::start(format!("{ADMIN}{ORDERS}"));
    let refresh = Admin::of(&gateway).request("POST", "/actuator/gateway/refresh");

    let calls: Vec<Wire> = (0..100).map(|_| refresh.open()).collect();

    for mut call in calls {
        call.read_message().assert_status(200);
    }
}
