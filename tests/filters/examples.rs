//! Each of the SDK's examples, in a real gateway on its own gateway.toml.

#[path = "../../sdk/examples/geoip/src/sample.rs"]
mod geoip_sample;

use std::fmt::Display;
use std::sync::{Arc, Mutex};

use aws_lc_rs::hmac;
use serde_json::json;

use crate::support::*;

const SECRET: &str = "0123456789abcdef";

/// Only the component's path and the addresses are changed. `servers` stand for those ports.
fn start(name: &str, servers: &[(u16, &dyn Display)]) -> Gateway {
    start_in(Folder::new(), name, servers)
}

fn start_in(folder: Folder, name: &str, servers: &[(u16, &dyn Display)]) -> Gateway {
    let path = repository("sdk/examples").join(name).join("gateway.toml");
    let mut config =
        std::fs::read_to_string(path).unwrap().replace("127.0.0.1:8080", "127.0.0.1:0");
    for (port, server) in servers {
        config = config.replace(&format!("\"http://127.0.0.1:{port}\""), &format!("\"{server}\""));
    }
    folder.write("gateway.toml", config.replace("../../../target/wasm32-wasip2/guest/", ""));
    folder.write(&format!("{}.wasm", name.replace('-', "_")), example(name));
    let mut command = folder.command(&["run"]);
    command
        .envs(["SHOP_KEY", "WEBHOOK_SECRET", "AWS_SECRET_ACCESS_KEY"].map(|name| (name, SECRET)));
    command.envs([
        ("AWS_ACCESS_KEY_ID", "AKID"),
        ("MAIN_KEY", "the-key-of-the-main-one"),
        ("SPARE_KEY", "the-key-of-the-spare-one"),
    ]);
    command.env("TOKEN_SECRET", SECRET.repeat(2));
    Gateway::spawn(command, folder)
}

#[test]
fn every_example_has_a_test_here() {
    for folder in std::fs::read_dir(repository("sdk/examples")).unwrap() {
        let name = folder.unwrap().file_name().into_string().unwrap();
        assert!(include_str!("examples.rs").contains(&format!("\"{name}\", &[")), "{name}");
    }
}

#[test]
fn json_metadata_adds_to_a_request_body() {
    let backend = Backend::echo();
    let gateway = start("json-metadata", &[(8081, &backend)]);
    let order = json!({ "item": 7, "gateway": { "consumer": "forged" } }).to_string();

    let call = gateway.post("/orders").header("Content-Encoding", "gzip");
    call.body(gzip(order.as_bytes())).send().assert_status(200);

    let sent = backend.last().json();
    assert_eq!((&sent["item"], &sent["gateway"]["consumer"]), (&json!(7), &json!(null)));
    assert_eq!([&sent["gateway"]["route"], &sent["gateway"]["client_ip"]], ["orders", "127.0.0.1"]);
    gateway.post("/orders").body("[]").send().assert_problem(400);
}

#[test]
fn redact_json_removes_fields_from_a_compressed_response() {
    let user = json!([{ "id": 1, "password": "p", "owner": { "name": "A", "email": "a@b.test" } }]);
    let headers = [("content-type", "application/json"), ("content-encoding", "gzip")];
    let backend =
        Backend::answering(move |_| response(200, &headers, gzip(user.to_string().as_bytes())));
    let gateway = start("redact-json", &[(8081, &backend)]);

    let answer = gateway.get("/users").send().assert_status(200);

    assert_eq!(answer.json(), json!([{ "id": 1, "owner": { "name": "A" } }]));
    assert_eq!(answer.header("content-encoding"), None);
}

#[test]
fn verify_webhook_admits_only_the_signed_body() {
    let backend = Backend::echo();
    let gateway = start("verify-webhook", &[(8081, &backend)]);
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), b"push");
    let call = gateway
        .post("/hooks")
        .header("X-Hub-Signature-256", format!("sha256={}", hex::encode(signature)));

    assert_eq!(call.clone().body("push").send().assert_status(200).text(), "push");
    call.body("pull").send().assert_problem(403);
    gateway.post("/hooks").body("push").send().assert_problem(403);

    assert_eq!(backend.count(), 1);
}

#[test]
fn tenant_router_looks_a_tenant_up_once_and_chooses_its_upstream() {
    let directory = Backend::answering(|request| match request.target() {
        "/tenants/acme" => response(200, &[], r#"{ "upstream": "america" }"#),
        _ => response(404, &[], ""),
    });
    let [europe, america] = ["europe", "america"].map(Backend::saying);
    let gateway = start("tenant-router", &[(8082, &directory), (8083, &europe), (8084, &america)]);

    for _ in 0..3 {
        assert_eq!(gateway.get("/").header("X-Tenant", "acme").send().text(), "america");
        gateway.get("/").header("X-Tenant", "nobody").send().assert_problem(404);
    }

    assert_eq!((directory.count(), europe.count()), (2, 0));
}

#[test]
fn usage_quota_charges_a_stream_even_if_the_client_leaves() {
    let port = Port::reserve();
    let backend = RawBackend::at(port.address());
    let gateway = start("usage-quota", &[(8081, &port)]);
    let chat = gateway.get("/chat").header("ApiKey", SECRET);

    for _ in 0..2 {
        let mut client = chat.open();
        let mut upstream = backend.accept_request();
        upstream.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n");
        client.read_head().assert_status(200);
        for piece in ["data: {\"usage\":{\"total_", "tokens\":60000}}\n\n"] {
            upstream.send(piece);
            client.assert_receives(piece);
        }
        drop(client);
        upstream.wait_until_closed();
    }

    drop(backend);
    eventually("the quota is used up", || chat.send().status() == 429);
}

#[test]
fn response_cache_answers_a_public_get_from_its_store() {
    let backend = Backend::answering(|request| {
        response(200, &[("etag", "\"1\"")], request.target().to_owned())
    });
    let gateway = start("response-cache", &[(8081, &backend)]);

    for (target, cache) in [("/catalog/1", "miss"), ("/catalog/1", "hit"), ("/catalog/1?a", "miss")]
    {
        let answer = gateway.get(target).send().assert_status(200);
        assert_eq!((answer.text(), answer.header("x-cache")), (target, Some(cache)));
        assert_eq!(answer.header("etag"), Some("\"1\""));
    }
    assert_eq!(gateway.get("/catalog/1").bearer("private").send().header("x-cache"), None);

    assert_eq!(backend.count(), 3);
}

/// Signature Version 4, worked out from what the service received, as AWS documents it.
fn signature(request: &Message, signed_headers: &str) -> String {
    let time = request.header("x-amz-date").unwrap();
    let (path, query) = request.target().split_once('?').unwrap();
    let headers =
        signed_headers.split(';').map(|name| format!("{name}:{}\n", request.header(name).unwrap()));
    let (headers, body) = (String::from_iter(headers), sha256(&request.body));
    let canonical = format!("PUT\n{path}\n{query}\n{headers}\n{signed_headers}\n{body}");
    let scope = [&time[..8], "eu-west-1", "execute-api", "aws4_request"];
    let text = format!("AWS4-HMAC-SHA256\n{time}\n{}\n{}", scope.join("/"), sha256(canonical));
    let sign = |key: Vec<u8>, part: &str| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
    };
    hex::encode(scope.into_iter().chain([&*text]).fold(format!("AWS4{SECRET}").into(), sign))
}

#[test]
fn sigv4_signs_for_each_endpoint_and_again_on_a_retry() {
    let (busy, ready) = (Backend::answering(|_| response(503, &[], "")), Backend::echo());
    let gateway = start("sigv4", &[(8081, &busy), (8082, &ready)]);
    let call = gateway
        .request("PUT", "/orders/7?a=1")
        .header("ApiKey", SECRET)
        .header("X-Amz-Target", "forged");

    for _ in 0..2 {
        call.clone().body("order").send().assert_status(200);
    }

    for backend in [busy, ready] {
        let request = backend.last();
        assert_eq!(request.header("host"), Some(&*backend.address().to_string()));
        let expected = format!(
            "SignedHeaders=host;x-amz-date, Signature={}",
            signature(&request, "host;x-amz-date")
        );
        assert_contains(request.header("authorization").unwrap(), &expected);
        assert_eq!(request.header("x-amz-target"), None);
    }
}

#[test]
fn llm_proxy_fails_over_with_the_right_key_and_charges_a_client_who_leaves() {
    let (main, spare) = (Backend::answering(|_| response(429, &[], "")), RawBackend::new());
    let gateway = start("llm-proxy", &[(8081, &main), (8082, &spare)]);
    let chat = |model: &str| {
        let body = json!({ "model": model, "stream": true }).to_string();
        gateway.post("/v1/chat/completions").header("ApiKey", SECRET).body(body)
    };
    chat("unknown").send().assert_problem(404);

    let mut client = chat("gpt-5").open();
    let mut upstream = spare.accept();
    let request = upstream.read_message();
    upstream.send(RawBackend::CHUNKED);
    upstream.send_chunk("data: {}\n\n");
    client.read_head().assert_status(200);
    client.assert_receives("data: {}\n\n");
    drop(client);
    upstream.send_chunk("data: {\"usage\":{\"total_tokens\":1500}}\n\n");
    upstream.send_last_chunk();

    assert_eq!(main.last().headers("authorization"), ["Bearer the-key-of-the-main-one"]);
    assert_eq!(request.headers("authorization"), ["Bearer the-key-of-the-spare-one"]);
    assert_eq!(
        (request.target(), request.json()),
        ("/openai/v1/chat/completions", main.last().json())
    );
    assert_eq!(gateway.log.wait_for("tokens used")["tokens"], 1500);
    chat("gpt-5").send().assert_problem(429);
    assert_eq!(main.count(), 1);
}

#[test]
fn aggregate_makes_its_calls_at_once() {
    let shop = RawBackend::new();
    let gateway = start("aggregate", &[(8081, &shop)]);
    let mut client = gateway.get("/home").open();

    for mut call in [(); 3].map(|()| shop.accept()) {
        let status = if call.read_head().target() == "/weather" { 500 } else { 200 };
        call.send(format!("HTTP/1.1 {status} X\r\nContent-Length: 3\r\n\r\n[1]"));
    }

    assert_eq!(
        client.read_message().json(),
        json!({ "news": [1], "offers": [1], "weather": null })
    );
}

#[test]
fn deny_list_is_refreshed_without_traffic() {
    let list = Arc::new(Mutex::new("127.0.0.2 # a scraper\r\n"));
    let served = list.clone();
    let (backend, source) =
        (Backend::echo(), Backend::answering(move |_| response(200, &[], *served.lock().unwrap())));
    let gateway = start("deny-list", &[(8081, &backend), (8082, &source)]);
    let statuses =
        || [2, 3].map(|last| gateway.get("/").by([127, 0, 0, last].into()).send().status());
    assert_eq!(statuses(), [403, 200]);

    *list.lock().unwrap() = "127.0.0.3";
    let fetches = source.count();
    eventually("a whole run has passed", || source.count() > fetches + 1);

    assert_eq!(statuses(), [200, 403]);
}

#[test]
fn audit_flushes_on_sigterm_and_keeps_what_it_could_not_send() {
    let (backend, collector) = (Backend::echo(), Backend::echo());
    let mut gateway = start("audit", &[(8081, &backend), (8082, &Port::reserve())]);
    gateway.get("/first").send().assert_status(200);
    gateway.stop();

    let folder = std::mem::replace(&mut gateway.folder, Folder::new());
    let mut gateway = start_in(folder, "audit", &[(8081, &backend), (8082, &collector)]);
    eventually("the timer sends what was kept", || collector.count() == 1);
    gateway.get("/second").send().assert_status(200);
    gateway.stop();

    let events = collector.requests().into_iter().map(|batch| batch.json()["path"].clone());
    assert_eq!(Vec::from_iter(events), ["/first", "/second"]);
}

#[test]
fn geoip_follows_its_database_under_load() {
    const FILE: &str = "GeoLite2-City.mmdb";
    let backend =
        Backend::answering(|request| response(200, &[], request.headers("x-country").concat()));
    let folder = Folder::new();
    folder.write(FILE, geoip_sample::database(21, "NO"));
    let gateway = start_in(folder, "geoip", &[(8081, &backend)]);
    let call = gateway.get("/").header("X-Country", "XX");
    assert_eq!(call.send().text(), "NO");
    let load = Load::start(&call, 8);

    gateway.logs_after("reload failed", || gateway.folder.replace(FILE, "no database"));
    gateway
        .logs_after("reloaded", || gateway.folder.replace(FILE, geoip_sample::database(21, "SE")));

    eventually("the new file serves", || call.send().text() == "SE");
    assert!(load.stop().iter().all(|answer| matches!(answer.text(), "NO" | "SE")));
}

#[test]
fn websocket_guard_checks_messages_and_closes_when_the_token_expires() {
    let backend = SocketBackend::new();
    let gateway = start("websocket-guard", &[(8081, &backend)]);
    let open = |seconds: u64| {
        let claims = claims(json!({ "aud": "chat", "exp": now() + seconds }));
        backend.connect(
            gateway.get("/chat").bearer(&hmac_token("HS256", &SECRET.repeat(2), &claims)),
            None,
        )
    };

    let (mut client, mut served) = open(3600);
    served.send("the secret is out".into()).unwrap();
    assert_eq!(client.read().unwrap(), "the *** is out".into());
    ["spam", "hello", "shutdown now"]
        .into_iter()
        .for_each(|text| client.send(text.into()).unwrap());
    assert_eq!(served.read().unwrap(), "hello".into());
    assert_eq!([close_status(&mut client), close_status(&mut served)], [1008; 2]);

    let (mut client, mut served) = open(3);
    assert_eq!([close_status(&mut client), close_status(&mut served)], [1008; 2]);
}
