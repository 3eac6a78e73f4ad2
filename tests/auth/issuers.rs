//! Where the keys for tokens come from, and which tokens they make good.

use serde_json::{Value, json};

use crate::support::*;

const SECRET: &str = "a-shared-secret-of-more-than-32-bytes";

/// `/` answers 200 to a good token of the issuer that these lines describe. Any audience
/// will do, unless they name one.
fn config(issuer: &str) -> String {
    let audience = if issuer.contains("audience") { "" } else { "audience = '*'" };
    format!(
        r#"
        [issuers.shop]
        {issuer}
        {audience}
        [[routes]]
        id = "guarded"
        match = {{ path = "/" }}
        respond = {{ status = 200 }}
        filters = [{{ use = "keycloak-jwt", issuer = "shop" }}]
        "#
    )
}

fn trusting(issuer: &Issuer, lines: &str) -> Gateway {
    Gateway::start(config(&format!("url = \"{issuer}\"\n{lines}")))
}

fn status(gateway: &Gateway, token: &str) -> u16 {
    gateway.get("/").bearer(token).send().status()
}

/// The token passes, and one like it from another key does not.
#[track_caller]
fn assert_knows_key_0(gateway: &Gateway, claims: &Value) {
    assert_eq!(status(gateway, &SigningKey::number(0).sign(claims)), 200);
    assert_eq!(status(gateway, &SigningKey::number(1).sign_as("key-0", claims)), 401);
}

#[test]
fn keys_are_found_by_discovery() {
    let issuer = Issuer::http();

    assert_knows_key_0(&trusting(&issuer, ""), &issuer.claims(json!({})));
}

#[test]
fn keys_are_fetched_from_a_jwks_url_apart_from_the_issuers_name() {
    let (issuer, public) = (Issuer::http(), Port::reserve());
    let lines = format!("url = \"{public}\"\njwks-url = \"{}\"", issuer.jwks_url());
    let gateway = Gateway::start(config(&lines));

    assert_knows_key_0(&gateway, &claims(json!({ "iss": public.to_string() })));
    assert_eq!(status(&gateway, &issuer.token(json!({}))), 401);
}

#[test]
fn keys_are_fetched_over_https_from_a_server_that_the_ca_vouches_for() {
    let issuer = Issuer::https();

    for source in [String::new(), format!("jwks-url = \"{}\"", issuer.jwks_url())] {
        let lines = format!("url = \"{issuer}\"\nca = \"ca.pem\"\n{source}");
        let gateway = Gateway::builder().file("ca.pem", issuer.ca_pem()).start(config(&lines));
        assert_knows_key_0(&gateway, &issuer.claims(json!({})));
    }
}

#[test]
fn keys_are_not_taken_from_a_server_with_an_untrusted_certificate() {
    let issuer = Issuer::https();
    let builder = Gateway::builder().file("ca.pem", Authority::new().pem());
    let gateway = builder.start(config(&format!("url = \"{issuer}\"\nca = \"ca.pem\"")));

    assert_eq!(status(&gateway, &issuer.token(json!({}))), 503);

    gateway.log.wait_for_text("certificate");
}

#[test]
fn a_public_key_may_be_a_file_or_text() {
    let pem = SigningKey::number(0).public_pem();

    for value in ["key.pem", &pem] {
        let builder = Gateway::builder().file("key.pem", &pem);
        let gateway = builder.start(config(&format!("public-key = '''{value}'''")));
        assert_knows_key_0(&gateway, &claims(json!({})));
    }
}

#[test]
fn a_secret_verifies_each_hmac() {
    let gateway = Gateway::builder().env("SECRET", SECRET).start(config(r#"secret = "${SECRET}""#));
    let claims = claims(json!({}));

    for algorithm in ["HS256", "HS384", "HS512"] {
        assert_eq!(status(&gateway, &hmac_token(algorithm, SECRET, &claims)), 200);
        assert_eq!(status(&gateway, &hmac_token(algorithm, &SECRET[1..], &claims)), 401);
    }
    assert_eq!(status(&gateway, &unsigned_token(&claims)), 401);
    assert_eq!(status(&gateway, &SigningKey::number(0).sign(&claims)), 401);
}

#[test]
fn the_key_decides_the_algorithm() {
    let pem = SigningKey::number(0).public_pem();
    let gateway =
        Gateway::builder().file("key.pem", &pem).start(config(r#"public-key = "key.pem""#));
    let claims = claims(json!({}));

    assert_eq!(status(&gateway, &hmac_token("HS256", &pem, &claims)), 401);
    assert_eq!(status(&gateway, &unsigned_token(&claims)), 401);
}

#[test]
fn time_issuer_audience_and_type_are_checked() {
    let issuer = Issuer::http();
    let gateway = trusting(&issuer, "audience = \"api\"\nleeway = \"5m\"");

    for (claims, expected) in [
        (json!({ "aud": "api" }), 200),
        (json!({ "aud": ["account", "api"] }), 200),
        (json!({ "aud": ["account"] }), 401),
        (json!({ "aud": "API" }), 401),
        (json!({ "aud": [] }), 401),
        (json!({}), 401),
        (json!({ "aud": "api", "exp": null }), 401),
        (json!({ "aud": "api", "exp": now() - 60 }), 200),
        (json!({ "aud": "api", "exp": now() - 600 }), 401),
        (json!({ "aud": "api", "nbf": now() + 600 }), 401),
        (json!({ "aud": "api", "iss": format!("{issuer}/") }), 401),
        (json!({ "aud": "api", "iss": null }), 401),
        (json!({ "aud": "api", "iss": [issuer.to_string()] }), 401),
        (json!({ "aud": "api", "typ": "ID" }), 401),
        (json!({ "aud": "api", "pad": "x".repeat(12_000) }), 200),
    ] {
        assert_eq!(status(&gateway, &issuer.token(claims.clone())), expected, "{claims}");
    }
}

#[test]
fn a_cached_tokens_signature_does_not_vouch_for_other_claims() {
    let issuer = Issuer::http();
    let gateway = trusting(&issuer, "");
    let (alice, admin) = (issuer.token(json!({})), issuer.token(json!({ "sub": "admin" })));
    assert_eq!(status(&gateway, &alice), 200);

    let (admin_text, alice_signature) =
        (admin.rsplit_once('.').unwrap().0, alice.rsplit_once('.').unwrap().1);

    assert_eq!(status(&gateway, &format!("{admin_text}.{alice_signature}")), 401);
    assert_eq!(status(&gateway, &format!("{admin_text}.")), 401);
}

#[test]
fn a_cached_token_still_expires() {
    let gateway = Gateway::start(config(&format!("secret = \"{SECRET}\"\nleeway = \"0s\"")));
    let mut token = String::new();
    // On a busy machine so short a life may be over before the first request.
    eventually("a fresh token passes", || {
        token = hmac_token("HS256", SECRET, &claims(json!({ "exp": now() + 1 })));
        status(&gateway, &token) == 200
    });

    eventually("it has expired", || status(&gateway, &token) == 401);
}

#[test]
fn a_new_key_is_fetched_at_once_but_unknown_keys_cause_no_flood() {
    let issuer = Issuer::http();
    let gateway = trusting(&issuer, "");
    let claims = issuer.claims(json!({}));
    let rotated = SigningKey::number(1).sign(&claims);
    let unknown = |number| SigningKey::number(2).sign_as(&format!("unknown-{number}"), &claims);
    let unknown: Vec<String> = (0..20).map(unknown).collect();
    assert_eq!(status(&gateway, &issuer.token(json!({}))), 200);
    let foreign = issuer.claims(json!({ "iss": "https://elsewhere.test" }));
    assert_eq!(status(&gateway, &SigningKey::number(2).sign(&foreign)), 401);
    assert_eq!(issuer.fetches(), 1);

    issuer.publish(&[SigningKey::number(1).jwk(), SigningKey::number(0).jwk()]);
    let rotation = std::time::Instant::now();
    assert_eq!(status(&gateway, &rotated), 200);
    for token in &unknown {
        assert_eq!(status(&gateway, token), 401);
    }

    let allowed = 2 + rotation.elapsed().as_secs() / 5;
    assert!(issuer.fetches() as u64 <= allowed, "{} fetches", issuer.fetches());
}

#[test]
fn a_withdrawn_key_takes_its_cached_tokens_with_it() {
    let issuer = Issuer::http();
    let gateway = trusting(&issuer, r#"refresh = "100ms""#);
    let token = issuer.token(json!({}));
    assert_eq!(status(&gateway, &token), 200);

    issuer.publish(&[SigningKey::number(1).jwk()]);

    eventually("the token is refused", || status(&gateway, &token) == 401);
    let of_key_1 = SigningKey::number(1).sign(&issuer.claims(json!({})));
    assert_eq!(status(&gateway, &of_key_1), 200);

    issuer.publish(&[]);

    eventually("the last key is gone too", || status(&gateway, &of_key_1) == 503);
}

#[test]
fn the_last_good_keys_serve_on_when_the_issuer_stops_and_through_a_reload() {
    let mut issuer = Issuer::http();
    let config = config(&format!("url = \"{issuer}\"\nrefresh = \"100ms\""));
    let gateway = Gateway::start(&config);
    assert_eq!(status(&gateway, &issuer.token(json!({}))), 200);

    issuer.stop();
    gateway.log.wait_for_text("refused");

    assert_eq!(status(&gateway, &issuer.token(json!({ "sub": "uncached" }))), 200);
    gateway.reconfigure(config + &route("added", Port::reserve(), ""));
    assert_eq!(status(&gateway, &issuer.token(json!({ "sub": "after the reload" }))), 200);
}

#[test]
fn an_issuer_that_is_down_at_start_gives_503_until_it_comes_up() {
    let mut issuer = Issuer::http();
    issuer.stop();
    let gateway = trusting(&issuer, "");
    let token = issuer.token(json!({}));
    gateway.get("/").bearer(&token).send().assert_problem(503);

    issuer.start();

    eventually("the token passes", || status(&gateway, &token) == 200);
}

#[test]
fn an_encryption_key_in_the_set_is_skipped() {
    let issuer = Issuer::http();
    let mut encrypting = SigningKey::number(1).jwk();
    encrypting["use"] = "enc".into();
    encrypting["alg"] = "RSA-OAEP".into();
    issuer.publish(&[encrypting, SigningKey::number(0).jwk()]);
    let gateway = trusting(&issuer, "");
    let claims = issuer.claims(json!({}));

    assert_knows_key_0(&gateway, &claims);
    assert_eq!(status(&gateway, &SigningKey::number(1).sign(&claims)), 401);
}

#[test]
fn a_huge_key_set_is_refused_at_its_limit() {
    let issuer = Issuer::http();
    issuer.publish(&vec![SigningKey::number(0).jwk(); 3000]);
    let gateway = trusting(&issuer, "");

    assert_eq!(status(&gateway, &issuer.token(json!({}))), 503);

    gateway.log.wait_for_text("larger than 1048576 bytes");
}
