use std::time::{Duration, Instant};

use rcgen::PublicKeyData;
use tokio::task::JoinSet;

use super::*;
use crate::client::test_server::{TestResponse, TestServer};
use crate::runtime::carryover::Inherit;

const DISCOVERY: &str = "/.well-known/openid-configuration";
const UNKNOWN_KEY: Rejection = Rejection::Token("the token is not signed by a key of this issuer");

fn publish(server: &TestServer, keys: &[Value]) {
    server.answer("/keys", TestResponse::Body(json!({ "keys": keys }).to_string()));
}

fn announce(server: &TestServer, issuer: &str, jwks_base: &str) {
    let document = json!({ "issuer": issuer, "jwks_uri": format!("{jwks_base}/keys") });
    server.answer(DISCOVERY, TestResponse::Body(document.to_string()));
}

/// An issuer named "me", whose keys are on this server.
fn fetching_from(server: &TestServer) -> Arc<Issuer> {
    issuer(&format!("url = 'me'\njwks-url = '{}/keys'", server.base))
}

fn key_and_token(id: Option<&str>) -> (Value, String) {
    let signer = Signer::new(Algorithm::ES256, id);
    (signer.jwk(), signer.token(&payload("me")))
}

async fn why_unavailable(issuer: &Issuer) -> String {
    let claims = payload(issuer.settings().url.as_ref().unwrap());
    match issuer.verify(&Signer::new(Algorithm::ES256, None).token(&claims), None).await {
        Err(Rejection::Unavailable(why)) => why,
        other => panic!("expected no keys, got {other:?}"),
    }
}

#[tokio::test]
async fn the_first_request_waits_for_keys_of_every_kind_discovered_over_https() {
    let (server, ca) = TestServer::https().await;
    let url = format!("{}/", server.base);
    let signers = Signer::every_kind();
    let p521 = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P521_SHA512).unwrap();
    let (x, y) = p521.der_bytes()[1..].split_at(66);
    let [x, y] = [x, y].map(|coordinate| URL_SAFE_NO_PAD.encode(coordinate));
    let mut keys = vec![json!({ "kty": "EC", "crv": "P-521", "x": x, "y": y })];
    keys.extend(signers.iter().map(Signer::jwk));
    publish(&server, &keys);
    announce(&server, &url, &server.base);

    let issuer = issuer(&format!("url = '{url}'\nca = '{}'", ca.path().display()));
    for signer in signers {
        assert_eq!(subject(&issuer, &signer.token(&payload(&url))).await.unwrap(), "u1");
    }
    assert!(issuer.verify(&es512_token(&p521, &payload(&url)), None).await.is_ok());
    assert_eq!(server.requests("/keys"), 1);
}

#[tokio::test]
async fn discovery_refuses_another_issuer_and_keys_without_tls() {
    let (server, ca) = TestServer::https().await;
    let table = format!("url = '{}'\nca = '{}'", server.base, ca.path().display());
    announce(&server, "https://other.test", &server.base);
    assert!(why_unavailable(&issuer(&table)).await.contains("another issuer"));
    announce(&server, &server.base, &server.base.replace("https", "http"));
    assert!(why_unavailable(&issuer(&table)).await.contains("jwks_uri is http"));
    assert_eq!(server.requests("/keys"), 0);
}

#[tokio::test]
async fn a_key_is_used_only_for_what_it_was_published_for() {
    let server = TestServer::http().await;
    let rsa = |algorithm, id| Signer::new(algorithm, Some(id));
    let altered = |id, member: &str, value: Value| {
        let mut jwk = rsa(Algorithm::RS256, id).jwk();
        jwk[member] = value;
        jwk
    };
    let secret = json!({ "kty": "oct", "k": URL_SAFE_NO_PAD.encode([7; 32]) });
    let keys = [
        altered("enc", "use", json!("enc")),
        altered("oaep", "alg", json!("RSA-OAEP")),
        altered("wrap", "key_ops", json!(["wrapKey"])),
        altered("strange", "kty", json!("AKP")),
        json!(5),
        secret,
        altered("any", "alg", Value::Null),
        rsa(Algorithm::RS256, "rs256").jwk(),
    ];
    publish(&server, &keys);
    let issuer = fetching_from(&server);
    let verify =
        async |algorithm, id| subject(&issuer, &rsa(algorithm, id).token(&payload("me"))).await;

    assert!(verify(Algorithm::RS256, "rs256").await.is_ok());
    assert!(verify(Algorithm::PS512, "any").await.is_ok());
    assert_eq!(verify(Algorithm::PS512, "rs256").await, Err(BAD_SIGNATURE));
    for id in ["enc", "oaep", "wrap", "strange"] {
        assert_eq!(verify(Algorithm::RS256, id).await, Err(UNKNOWN_KEY), "{id}");
    }
    let key = EncodingKey::from_secret(&[7; 32]).unwrap();
    let token = jsonwebtoken::encode(&Header::default(), &payload("me"), &key).unwrap();
    assert!(matches!(issuer.verify(&token, None).await, Err(Rejection::Token(_))));
}

#[tokio::test]
async fn a_rotation_just_after_the_start_costs_one_fetch_for_all_requests() {
    for (old_id, new_id) in [(Some("old"), Some("new")), (None, None)] {
        let server = TestServer::http().await;
        let ((old_key, old), (new_key, new)) = (key_and_token(old_id), key_and_token(new_id));
        publish(&server, &[old_key]);
        let issuer = fetching_from(&server);
        assert!(issuer.verify(&old, None).await.is_ok());

        publish(&server, &[new_key]);
        let mut requests = JoinSet::new();
        for (issuer, token) in std::iter::repeat_n((issuer.clone(), new), 20) {
            requests.spawn(async move { issuer.verify(&token, None).await.is_ok() });
        }
        assert_eq!(requests.join_all().await, [true; 20]);
        assert_eq!(subject(&issuer, &old).await, Err(UNKNOWN_KEY), "though it was cached");
        assert_eq!(server.requests("/keys"), 2);
    }
}

#[tokio::test]
async fn fetching_starts_once_and_ends_with_the_issuer() {
    let server = TestServer::http().await;
    let runtime = tokio::runtime::Handle::current();
    let tasks = || runtime.metrics().num_alive_tasks();
    let idle = tasks();
    let config = settings(&format!("url = '{}'", server.base));
    let issuer = load(&config).unwrap();
    assert_eq!(tasks(), idle);
    issuer.start(&runtime);
    issuer.start(&runtime);
    assert_eq!(tasks(), idle + 2, "one for keys, one for revocations");
    why_unavailable(&issuer).await;
    drop(issuer);
    let deadline = Instant::now() + Duration::from_secs(30);
    while tasks() != idle {
        assert!(Instant::now() < deadline, "the tasks go on");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

#[tokio::test]
async fn an_issuer_is_not_the_same_once_its_ca_file_changed() {
    let ((server, ca), (_, next_ca)) = (TestServer::https().await, TestServer::https().await);
    let config = settings(&format!("url = '{}'\nca = '{}'", server.base, ca.path().display()));
    let first = load(&config).unwrap();
    let reload = || Issuer::new(&config, &first.revocations, false).unwrap().inherit(&first);
    assert!(Arc::ptr_eq(&first, &reload()));
    std::fs::copy(&next_ca, &ca).unwrap();
    assert!(!Arc::ptr_eq(&first, &reload()));
}
