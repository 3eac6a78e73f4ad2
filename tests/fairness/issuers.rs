//! An issuer's key set and its introspections.

use serde_json::json;

use super::{HEAVY, LIGHT};
use crate::support::*;

fn start(issuer: &str, plugin: &str) -> Gateway {
    Gateway::builder().workers(1).start(format!(
        r#"
        [plugins.keycloak-jwt]
        limits.cpu = "30s"
        {plugin}
        [issuers.shop]
        audience = "*"
        {issuer}
        [[routes]]
        id = "guarded"
        match = {{ path = "/" }}
        respond = {{ status = 200 }}
        filters = [{{ use = "keycloak-jwt", issuer = "shop" }}]
        "#
    ))
}

fn answer_json(call: &mut Wire, body: &serde_json::Value) {
    let (body, head) = (body.to_string(), "HTTP/1.1 200 OK\r\nConnection: close");
    call.send(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
}

#[test]
fn a_cached_token_passes_while_unknown_keys_wait_for_an_issuer_that_hangs() {
    let (issuer, key) = (RawBackend::new(), SigningKey::number(0));
    let gateway =
        start(&format!("url = 'me'\njwks-url = '{issuer}/certs'"), "limits.instances = 4");
    answer_json(&mut issuer.accept_request(), &json!({ "keys": [key.jwk()] }));
    let claims = claims(json!({ "iss": "me" }));
    let good = gateway.get("/").bearer(&key.sign(&claims));
    good.send().assert_status(200);

    let unknown = |number| key.sign_as(&format!("unknown-{number}"), &claims);
    let _flood =
        Vec::from_iter((0..30).map(|it| gateway.get("/").by(HEAVY).bearer(&unknown(it)).open()));
    let _hanging = issuer.accept_request();

    good.clone().by(LIGHT).send().assert_status(200);
    good.clone().by(HEAVY).send().assert_status(200);
    gateway.log.wait_for_text("limits.instances");
    good.clone().by(LIGHT).send().assert_status(200);
    good.by(HEAVY).send().assert_status(200);
}

#[test]
fn made_up_key_ids_do_not_keep_another_client_from_a_new_key() {
    let (issuer, old, new) = (Issuer::http(), SigningKey::number(0), SigningKey::number(1));
    let gateway = start(&format!("url = '{issuer}'"), "");
    let claims = issuer.claims(json!({}));
    gateway.get("/").by(HEAVY).bearer(&old.sign_as("made-up", &claims)).send().assert_status(401);

    issuer.publish(&[old.jwk(), new.jwk()]);

    gateway.get("/").by(LIGHT).bearer(&new.sign(&claims)).send().assert_status(200);
}

#[test]
fn an_introspection_takes_the_turn_of_the_client_that_has_most() {
    let issuer = RawBackend::new();
    let client = "client-id = 'gateway'\nclient-secret = 'secret'";
    let gateway = start(&format!("introspection-url = '{issuer}/introspect'\n{client}"), "");
    let made_up = |number| gateway.get("/").by(HEAVY).bearer(&format!("made-up-{number}")).open();
    let _flood = Vec::from_iter((0..64).map(made_up));
    let _hanging = Vec::from_iter((0..64).map(|_| issuer.accept_request()));

    let mut light = gateway.get("/").by(LIGHT).bearer("good").open();
    answer_json(&mut issuer.accept_request(), &claims(json!({ "active": true })));

    light.read_message().assert_status(200);
    gateway.log.wait_for_text("too many introspections");
}
