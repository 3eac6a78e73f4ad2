//! What the upstream gets, and when.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde_json::json;

use super::*;

const SECRET: &str = "a-secret-that-is-long-enough-for-hs256";
const KEYS: &str = "{ use = 'api-key', keys = [{ name = 'ann', key = 'key-of-ann-0123456789' }, \
                    { name = 'bob', key = 'key-of-bob-0123456789' }] }";

#[test]
fn a_kept_request_arrives_with_its_identity_and_without_its_credentials() {
    let port = Port::reserve();
    let lines = format!(
        "{TO_OUTBOX}\nfilters = [{KEYS}, {{ use = 'keycloak-jwt', issuer = 'own' }}]
        [issuers.own]\nsecret = '{SECRET}'"
    );
    let outbox = "keep-headers = 'X-Card-Token'\ndrop-headers = 'X-Pin'";
    let gateway = Gateway::start(paying(&port, &lines, outbox));
    let token = hmac_token("HS256", SECRET, &json!({ "sub": "ann-1", "exp": now() + 600 }));
    let id = keep(
        (gateway.request("PUT", "/pay/7?a=%20&access_token=hush-1&b").bearer(&token))
            .header("X-API-Key", "key-of-ann-0123456789")
            .header("Cookie", "session=hush-2")
            .header("X-Auth-Token", "hush-3")
            .header("X-Pin", "hush-4")
            .header("X-Copy", &token)
            .header("X-Card-Token", "card")
            .header("X-Note", b"caf\xe9: 1")
            .body(b"\0\xff amount"),
    );
    for file in ["data/outbox.db", "data/outbox.db-wal"] {
        let stored = std::fs::read(gateway.folder.path(file)).unwrap();
        let stored = String::from_utf8_lossy(&stored);
        assert!(["hush-", "key-of-ann", &token].iter().all(|it| !stored.contains(it)), "{file}");
    }

    let backend = comes_up(&port, 201);
    assert_eq!(gateway.log.wait_for("delivered from the outbox")["request_id"], *id);
    let got = backend.last();
    assert_eq!((&*got.line, &*got.body), ("PUT /pay/7?a=%20&b HTTP/1.1", &b"\0\xff amount"[..]));
    let headers = ["x-consumer", "x-user-id", "x-card-token", "idempotency-key", "authorization"];
    let expected = [Some("ann"), Some("ann-1"), Some("card"), Some(&*id), None];
    assert_eq!(headers.map(|name| got.header(name)), expected);
    assert!(got.fields.contains(&("x-note".into(), b"caf\xe9: 1".into())));
    eventually("the entry is gone", || entries(&gateway.folder).is_empty());
    assert_eq!(backend.count(), 1);
}

#[test]
fn every_try_has_the_idempotency_key_of_the_first() {
    let tries = AtomicUsize::new(0);
    let backend = Backend::answering(move |_| {
        response([503, 500, 429, 200][tries.fetch_add(1, Relaxed).min(3)], &[], "")
    });
    let gateway =
        Gateway::start(paying(&backend, "fallback = { outbox = true, statuses = 503 }", ""));
    keep(gateway.post("/pay").header("Idempotency-Key", "order-7"));
    gateway.log.wait_for("delivered from the outbox");
    let requests = backend.requests();
    let keys: Vec<_> = requests.iter().map(|it| it.header("idempotency-key").unwrap()).collect();
    assert_eq!(keys, [keys[0]; 4]);
}

#[test]
fn a_clients_idempotency_key_is_its_own() {
    let backend = Backend::echo();
    let gateway = Gateway::start(paying(&backend, &format!("{TO_OUTBOX}\nfilters = [{KEYS}]"), ""));
    let key_for = |name: &str, own: &str| {
        let call = gateway.post("/pay").header("X-API-Key", format!("key-of-{name}-0123456789"));
        call.header("Idempotency-Key", own).send().assert_status(200);
        backend.last().header("idempotency-key").unwrap().to_owned()
    };
    assert_eq!(key_for("ann", "1"), "0e8af70e-4c0a-80d4-a409-ac4c4675c653");
    assert_ne!(key_for("ann", "1"), key_for("bob", "1"));
    assert_ne!(key_for("ann", "1"), key_for("ann", "2"));
    assert_ne!(key_for("ann", ""), key_for("ann", ""));
}

#[test]
fn entries_outlive_their_route() {
    let [by_url, by_name] = [Port::reserve(), Port::reserve()];
    let named = format!("[upstreams.named]\nendpoints = '{by_name}'\n");
    let second = route("other", "named", "") + TO_OUTBOX;
    let gateway = Gateway::start(paying(&by_url, TO_OUTBOX, "") + &named + &second);
    keep(gateway.post("/pay"));
    keep(gateway.post("/other"));

    let without_either = paying("http://127.0.0.1:1", "", "");
    gateway.reconfigure(&without_either);
    let backends = [comes_up(&by_url, 200), comes_up(&by_name, 200)];
    eventually("one is delivered, and the other waits", || {
        let left = entries(&gateway.folder);
        left.len() == 1 && left[0]["cause"] == "the configuration no longer has this upstream"
    });
    gateway.reconfigure(without_either + &named);
    gateway.log.wait_for_count("delivered from the outbox", 2);
    assert_eq!(backends.map(|it| it.count()), [1, 1]);
}

#[test]
fn an_entry_that_keeps_failing_holds_up_no_other() {
    let port = Port::reserve();
    let gateway = Gateway::start(paying(&port, TO_OUTBOX, "concurrency = 1"));
    let ids = ["poison", "good"].map(|body| keep(gateway.post("/pay").body(body)));
    let _backend = Backend::answering_at(port.address(), None, |request| {
        response(if request.text() == "poison" { 500 } else { 200 }, &[], "")
    });
    assert_eq!(gateway.log.wait_for("delivered from the outbox")["request_id"], *ids[1]);
}

#[test]
fn an_entry_that_grows_too_old_is_kept_as_dead() {
    let down = Port::reserve();
    let gateway = Gateway::start(paying(&down, TO_OUTBOX, "max-age = '100ms'"));
    keep(gateway.post("/pay"));
    gateway.log.wait_for("outbox entries died of age");
    assert_eq!(entries(&gateway.folder)[0]["state"], "dead");
}
