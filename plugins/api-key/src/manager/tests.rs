use std::time::Duration;

use gatewright_sdk::prelude::*;
use gatewright_sdk::testing::{Configured, Host, Request, Value, json};

use crate::ApiKey;
use crate::keys::sha256;

fn service(status: u16, body: &'static str) -> Host {
    let host = Host::new();
    let status = StatusCode::from_u16(status).unwrap();
    host.allow_identity().upstream("keys", move |_| Ok(Reply::new(status).with_body(body)));
    host
}

fn configure(host: &Host, more: Value) -> Result<Configured<ApiKey>> {
    let mut manager = json!({ "upstream": "keys", "path": "/keys/{key}?for={service}" });
    manager.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    host.configure(json!({ "manager": manager }))
}

fn with_key(key: &str) -> Request {
    Request::get("/").with_header("ApiKey", key).with_property("route.service", "orders")
}

#[test]
fn only_a_clear_yes_passes() {
    let cases = [
        (200, "true", [200, 200]),
        (200, "false", [401, 401]),
        (200, r#"{"allowed":true}"#, [200, 200]),
        (200, r#"{"allowed":false,"consumer":"a"}"#, [401, 401]),
        (200, r#"{"allowed":"no"}"#, [503, 503]),
        (200, r#"{"allowed":true,"consumer":"a\nb"}"#, [503, 503]),
        (200, r#"{"allowed":true,"rate":0}"#, [503, 503]),
        (200, r#"{"consumer":"a"}"#, [503, 200]),
        (200, "<html>", [503, 200]),
        (204, "", [503, 200]),
        (403, "true", [401, 401]),
        (404, "", [401, 401]),
        (302, "true", [503, 503]),
        (500, "true", [503, 503]),
    ];
    for (status, body, expected) in cases {
        let seen = ["json", "status"].map(|form| {
            let filter = configure(&service(status, body), json!({ "answer": form })).unwrap();
            filter.run(with_key("k")).status()
        });
        assert_eq!(seen, expected, "{status} {body}");
    }
}

#[test]
fn an_object_names_the_consumer_and_its_rate_and_else_the_hash_does() {
    let host = service(200, r#"{"ok":true,"app":{"id":7},"rate":5,"burst":9}"#);
    let fields = json!({ "fields": { "allowed": "ok", "consumer": "app.id" } });
    let filter = configure(&host, fields).unwrap();
    for _asked_then_cached in 0..2 {
        let outcome = filter.run(with_key("k"));
        let seen = ["consumer", "consumer.rate", "consumer.burst"].map(|it| outcome.attribute(it));
        assert_eq!(seen, [Some("7"), Some("5/s"), Some("9")]);
    }
    let outcome = configure(&service(200, "true"), json!({})).unwrap().run(with_key("k"));
    assert_eq!(outcome.attribute("consumer"), Some(&*hex::encode(sha256("k"))));
}

#[test]
fn a_key_stays_text_wherever_the_template_puts_it() {
    let (host, key) = (service(200, "true"), r#"a/b?c="{service}"#);
    let template = json!({ "headers": { "X-Key": "{key}" }, "json": { "api-keys": ["{key}"] } });
    let filter = configure(&host, template).unwrap();
    filter.run(with_key(key));
    for key in ["", ".", "../health", "a/../b", "%2e%2e", ";", &"k".repeat(513)] {
        assert_eq!(filter.run(with_key(key)).status(), 401);
    }
    let [call] = &host.calls("keys")[..] else { panic!("a malformed key was sent on") };
    assert_eq!(call.method(), Method::POST);
    assert_eq!(call.target(), "/keys/a%2Fb%3Fc%3D%22%7Bservice%7D?for=orders");
    assert_eq!(call.header("x-key"), Some(key));
    assert_eq!(call.json::<Value>().unwrap(), json!({ "api-keys": [key] }));
}

#[test]
fn yes_and_no_are_cached_for_their_own_times_by_manager_key_and_service() {
    for (body, seconds) in [("true", 60), ("false", 5)] {
        let host = service(200, body);
        let filter = configure(&host, json!({})).unwrap();
        let asks = |filter: &Configured<ApiKey>, request| {
            let before = host.calls("keys").len();
            filter.run(request);
            host.calls("keys").len() > before
        };
        assert!(asks(&filter, with_key("k")));
        host.advance(Duration::from_secs(seconds - 1));
        assert!(!asks(&filter, with_key("k")));
        assert!(asks(&filter, with_key("other")));
        assert!(asks(&filter, with_key("k").with_property("route.service", "other")));
        assert!(asks(&configure(&host, json!({ "path": "/{key}" })).unwrap(), with_key("k")));
        host.advance(Duration::from_secs(2));
        assert!(asks(&filter, with_key("k")));
    }
}

#[test]
fn mistaken_settings_are_refused_at_their_place() {
    let cases = [
        (json!({ "path": "/check" }), "manager: the service would not learn the key"),
        (json!({ "path": "/{key}/{servce}" }), "manager.path: "),
        (json!({ "path": "keys/{key}" }), "manager.path: "),
        (json!({ "method": "a b" }), "manager.method: "),
        (json!({ "headers": { "a b": "c" } }), "manager.headers.a b: "),
        (json!({ "timeout": "0s" }), "manager.timeout: "),
        (json!({ "upstream": "other" }), "manager.upstream: "),
    ];
    for (settings, start) in cases {
        let error = configure(&service(200, ""), settings).unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
}
