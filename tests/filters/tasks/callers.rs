//! What a filter learns of the caller, and what it can tell the log.

use serde_json::json;

use super::*;

#[test]
fn the_caller_and_the_claims_are_those_that_a_guard_has_verified() {
    let (issuer, backend) = (Issuer::http(), Backend::echo());
    let guarded =
        route("api", &backend, &format!("{{ use = 'keycloak-jwt', issuer = 'shop' }}, {TASKS}"));
    let config = format!(
        "[issuers.shop]\nurl = '{issuer}'\naudience = '*'\n{guarded}{}",
        route("open", &backend, TASKS)
    );
    let gateway = with_tasks("").start(config);
    let token = issuer.token(json!({ "sub": "ada", "plan": "gold" }));

    for hook in ["request", "request", "attempt", "response", "complete"] {
        let results =
            run_on(&gateway, gateway.get("/api").bearer(&token), hook, "caller; claim /plan");
        assert_contains(
            &results,
            &format!(r#"issuer: Some("{issuer}"), subject: Some("ada") }}; Some(Some("gold"))"#),
        );
    }
    let results =
        run_on(&gateway, gateway.get("/open").bearer(&token), "request", "caller; claim /plan");
    assert_contains(results, "subject: None }; None");
}

#[test]
fn a_refusals_reason_reaches_the_log_and_not_the_client() {
    let gateway = with_tasks("").start(route(
        "api",
        Port::reserve(),
        &format!("{}, {TASKS}", "{ use = 'logging' }"),
    ));

    let answer =
        gateway.get("/api").header("x-request", "refuse on-the-list").send().assert_status(403);

    assert!(!answer.mentions("on-the-list"));
    let line = gateway.log.wait_for("filter refused");
    assert_eq!([&line["plugin"], &line["route"], &line["reason"]], ["tasks", "api", "on-the-list"]);
}

#[test]
fn the_log_and_tracing_crates_write_at_their_levels() {
    let mut gateway = with_tasks("").start(route("api", Port::reserve(), TASKS));

    run(&gateway, "request", "log-crates");
    gateway.stop();

    let (log, tracing) = (gateway.log.wait_for("from log 1"), gateway.log.wait_for("from tracing"));
    assert_eq!([&log["level"], &log["user"], &log["plugin"]], ["warn", "ada", "tasks"]);
    assert_eq!([&tracing["level"], &tracing["tries"]], ["error", "2"]);
    assert!(!gateway.log.text().contains("in detail"));
}
