//! `why` and `tail`.

use std::fs::File;
use std::net::Ipv4Addr;

use serde_json::{Value, json};

use super::*;
use crate::admin::{ADMIN, Admin};

#[test]
fn a_refusal_is_explained_with_the_names_of_what_changed_and_no_value() {
    let backend = Backend::echo();
    let filters = format!(
        r#"{{ use = "request-headers", set = {{ X-Tenant = "secret-tenant" }} }}, {{ use = "strip-prefix" }},
           {{ use = "probe", request = ["set-header request X-Plan secret-plan", "set-attribute plan secret-plan"] }}, {KEYED}"#
    );
    let gateway =
        Gateway::builder().guest("probe", "").start(route("api", &backend, &filters) + ADMIN);

    let call = gateway.get("/api/a?token=secret-query").header("ApiKey", "secret-key-0123456789");
    let id = call.header("Cookie", "s=secret-cookie").send().assert_problem(401);

    let words = once_kept(&gateway, &["why", &id]);
    for part in [
        "GET /api/a: 401",
        "route       api",
        "refused by  api-key",
        "request header x-tenant",
        "changed path",
    ] {
        assert_contains(&words, part);
    }
    let trail = Admin::of(&gateway).get(&format!("/api/v1/requests/{id}")).json();
    let step = |name: &str| {
        trail["steps"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap().clone()
    };
    assert_eq!(step("probe")["verdict"], "proceeded");
    assert_contains(step("probe")["changed"].to_string(), "request header x-plan");
    assert_contains(step("probe")["changed"].to_string(), "attribute plan");
    assert_eq!(
        (&step("api-key")["verdict"], &step("api-key")["reason"]),
        (&json!("refused"), &trail["reason"])
    );
    assert!(!format!("{words}{trail}").contains("secret-"), "{words}");
}

#[test]
fn each_attempt_is_listed_and_a_slow_request_is_kept_but_not_a_quick_one() {
    let (backend, closed) = (Backend::echo(), Port::reserve());
    let upstream = format!(
        "[upstreams.down]\nendpoints = [\"{closed}\"]\nretry = {{ failures = \"connect\" }}\nejection = false\n"
    );
    let routes = route("down", "down", "") + &route("api", &backend, r#"{ use = "probe" }"#);
    let builder = Gateway::builder().guest("probe", "").workers(1);
    let gateway =
        builder.start(format!("{ADMIN}slow-request = \"2s\"\n{LOGGING}{upstream}{routes}"));
    let id_of = |call: Call| call.send().header("x-correlation-id").unwrap().to_owned();
    id_of(gateway.get("/api/warm-up"));
    let quick = id_of(gateway.get("/api"));

    let words = once_kept(&gateway, &["why", &id_of(gateway.get("/down"))]);
    let attempts =
        words.lines().filter(|line| line.contains("attempt ") && line.contains("failed"));
    assert_eq!(attempts.count(), 3, "{words}");
    assert_contains(&words, &closed.address().to_string());

    let slow = id_of(gateway.get("/api").probe("request", "sleep 2100"));
    let trail: Value =
        serde_json::from_str(&once_kept(&gateway, &["why", "--json", &slow])).unwrap();
    let took = |step: &&Value| step["duration_ms"].as_f64().unwrap() >= 2100.0;
    assert_eq!(trail["steps"].as_array().unwrap().iter().find(took).unwrap()["name"], "probe");

    let unknown = Outcome::of(&mut remote(&gateway, &["why", &quick])).assert_code(1);
    assert_contains(unknown.stderr, "gatewright tail");
}

#[test]
fn one_client_cannot_push_out_anothers_request() {
    let gateway =
        Gateway::builder().workers(1).start(route("api", "http://127.0.0.1:1", "") + ADMIN);
    let rude = gateway.get(&format!("/{}", "a".repeat(600))).by(Ipv4Addr::new(127, 0, 0, 2).into());
    let mut wire = rude.connect();
    let first = rude.send_on(&mut wire).assert_problem(404);
    once_kept(&gateway, &["why", &first]);
    let id = gateway.get("/mine").send().assert_problem(404);

    for _ in 0..10_000 {
        rude.send_on(&mut wire);
    }

    Outcome::of(&mut remote(&gateway, &["why", &first])).assert_code(1);
    assert_contains(once_kept(&gateway, &["why", &id]), "GET /mine: 404");
}

#[test]
fn tail_shows_the_requests_that_fit_and_only_the_headers_that_are_asked_for() {
    let backend = Backend::echo();
    let gateway =
        Gateway::start(route("api", &backend, KEYED) + &route("other", &backend, "") + ADMIN);
    let mut command =
        remote(&gateway, &["tail", "--route", "api", "--status", "2xx", "-H", "X-Tenant"]);
    command.stdout(File::create(gateway.folder.path("out")).unwrap());
    command.stderr(File::create(gateway.folder.path("err")).unwrap());
    let _tail =
        scopeguard::guard(command.spawn().unwrap(), |mut tail| drop((tail.kill(), tail.wait())));
    eventually("it has begun", || gateway.folder.read("err").contains("Showing"));

    gateway.get("/other").send().assert_status(200);
    gateway.get("/api/refused").send().assert_status(401);
    let call = gateway.get("/api/passed").header("ApiKey", KEY).header("X-Tenant", "acme");
    call.header("X-Other", "unasked").send().assert_status(200);

    eventually("it is shown", || gateway.folder.read("out").ends_with("\n\n"));
    let shown = gateway.folder.read("out");
    for part in ["GET /api/passed: 200", "consumer shop", "x-tenant: acme", "attempt"] {
        assert_contains(&shown, part);
    }
    assert!(
        !["/other", "/api/refused", "unasked", KEY].iter().any(|it| shown.contains(it)),
        "{shown}"
    );
    let misspelt = Outcome::of(&mut remote(&gateway, &["tail", "--route", "apj"])).assert_code(1);
    assert_contains(misspelt.stderr, "none has the id");
}
