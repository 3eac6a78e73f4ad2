//! `/api/v1/status` and `/api/v1/explain`.

use serde_json::json;

use super::*;

#[test]
fn status_tells_of_the_last_reload_and_of_what_needs_a_restart() {
    let gateway = Gateway::builder().server("watch = false").start(format!("{ADMIN}{ORDERS}"));
    let (admin, good) = (Admin::of(&gateway), gateway.folder.read("gateway.toml"));
    let after_loading = |text: String| {
        gateway.folder.replace("gateway.toml", text);
        admin.refresh();
        admin.get("/api/v1/status").json()
    };
    assert_eq!(admin.get("/api/v1/status").json()["last_reload"], Value::Null);

    let failed = after_loading(good.replace("respond", "respnd"));
    assert_eq!(failed["generation"], 1);
    assert_contains(failed["last_reload"]["error"].as_str().unwrap(), "did you mean");

    let mended = after_loading(good.replace("workers = 2", "workers = 1"));
    assert_eq!(mended["generation"], 2);
    assert_eq!(mended["last_reload"]["error"], Value::Null);
    assert_eq!(mended["restart_needed"], json!(["server.workers"]));
}

#[test]
fn explain_answers_as_the_command_does() {
    let routes = route("api", "http://127.0.0.1:1", r#"{ use = "strip-prefix", parts = 1 }"#);
    let gateway = Gateway::start(format!("{ADMIN}{ORDERS}{routes}"));
    let admin = Admin::of(&gateway);
    let explain = |url: &str| {
        admin.send("POST", "/api/v1/explain", Some(&json!({ "method": "get", "url": url })))
    };

    for url in ["/api/users", "https://shop.test/orders/1", "/nowhere"] {
        let printed = gateway.folder.run(&["explain", "GET", url, "--json"]).assert_code(0).stdout;
        assert_eq!(explain(url).json(), serde_json::from_str::<Value>(&printed).unwrap());
    }
    assert_eq!(explain("/api/users").json()["outcome"]["path"], "/users");
    explain("ftp://shop.test/").assert_problem(400);
}

#[test]
fn explain_shows_variables_as_their_references() {
    let routes = r#"
        [[routes]]
        id = "${WORD}"
        match = { path = "/${WORD}" }
        upstream = "http://127.0.0.1:1"

        [[routes]]
        id = "versioned"
        match = { path = "/v${MAJOR}/**" }
        upstream = "http://127.0.0.1:1"
    "#;
    let gateway = Gateway::builder()
        .env("WORD", "from-a-variable")
        .env("MAJOR", "7")
        .start(format!("{ADMIN}{routes}"));
    let admin = Admin::of(&gateway);

    for url in ["/from-a-variable", "/other"] {
        let sample = json!({ "method": "GET", "url": url });
        let answer = admin.send("POST", "/api/v1/explain", Some(&sample));
        assert!(answer.mentions("${WORD}") && !answer.mentions("from-a-variable"), "{answer:?}");
        assert!(!answer.mentions("/v7"), "{answer:?}");
    }
}
