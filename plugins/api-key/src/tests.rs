use gatewright_sdk::testing::{Configured, Host, Request, Value, json};

use crate::ApiKey;

const KEY: &str = "0123456789abcdef-shop";
const OTHER_KEY: &str = "0123456789abcdef-till";
/// `printf %s abc | sha256sum`
const ABC_HASH: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

fn load(settings: Value) -> (Host, Configured<ApiKey>) {
    let host = Host::new();
    let filter = host.allow_identity().configure(settings).unwrap();
    (host, filter)
}

fn shop() -> Value {
    json!({ "name": "shop", "key": KEY })
}

fn with_key(key: &str) -> Request {
    Request::get("/").with_header("X-API-Key", key)
}

#[test]
fn a_known_key_is_removed_and_names_the_consumer() {
    let (_, filter) = load(json!({ "keys": [shop(), { "name": "till", "key": OTHER_KEY }] }));
    for header in ["ApiKey", "X-API-Key"] {
        let outcome = filter.run(Request::get("/").with_header(header, OTHER_KEY));
        assert_eq!(outcome.forwarded().header(header), None);
        assert_eq!(outcome.forwarded().header("x-consumer"), Some("till"));
        assert_eq!(outcome.attribute("consumer"), Some("till"));
    }
}

#[test]
fn a_key_may_be_listed_by_its_hash_which_is_no_key_itself() {
    let (_, filter) = load(json!({ "keys": { "name": "old", "sha256": ABC_HASH.to_uppercase() } }));
    assert_eq!(filter.run(with_key("abc")).attribute("consumer"), Some("old"));
    assert_eq!(filter.run(with_key(ABC_HASH)).status(), 401);
}

#[test]
fn the_same_key_sent_several_times_is_removed_everywhere() {
    let (_, filter) = load(json!({ "keys": shop() }));
    let outcome =
        filter.run(with_key(KEY).with_header("x-api-key", KEY).with_header("apikey", KEY));
    assert_eq!(outcome.forwarded().header("x-api-key"), None);
    assert_eq!(outcome.forwarded().header("apikey"), None);
}

#[test]
fn every_refusal_looks_the_same_and_only_the_log_says_why() {
    let (host, filter) = load(json!({ "keys": { "name": "shop", "key": KEY, "services": "a" } }));
    let requests = [
        (Request::get("/"), "the request has no key"),
        (with_key(OTHER_KEY), "the key is unknown"),
        (with_key(KEY).with_route("b"), "the key is not for this service"),
        (with_key(KEY).with_route(""), "the key is not for this service"),
        (with_key(KEY).with_header("apikey", OTHER_KEY), "the request has several different keys"),
    ];
    let mut answers = Vec::new();
    for (request, reason) in requests {
        let outcome = filter.run(request.with_property("request.id", "7"));
        assert!(!outcome.was_forwarded());
        assert_eq!(host.logs().last().unwrap().fields["reason"], reason);
        answers.push(outcome.response().clone());
    }
    assert!(answers.iter().all(|answer| *answer == answers[0]));
    assert_eq!(answers[0].header("content-type"), Some("application/problem+json"));
    assert_eq!(
        answers[0].json::<Value>().unwrap(),
        json!({ "type": "about:blank", "title": "Unauthorized", "status": 401, "request_id": "7" })
    );
    assert!(!format!("{:?}", host.logs()).contains("0123456789"));
}

#[test]
fn a_key_is_good_for_its_services_whatever_the_route_is_called() {
    let (_, filter) =
        load(json!({ "keys": { "name": "shop", "key": KEY, "services": ["a", "b"] } }));
    assert_eq!(filter.run(with_key(KEY).with_property("route.service", "b")).status(), 200);
}

#[test]
fn optional_admits_a_request_without_a_key_but_none_with_a_bad_one() {
    let (_, filter) = load(json!({ "keys": shop(), "optional": true }));
    let anonymous = filter.run(Request::get("/").with_header("X_Consumer", "shop"));
    assert_eq!(anonymous.forwarded().header("x_consumer"), None);
    assert_eq!(anonymous.attribute("consumer"), None);
    assert_eq!(filter.run(with_key(OTHER_KEY)).status(), 401);
    assert_eq!(filter.run(with_key("")).status(), 401);
}

#[test]
fn headers_replaces_the_default_ones() {
    let (_, filter) = load(json!({ "keys": shop(), "headers": "X-Token" }));
    assert_eq!(filter.run(Request::get("/").with_header("x-token", KEY)).status(), 200);
    assert_eq!(filter.run(with_key(KEY)).status(), 401);
}

#[test]
fn mistaken_settings_are_refused_at_their_place_without_the_key() {
    let empty_hash = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
    let second = |key: Value| json!({ "keys": [shop(), key] });
    let cases = [
        (json!({ "keys": [] }), "keys: "),
        (json!({ "keys": shop(), "headers": [] }), "headers: "),
        (json!({ "keys": shop(), "headers": ["a b"] }), "headers[0]: "),
        (json!({ "keys": [KEY] }), "keys[0]: expected a table"),
        (second(json!({ "name": "a", "key": "" })), "keys[1].key: expected at least 16 bytes"),
        (second(json!({ "name": "a", "key": &KEY[..15] })), "keys[1].key: expected at least 16"),
        (second(json!({ "name": "a", "key": format!("{OTHER_KEY}\n") })), "keys[1].key: "),
        (second(json!({ "name": "a", "key": KEY })), "keys[1]: `shop` has the same key"),
        (second(json!({ "name": "a" })), "keys[1]: add `key`"),
        (second(json!({ "name": "a", "key": KEY, "sha256": ABC_HASH })), "keys[1]: give either"),
        (second(json!({ "name": "a", "sha256": KEY })), "keys[1].sha256: expected 64 hex digits"),
        (second(json!({ "name": "a", "sha256": empty_hash })), "keys[1].sha256: this is the hash"),
        (second(json!({ "name": "a\r\nb", "key": OTHER_KEY })), "keys[1].name: "),
        (second(json!({ "name": "a", "key": OTHER_KEY, "services": [] })), "keys[1].services: "),
        (second(json!({ "name": "a", "key": OTHER_KEY, "service": "b" })), "keys[1].service: unk"),
    ];
    for (settings, start) in cases {
        let error = Host::new().allow_identity().configure::<ApiKey>(settings).unwrap_err();
        assert!(error.to_string().starts_with(start), "{error}");
        assert!(!error.to_string().contains("0123456789"), "{error}");
    }
}

#[test]
fn it_does_not_load_without_the_identity_grant() {
    let error = Host::new().configure::<ApiKey>(json!({ "keys": shop() })).unwrap_err();
    assert_eq!(error.kind(), gatewright_sdk::ErrorKind::Denied);
}

#[test]
fn the_bundled_schema_describes_the_settings() {
    gatewright_sdk::settings::assert_schema::<crate::Settings>(
        "../../host/bundled/api-key.schema.json",
    );
}
