//! A caller's open streams end when its key is revoked or its login ends.

use std::net::{Ipv4Addr, TcpListener, TcpStream};

use serde_json::json;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::{self, Message as Frame, WebSocket};

use super::*;
use crate::admin::{ADMIN, Admin};

const STORED_KEYS: &str = r#"{ use = "api-key" }"#;
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

fn key(gateway: &Gateway, words: &str) -> String {
    let words = Vec::from_iter(["key"].into_iter().chain(words.split(' ')));
    gateway.folder.run(&words).assert_code(0).stdout.trim_end().to_owned()
}

/// Both ends of an event stream.
struct Stream {
    client: Wire,
    server: Wire,
}

impl Stream {
    fn open(call: Call, backend: &RawBackend) -> Self {
        let mut client = call.open();
        let mut server = backend.accept_request();
        server.send(RawBackend::CHUNKED);
        server.send_chunk("data: 1\n\n");
        client.read_head().assert_status(200);
        client.assert_receives("data: 1\n\n");
        Self { client, server }
    }

    #[track_caller]
    fn assert_open(&mut self) {
        self.server.send_chunk("data: 2\n\n");
        self.client.assert_receives("data: 2\n\n");
    }

    #[track_caller]
    fn assert_broken_off(mut self) {
        assert!(self.client.read_rest().is_err());
        self.server.wait_until_closed();
    }
}

#[test]
fn a_stored_key_loses_its_streams_however_it_loses_its_right() {
    let backend = RawBackend::new();
    let gateway = Gateway::start(route("api", &backend, STORED_KEYS));
    let open = |name: &str| {
        let key = key(&gateway, &format!("create {name}"));
        Stream::open(gateway.get("/api").header("ApiKey", key), &backend)
    };
    let mut other = open("other");

    for change in ["revoke a", "disable b", "delete c", "update d --services stock"] {
        let stream = open(change.split(' ').nth(1).unwrap());
        key(&gateway, change);
        stream.assert_broken_off();
        other.assert_open();
    }
    assert_eq!(gateway.log.wait_for("request failed")["error"], "revoked");
}

#[test]
fn a_key_that_leaves_the_file_loses_its_stream_and_the_others_keep_theirs() {
    let backend = RawBackend::new();
    let config = |names: &[&str]| {
        let keys =
            names.iter().map(|it| format!("{{ name = '{it}', key = 'key-of-{it}-0123456789' }}"));
        let keys = Vec::from_iter(keys).join(", ");
        let tell = r#"{ use = "request-headers", set = { X-A = "{attribute:consumer.recheck}" } }"#;
        route("api", &backend, &format!("{{ use = 'api-key', keys = [{keys}] }}, {tell}"))
    };
    let gateway = Gateway::start(config(&["a", "b"]));
    let call = |name| gateway.get("/api").header("ApiKey", format!("key-of-{name}-0123456789"));
    let [leaving, mut staying] = ["a", "b"].map(|name| Stream::open(call(name), &backend));

    gateway.reconfigure(config(&["b", "c"]));

    leaving.assert_broken_off();
    staying.assert_open();
    let _client = call("b").open();
    assert!(!backend.accept().read_head().mentions("key-of"), "another filter could read the key");
}

#[test]
fn a_listed_keys_stream_goes_by_the_latest_version_of_its_route() {
    let backend = RawBackend::new();
    let entry = |name, lines| {
        format!(
            "{{ use = 'api-key', keys = {{ name = '{name}', key = 'key-of-{name}-0123456789', services = 'api' }}, {lines} }}"
        )
    };
    let original = route("api", &backend, &entry("a", ""));
    let gateway = Gateway::start(&original);
    let open =
        |path| Stream::open(gateway.get(path).header("ApiKey", "key-of-a-0123456789"), &backend);

    for changed in [
        route("renamed", &backend, &entry("b", "")),
        route("api", &backend, &entry("a", "")) + "service = 'b'",
    ] {
        let stream = open("/api");
        gateway.reconfigure(changed);
        stream.assert_broken_off();
        gateway.reconfigure(&original);
    }

    let mut stream = open("/api");
    let for_admins = entry("b", "when = { path = '/api/admin/**' }");
    gateway.reconfigure(route("api", &backend, &format!("{for_admins}, {}", entry("a", ""))));
    let refusals = gateway.log.lines("API key refused").len();
    gateway.log.wait_for_count("API key refused", refusals + 2);
    stream.assert_open();
}

#[test]
fn a_keys_recheck_is_no_part_of_a_candidates_trial() {
    let (backend, key) = (RawBackend::new(), "key-of-a-0123456789");
    let component = std::fs::read(repository("host/bundled/api-key.wasm")).unwrap();
    let lines = "allow.identity = true\ncandidate = { path = 'next.wasm', share = 100 }";
    let filter = format!("{{ use = 'keys', keys = {{ name = 'a', key = '{key}' }} }}");
    let gateway = (Gateway::builder().plugin("keys", &component, lines))
        .file("next.wasm", &component)
        .start(ADMIN.to_owned() + &route("api", &backend, &filter));
    let admin = Admin::of(&gateway);
    let calls_of = |version: &str| {
        admin.get("/api/v1/plugins").json()["plugins"][0][version]["calls"].as_u64().unwrap()
    };

    let mut stream = Stream::open(gateway.get("/api").header("ApiKey", key), &backend);

    eventually("the current version has rechecked the key twice", || calls_of("current") >= 2);
    assert_eq!(calls_of("candidate"), 1);
    stream.assert_open();
}

#[test]
fn a_long_poll_of_a_revoked_key_does_not_get_its_answer() {
    let backend = RawBackend::new();
    let gateway = Gateway::start(route("api", &backend, STORED_KEYS));
    let call = gateway.get("/api").header("ApiKey", key(&gateway, "create a"));
    let (mut client, mut server) = (call.open(), backend.accept_request());
    let stream = Stream::open(call, &backend);
    key(&gateway, "revoke a");
    stream.assert_broken_off();

    server.send(RawBackend::OK);

    client.read_message().assert_problem(403);
}

#[test]
fn a_revoked_keys_upload_is_broken_off() {
    let backend = RawBackend::new();
    let gateway = Gateway::start(route("api", &backend, STORED_KEYS));
    let mut client =
        gateway.post("/api").header("ApiKey", key(&gateway, "create a")).chunked().open();
    client.send_chunk("first");
    let mut server = backend.accept_request();
    server.assert_receives("first");

    key(&gateway, "revoke a");

    assert!(server.read_rest().is_err());
    client.read_message().assert_problem(403);
}

#[test]
fn a_revoked_keys_websocket_gets_a_close_frame_between_two_messages() {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let gateway = Gateway::start(route(
        "api",
        format!("ws://{}", listener.local_addr().unwrap()),
        STORED_KEYS,
    ));
    // It sends without a pause, in messages that are longer than the gateway's buffer.
    let server = std::thread::spawn(move || {
        let stream = listener.accept().unwrap().0;
        let mut sending = tungstenite::accept(stream.try_clone().unwrap()).unwrap();
        std::thread::spawn(move || while sending.send(Frame::binary(vec![7; 50_001])).is_ok() {});
        let mut close_frame = [0; 8];
        std::io::Read::read_exact(&mut &stream, &mut close_frame).unwrap();
        close_frame
    });
    let mut request = "ws://app.test/api".into_client_request().unwrap();
    request.headers_mut().insert("apikey", key(&gateway, "create a").parse().unwrap());
    let stream = TcpStream::connect(gateway.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut socket: WebSocket<TcpStream> = tungstenite::client(request, stream).unwrap().0;
    let client = std::thread::spawn(move || {
        loop {
            match socket.read().unwrap() {
                Frame::Close(frame) => return frame.unwrap().code,
                message => assert!(message == Frame::binary(vec![7; 50_001])),
            }
        }
    });

    key(&gateway, "revoke a");

    assert_eq!(client.join().unwrap(), CloseCode::Policy);
    let close = server.join().unwrap();
    let status = u16::from_be_bytes([close[6] ^ close[2], close[7] ^ close[3]]);
    assert_eq!((&close[..2], close.len(), status), (&[0x88, 0x82][..], 8, 1008));
}

fn start_with_issuer(issuer: &Issuer, backend: &RawBackend) -> Gateway {
    let jwt = |settings| format!(r#"{{ use = "keycloak-jwt", issuer = "shop", {settings} }}"#);
    Gateway::start(format!(
        r#"
        [issuers.shop]
        url = "{issuer}"
        audience = "*"
        client-id = "gateway"
        client-secret = "the-gateways-secret"
        introspection-cache = "100ms"
        {logouts}{api}{asking}{strict}end-streams-at-expiry = true
        "#,
        logouts = route("logouts", backend, r#"{ use = "backchannel-logout", issuer = "shop" }"#),
        api = route("api", backend, &jwt("")),
        asking = route("asking", backend, &jwt("introspect = true")),
        strict = route("strict", backend, &jwt("")),
    ))
}

fn log_out(gateway: &Gateway, issuer: &Issuer, sid: &str) {
    let logout = issuer.token(json!({
        "aud": "gateway", "iat": now(), "jti": "j", "sid": sid, "events": { LOGOUT_EVENT: {} }
    }));
    let call = gateway.post("/logouts").header("Content-Type", "application/x-www-form-urlencoded");
    call.body(format!("logout_token={logout}")).send().assert_status(200);
}

#[test]
fn a_logout_ends_that_logins_streams() {
    let (issuer, backend) = (Issuer::http(), RawBackend::new());
    let gateway = start_with_issuer(&issuer, &backend);
    let [ended, mut other] = ["s1", "s2"].map(|sid| {
        Stream::open(gateway.get("/api").bearer(&issuer.token(json!({ "sid": sid }))), &backend)
    });

    log_out(&gateway, &issuer, "s1");

    ended.assert_broken_off();
    other.assert_open();
}

#[test]
fn another_clients_logout_spares_a_stream_whose_token_the_issuer_calls_active() {
    let (issuer, backend) = (Issuer::http(), RawBackend::new());
    let gateway = start_with_issuer(&issuer, &backend);
    let [ended, mut spared] = ["gateway", "app"].map(|client| {
        let token = issuer.token(json!({ "sid": "s1", "azp": client, "iat": now() - 9 }));
        issuer.say_of(&token, json!({ "active": true }));
        Stream::open(gateway.get("/api").bearer(&token), &backend)
    });

    log_out(&gateway, &issuer, "s1");

    ended.assert_broken_off();
    eventually("the issuer is asked", || !issuer.introspections().is_empty());
    spared.assert_open();
}

#[test]
fn a_token_that_the_issuer_stops_calling_active_loses_its_stream() {
    let (issuer, backend) = (Issuer::http(), RawBackend::new());
    let gateway = start_with_issuer(&issuer, &backend);
    let token = issuer.token(json!({}));
    issuer.say_of(&token, json!({ "active": true }));
    let stream = Stream::open(gateway.get("/asking").bearer(&token), &backend);

    issuer.say_of(&token, json!({ "active": false }));

    stream.assert_broken_off();
}

#[test]
fn a_tokens_expiry_ends_a_stream_only_where_the_route_asks() {
    let (issuer, backend) = (Issuer::http(), RawBackend::new());
    let gateway = start_with_issuer(&issuer, &backend);
    // Both expire within the leeway, the lasting stream's well before the other.
    let open = |path, exp| {
        Stream::open(gateway.get(path).bearer(&issuer.token(json!({ "exp": exp }))), &backend)
    };
    let mut lasting = open("/api", now() + 2);
    let strict = open("/strict", now() + 4);

    strict.assert_broken_off();
    lasting.assert_open();
}
