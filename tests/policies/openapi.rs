use serde_json::{Map, Value, json};

use crate::admin::{ADMIN, Admin};
use crate::support::{Backend, Call, Gateway, assert_contains, gzip, route};

const FILTER: &str = r#"{ use = "openapi", spec = "${file:api.json}" }"#;

/// Each path takes an object with a `name`, and has a long description.
fn document(paths: usize) -> String {
    let schema = json!({ "type": "object", "required": ["name"], "properties": { "name": { "type": "string" } } });
    let body = json!({ "required": true, "content": { "application/json": { "schema": schema }, "image/*": {} } });
    let item = json!({ "post": { "description": "words ".repeat(1000), "requestBody": body } });
    let paths = Map::from_iter((0..paths).map(|it| (format!("/a/{it}"), item.clone())));
    json!({ "openapi": "3.1.0", "paths": Value::from(paths) }).to_string()
}

fn start(backend: &Backend, paths: usize) -> Gateway {
    super::compile_large_plugins();
    let builder = Gateway::builder().workers(1).file("api.json", document(paths));
    builder.start(format!("{ADMIN}\n{}", route("a", backend, FILTER)))
}

fn post(gateway: &Gateway, path: &str) -> Call {
    gateway.post(path).header("content-type", "application/json")
}

#[test]
fn only_what_the_document_allows_reaches_the_backend_and_unchanged() {
    let backend = Backend::echo();
    let gateway = start(&backend, 1);
    let mut wire = post(&gateway, "/a/0").chunked().open();
    wire.send_chunk(r#"{ "name": "#);
    wire.send_chunk(r#" "Rex" }"#);
    wire.send_last_chunk();
    wire.read_message().assert_status(200);
    assert_eq!(backend.last().text(), r#"{ "name":  "Rex" }"#);
    // Other bodies stream, whatever their size.
    gateway
        .post("/a/0")
        .header("content-type", "image/png")
        .body(vec![0; 3 << 20])
        .send()
        .assert_status(200);
    assert_contains(
        post(&gateway, "/a/0").body(r#"{"name":1}"#).send().assert_status(400).text(),
        "body.name",
    );
    post(&gateway, "/a/0")
        .header("content-encoding", "gzip")
        .body(gzip(b"{}"))
        .send()
        .assert_status(400);
    post(&gateway, "/a/0")
        .header("content-length", "2000000")
        .open()
        .read_message()
        .assert_status(413);
    gateway.post("/a/0").body("{}").send().assert_status(415);
    post(&gateway, "/a/1").send().assert_status(404);
    assert_eq!(gateway.get("/a/0").send().assert_status(405).header("allow"), Some("POST"));
    assert_eq!(backend.count(), 2);
}

#[test]
fn a_deeply_nested_body_is_judged_and_costs_no_instance() {
    super::compile_large_plugins();
    let tree = json!({ "$ref": "#/components/schemas/Tree" });
    let body = json!({ "content": { "application/json": { "schema": tree } } });
    let document = json!({
        "openapi": "3.1.0",
        "paths": { "/a": { "post": { "requestBody": body } } },
        "components": { "schemas": { "Tree": { "anyOf": [{ "type": "null" }, { "type": "array", "items": tree }] } } },
    });
    let backend = Backend::echo();
    let gateway = Gateway::builder()
        .file("api.json", document.to_string())
        .start(route("a", &backend, FILTER));
    for (depth, leaf, status) in [(120, "null", 200), (120, "1", 400), (10_000, "null", 400)] {
        let body = format!("{}{leaf}{}", "[".repeat(depth), "]".repeat(depth));
        post(&gateway, "/a").body(body).send().assert_status(status);
    }
}

#[test]
fn a_large_document_is_not_parsed_again_for_slow_clients() {
    let backend = Backend::echo();
    let gateway = start(&backend, 500);
    assert!(gateway.folder.read("api.json").len() > 3_000_000);
    let mut slow = Vec::from_iter((0..8).map(|_| gateway.connect()));
    for wire in &mut slow {
        wire.send("POST /a/499 HTTP/1.1\r\nhost: a\r\ncontent-type: application/json\r\ncontent-length: 11\r\nexpect: 100-continue\r\n\r\n");
        wire.read_head().assert_status(100);
    }
    post(&gateway, "/a/7").body(r#"{"name":""}"#).send().assert_status(200);
    for wire in &mut slow {
        wire.send(r#"{"name":""}"#);
        wire.read_message().assert_status(200);
    }
    let metrics = Admin::of(&gateway).request("GET", "/actuator/prometheus").send();
    assert_contains(
        metrics.text(),
        "gatewright_plugin_instances{plugin=\"openapi\",version=\"current\"} 1\n",
    );
}
