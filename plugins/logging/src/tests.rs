use std::time::Duration;

use gatewright_sdk::prelude::*;
use gatewright_sdk::testing::{Host, Outcome, Request, Value, json};

use crate::Logging;

/// The outcome, and the fields of the one line that was logged.
fn run(settings: Value, request: Request) -> (Outcome, Value) {
    let host = Host::new();
    let filter = host.configure::<Logging>(settings).unwrap();
    let outcome = filter.run(request.with_property("request.id", "r1"));
    let [line] = host.logs().try_into().unwrap();
    assert_eq!((line.level, line.message.as_str()), (log::Level::Info, "request"));
    (outcome, line.fields)
}

fn assert_id(header: &str, (outcome, line): (Outcome, Value), id: &str) {
    let sent: Vec<_> = outcome.forwarded().headers().get_all(header).iter().cloned().collect();
    assert_eq!(sent, [id]);
    assert_eq!(outcome.response().header(header), Some(id));
    assert_eq!(line["correlation_id"], id);
}

#[test]
fn the_line_tells_the_request_and_holds_no_credential() {
    let request = Request::post("/orders/7?access_token=secret")
        .with_header("authorization", "Bearer secret")
        .with_client_ip([203, 0, 113, 7])
        .with_attribute("consumer", "shop")
        .with_attribute("subject", "u1")
        .answered_with(Reply::new(StatusCode::CREATED).with_body("hello"))
        .answered_after(Duration::from_micros(12_500));
    let expected = json!({
        "method": "POST", "path": "/orders/7", "status": 201, "duration_ms": 12.5, "bytes": 5,
        "client_ip": "203.0.113.7", "correlation_id": "r1", "consumer": "shop", "subject": "u1",
        "upstream": "backend", "outcome": "completed",
    });
    assert_eq!(run(json!({}), request).1, expected);
}

#[test]
fn an_abandoned_request_is_logged_without_what_is_unknown() {
    let (_, line) = run(json!({}), Request::get("/").abandoned());
    assert_eq!(line["outcome"], "client-left");
    assert_eq!((line.get("status"), line.get("consumer")), (None, None));
}

#[test]
fn the_clients_id_is_kept_and_sent_both_ways() {
    let request = Request::get("/").with_header("X-Correlation-ID", "abc-123");
    assert_id("x-correlation-id", run(json!({}), request), "abc-123");
}

#[test]
fn a_missing_odd_long_or_repeated_id_gives_way_to_the_requests() {
    let long = "x".repeat(129);
    let cases: [&[&str]; 6] = [&[], &[""], &["<script>"], &["a b"], &[&long], &["a", "b"]];
    for ids in cases {
        let add = |request: Request, id| request.with_header("x-correlation-id", id);
        assert_id(
            "x-correlation-id",
            run(json!({}), ids.iter().fold(Request::get("/"), add)),
            "r1",
        );
    }
}

#[test]
fn the_header_can_be_another_and_replaces_the_upstreams() {
    let answer = Reply::new(StatusCode::OK).with_header("x-request-id", "theirs");
    let request = Request::get("/").answered_with(answer);
    assert_id("x-request-id", run(json!({ "header": "X-Request-ID" }), request), "r1");
}

#[test]
fn extra_fields_are_fixed_or_read_from_the_exchange() {
    let fields = json!({
        "env": "prod",
        "agent": { "header": "User-Agent" },
        "cache": { "response-header": "X-Cache" },
        "tenant": { "attribute": "tenant" },
        "protocol": { "property": "request.protocol" },
        "absent": { "header": "Referer" },
    });
    let request = Request::get("/")
        .with_header("user-agent", "curl")
        .with_attribute("tenant", "acme")
        .answered_with(Reply::new(StatusCode::OK).with_header("x-cache", "hit"));
    let (_, line) = run(json!({ "fields": fields }), request);
    let found = ["env", "agent", "cache", "tenant", "protocol"].map(|name| line[name].clone());
    assert_eq!(found, ["prod", "curl", "hit", "acme", "HTTP/1.1"]);
    assert_eq!(line.get("absent"), None);
}

#[test]
fn mistaken_settings_are_refused_at_their_place() {
    let field = |value: Value| json!({ "fields": { "a": value } });
    let many: Value = (0..21).map(|n| (format!("f{n}"), json!("x"))).collect();
    let cases = [
        (json!({ "header": "a b" }), "header: expected a header name"),
        (json!({ "header": "Authorization" }), "header: this header holds credentials"),
        (json!({ "fields": { "status": "x" } }), "fields.status: this name is taken"),
        (json!({ "fields": many }), "fields: keep to 20"),
        (field(json!({ "header": "Cookie" })), "fields.a: this header holds credentials"),
        (field(json!({ "response-header": "Set-Cookie" })), "fields.a: this header holds"),
        (field(json!({ "property": "request.target" })), "fields.a: the query may hold"),
        (field(json!({ "haeder": "b" })), "fields.a.haeder: expected `header`"),
        (field(json!({ "attribute": "b", "header": "c" })), "fields.a: expected a string, or"),
        (field(json!(5)), "fields.a: expected a string, or"),
    ];
    for (settings, start) in cases {
        let error = Host::new().configure::<Logging>(settings).unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
}

#[test]
fn the_bundled_schema_describes_the_settings() {
    gatewright_sdk::settings::assert_schema::<crate::Settings>(
        "../../host/bundled/logging.schema.json",
    );
}
