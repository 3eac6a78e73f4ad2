use gatewright_sdk::testing::{Host, Request, Value, json};

use crate::ClientCert;

const FINGERPRINT: &str = "ababababababababababababababababababababababababababababababab01";

/// The consumer of a certificate with this subject, or the status of its refusal.
fn consumer(settings: Value, subject: &str) -> Result<String, u16> {
    let request = Request::get("/")
        .with_property("tls.client.subject", subject)
        .with_property(
            "tls.client.alt-names",
            r"DNS:Shop.example,URI:spiffe://a/b\,DNS:bank.example",
        )
        .with_property("tls.client.fingerprint", FINGERPRINT);
    let outcome =
        Host::new().allow_identity().configure::<ClientCert>(settings).unwrap().run(request);
    outcome.attribute("consumer").map(String::from).ok_or(outcome.status().as_u16())
}

#[test]
fn a_certificate_is_found_by_each_spelling_of_each_part() {
    let listing =
        |text: &str| consumer(json!({ "consumers": { "acme": text } }), r"O=Acme\, Inc.,CN=shop");
    let with_colons = format!("sha256 Fingerprint={}01", "AB:".repeat(31));
    for text in [
        r"CN=shop,O=Acme\, Inc.",
        r#"subject=CN = shop, O = "Acme, Inc.""#,
        r"o=Acme\2C Inc., cn=shop",
        "/CN=shop/O=Acme, Inc.",
        "DNS:shop.example",
        FINGERPRINT,
        &with_colons,
    ] {
        assert_eq!(listing(text), Ok("acme".into()), "{text}");
    }
    for text in ["CN=shop", r"CN=Shop,O=Acme\, Inc.", "DNS:bank.example", "URI:spiffe://a/b"] {
        assert_eq!(listing(text), Err(403), "{text}");
    }
    let listed = json!({ "consumers": { "acme": "CN=shop,O=Acme" } });
    assert_eq!(consumer(listed, r"CN=shop\,O=Acme"), Err(403));
}

#[test]
fn without_a_list_a_part_of_the_certificate_is_the_consumer() {
    let from = |part: Value, subject| consumer(json!({ "from": part }), subject);
    assert_eq!(from(Value::Null, "CN=shop,O=Acme"), Ok("CN=shop,O=Acme".into()));
    assert_eq!(from(json!("common-name"), "CN=shop,O=Acme"), Ok("shop".into()));
    assert_eq!(from(json!("alt-name"), ""), Ok("Shop.example".into()));
    assert_eq!(from(json!("fingerprint"), ""), Ok(FINGERPRINT.into()));
    assert_eq!(from(json!("common-name"), "CN=shop,CN=bank"), Err(403));
    assert_eq!(from(json!("subject"), ""), Err(403));
}

#[test]
fn no_certificate_gets_401_and_an_unclear_list_is_refused() {
    let load = |settings| Host::new().allow_identity().configure::<ClientCert>(settings);
    assert_eq!(load(json!({})).unwrap().run(Request::get("/")).status(), 401);
    let refusal = |list| load(json!({ "consumers": list })).unwrap_err().to_string();
    assert!(refusal(json!({ "a": "shop" })).starts_with("consumers.a: expected a subject"));
    assert!(refusal(json!({ "a": "CN=x,O=y", "b": "O=y,CN=x" })).contains("same certificate"));
}

#[test]
fn the_bundled_schema_describes_the_settings() {
    gatewright_sdk::settings::assert_schema::<crate::Settings>(
        "../../host/bundled/client-cert.schema.json",
    );
}
