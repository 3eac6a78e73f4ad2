use serde_json::{Value, json};

use super::fake_eureka::{Eureka, instance};
use super::{await_backends, await_failure, await_status, discovering, loses_nothing};
use crate::support::{Authority, Backend, Gateway, Port, RawBackend, response};

fn with(mut instance: Value, field: &str, value: Value) -> Value {
    instance[field] = value;
    instance
}

fn orders() -> String {
    discovering("eureka = 'orders'")
}

/// A gateway whose `/s` is served by the one instance, which says `a`.
fn serving(lines: &str) -> (Gateway, Eureka, Backend) {
    let a = Backend::saying("a");
    let eureka = Eureka::listing(&[("ORDERS", json!([instance(&a)]))]);
    let gateway = Gateway::start(eureka.table(lines) + &orders());
    await_backends(&gateway, "/s", &["a"]);
    (gateway, eureka, a)
}

#[test]
fn only_instances_that_are_up_get_traffic() {
    let (gateway, eureka, a) = serving("");
    let [b, c] = ["b", "c"].map(Backend::saying);
    let down = with(instance(&a), "status", json!("OUT_OF_SERVICE"));
    let unusable = with(instance(&a), "hostName", json!("a host/x"));
    let by_vip = with(instance(&c), "vipAddress", json!("canary,orders"));
    // The second list is as old servers write one item.
    eureka.list(&[("ORDERS", json!([down, unusable, instance(&b)])), ("CANARY", by_vip)]);
    await_backends(&gateway, "/s", &["b", "c"]);
    eureka.list(&[]);
    await_status(&gateway, "/s", 503);
}

#[test]
fn a_secure_port_is_reached_with_tls() {
    let authority = Authority::new();
    let tls = Some(authority.server_config());
    let a = Backend::answering_at(([127, 0, 0, 1], 0).into(), tls, |_| response(200, &[], "a"));
    let secure = json!({ "$": a.address().port().to_string(), "@enabled": true });
    let entry = with(with(instance(&a), "securePort", secure), "hostName", json!("gone.invalid"));
    let eureka = Eureka::listing(&[("ORDERS", entry)]);
    let config = eureka.table("prefer-ip = true") + "[defaults.upstream]\ntls.ca = 'ca.pem'\n";
    let gateway = Gateway::builder().file("ca.pem", authority.pem()).start(config + &orders());
    await_backends(&gateway, "/s", &["a"]);
}

#[test]
fn stopping_the_registry_loses_nothing() {
    let (gateway, mut eureka, _a) = serving("");
    let b = Backend::saying("b");
    loses_nothing(&gateway, || {
        eureka.stop();
        await_failure(&gateway, "cannot connect");
        // It comes back empty, until the services register again.
        eureka.list(&[]);
        eureka.start();
        gateway.log.wait_for("discovery is back");
        eureka.await_more("GET", 2);
    });
    eureka.list(&[("ORDERS", json!([instance(&b)]))]);
    await_backends(&gateway, "/s", &["b"]);
}

#[test]
fn a_service_that_does_not_come_back_goes_when_the_grace_is_over() {
    let (gateway, mut eureka, _a) = serving("grace = '100ms'");
    eureka.stop();
    await_failure(&gateway, "cannot connect");
    eureka.list(&[]);
    eureka.start();
    await_status(&gateway, "/s", 503);
}

#[test]
fn a_gateway_starts_before_its_registry() {
    let a = Backend::saying("a");
    let mut eureka = Eureka::listing(&[("ORDERS", json!([instance(&a)]))]);
    eureka.stop();
    let gateway = Gateway::start(eureka.table("") + &orders());
    gateway.get("/s").send().assert_problem(503);
    eureka.start();
    await_backends(&gateway, "/s", &["a"]);
}

#[test]
fn an_answer_that_is_wrong_or_too_large_changes_nothing() {
    let (gateway, eureka, _a) = serving("timeout = '30s'");
    for (answer, cause) in [
        (b"<applications/>".to_vec(), "not the expected JSON"),
        (vec![b' '; 33 << 20], "larger than"),
    ] {
        eureka.answer(&answer);
        await_failure(&gateway, cause);
        assert_eq!(gateway.get("/s").send().text(), "a");
    }
}

#[test]
fn servers_that_refuse_hang_or_fail_are_passed_over() {
    let a = Backend::saying("a");
    let eureka = Eureka::listing(&[("ORDERS", json!([instance(&a)]))]);
    let (closed, hung) = (Port::reserve(), RawBackend::new());
    let failing = Backend::answering(|_| response(503, &[], ""));
    let good = eureka.url().replace("//", "//ada:p%40ss@");
    let gateway = Gateway::start(format!(
        "[discovery.eureka]\nurls = ['{closed},{hung}', '{failing}', '{good}']\ntimeout = '1s'
        refresh = '30ms'\nusername = 'bob'\npassword = 'other'\n{}",
        orders()
    ));
    await_backends(&gateway, "/s", &["a"]);
    let asked = eureka.await_more("GET", 3);
    assert_eq!(asked.target(), "/eureka/apps");
    assert_eq!(asked.header("authorization"), Some("Basic YWRhOnBAc3M="));
    assert_eq!(failing.last().header("authorization"), Some("Basic Ym9iOm90aGVy"));
    assert!(failing.count() < eureka.requests("GET").len(), "the good server is not kept");
}

#[test]
fn the_log_shows_no_password_and_no_variable() {
    let ports = [Port::reserve(), Port::reserve()];
    let [literal, hidden] =
        ports.each_ref().map(|port| format!("http://ada:hunter2@{}", port.address()));
    let config = format!("[discovery.eureka]\nurls = ['{literal}', '${{EUREKA}}']\n{}", orders());
    let gateway = Gateway::builder().env("EUREKA", &hidden).start(config);
    await_failure(&gateway, "${EUREKA}: cannot connect");
    let log = gateway.log.text();
    assert!(!log.contains("hunter2") && !log.contains(&ports[1].address().to_string()), "{log}");
}

#[test]
fn reloads_keep_the_list_while_the_registry_is_down() {
    let (gateway, mut eureka, _a) = serving("");
    let b = Backend::saying("b");
    let mut other = Eureka::listing(&[("ORDERS", json!([instance(&b)]))]);
    eureka.stop();
    other.stop();
    loses_nothing(&gateway, || {
        gateway.reconfigure(
            eureka.table("") + "[defaults.upstream]\nbalance = 'random'\n" + &orders(),
        );
        gateway.reconfigure(other.table("") + &orders());
        await_failure(&gateway, &other.url());
    });
    other.start();
    await_backends(&gateway, "/s", &["b"]);
}

#[test]
fn each_service_gets_a_route_but_for_the_gateway_itself() {
    let [a, b] = ["a", "b"].map(Backend::saying);
    let names = ["ORDERS", "GATEWAY", "VAULT", "*"];
    let eureka = Eureka::listing(&names.map(|name| (name, instance(&a))));
    let lines = "routes = { include = '*', exclude = 'vault' }\nregister = { name = 'gateway' }";
    let gateway = Gateway::start(eureka.table(lines));
    await_backends(&gateway, "/orders/7?full=1", &["a"]);
    assert_eq!(a.last().target(), "/7?full=1");
    for path in ["/gateway/x", "/vault/x", "/*/x", "/billing/x"] {
        gateway.get(path).send().assert_problem(404);
    }

    eureka.list(&[("BILLING", instance(&b)), ("STOCK", instance(&a))]);
    await_backends(&gateway, "/billing/x", &["b"]);
    await_status(&gateway, "/orders/7", 404);

    gateway.reconfigure(eureka.table("routes = { lower-case = false, include = ['billing'] }"));
    await_backends(&gateway, "/BILLING/x", &["b"]);
    await_status(&gateway, "/STOCK/x", 404);
}

#[test]
fn the_route_of_a_service_is_no_way_around_a_declared_one() {
    let a = Backend::saying("a");
    let eureka = Eureka::listing(&[("ORDERS", instance(&a))]);
    let closed = "[[routes]]\nid = 'admin'\nmatch.path = '/orders/admin/**'\nrespond.status = 403";
    let gateway = Gateway::start(eureka.table("routes.include = '*'") + closed);
    await_backends(&gateway, "/orders/7", &["a"]);
    for path in ["/orders/Admin/users", "/orders/admin%2Fusers"] {
        gateway.get(path).send().assert_problem(400);
    }
}

#[test]
fn the_routes_of_services_are_behind_the_default_filters() {
    let a = Backend::saying("a");
    let eureka = Eureka::listing(&[("ORDERS", instance(&a))]);
    let guard = "[defaults]\nfilters = { use = 'api-key', keys = { name = 'ada', key = 'a-key-of-some-length' } }";
    let gateway = Gateway::start(eureka.table("routes = true") + guard);
    let with_key = gateway.get("/orders/7").header("ApiKey", "a-key-of-some-length");
    crate::support::eventually("the route is there", || with_key.send().status() == 200);
    gateway.get("/orders/7").send().assert_status(401);
}

#[test]
fn a_service_that_a_route_guards_gets_no_second_route_unless_it_is_named() {
    let a = Backend::saying("a");
    let eureka = Eureka::listing(&[("ORDERS", instance(&a)), ("STOCK", instance(&a))]);
    let gateway = Gateway::start(eureka.table("routes.include = '*'") + &orders());
    await_backends(&gateway, "/orders/7", &["a"]);
    let guarded = orders() + "filters = { use = 'ip-filter', allow = '192.0.2.0/24' }";

    gateway.reconfigure(eureka.table("routes.include = '*'") + &guarded);

    gateway.get("/orders/7").send().assert_problem(404);
    gateway.get("/s/7").send().assert_status(403);
    await_backends(&gateway, "/stock/7", &["a"]);
    gateway.reconfigure(eureka.table("routes.include = ['*', 'orders']") + &guarded);
    await_backends(&gateway, "/orders/7", &["a"]);
}

#[test]
fn the_grace_holds_when_the_next_server_is_empty_and_also_over_a_reload() {
    let [a, b] = ["a", "b"].map(Backend::saying);
    let mut first = Eureka::listing(&[("ORDERS", instance(&a))]);
    let second = Eureka::listing(&[]);
    let urls = format!("[discovery.eureka]\nurls = ['{}', '{}']\n", first.url(), second.url());
    let config = |refresh: &str| format!("{urls}refresh = '{refresh}'\ngrace = '1h'\n{}", orders());
    let gateway = Gateway::start(config("30ms"));
    await_backends(&gateway, "/s", &["a"]);

    loses_nothing(&gateway, || {
        first.stop();
        second.await_more("GET", 3);
        gateway.reconfigure(config("40ms"));
        second.await_more("GET", 3);
    });

    second.list(&[("ORDERS", instance(&b))]);
    await_backends(&gateway, "/s", &["b"]);
}

#[test]
fn the_routes_of_services_may_come_before_a_declared_one() {
    let a = Backend::saying("a");
    let eureka = Eureka::listing(&[("ORDERS", instance(&a))]);
    let route = |id: &str, path: &str, more: &str| {
        format!("[[routes]]\nid = '{id}'\nmatch.path = '{path}'\nrespond.status = 202\n{more}\n")
    };
    let routes = route("off", "/**", "enabled = false")
        + &route("own", "/orders/own", "")
        + &route("rest", "/**", "");
    let gateway =
        Gateway::start(eureka.table("routes = { include = '*', before = 'rest' }") + &routes);
    await_backends(&gateway, "/orders/7", &["a"]);
    gateway.get("/orders/own").send().assert_status(202);
    gateway.get("/billing/7").send().assert_status(202);
}
