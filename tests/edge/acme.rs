//! ACME without an authority. `cargo xtask interop acme` has the real one.

use serde_json::json;

use super::*;
use crate::admin::{ADMIN, Admin};
use crate::telemetry::metrics::Scrape;

fn acme(keys: &str) -> Builder {
    Gateway::builder().listener(&format!("{ANY_PORT}\ntls.acme = {{ {keys} }}"))
}

fn routes() -> String {
    format!(
        "{ADMIN}[[routes]]\nid = 'a'\nmatch = {{ path = '/**' }}\nrespond = {{ text = 'ok' }}\n"
    )
}

#[test]
fn a_stored_certificate_serves_while_the_authority_is_unreachable() {
    let (authority, nobody) = (Authority::new(), Port::reserve());
    let directory = format!("https://{}/directory", nobody.address());
    let (certificate, key) = authority.issue(&["old.test"]);
    // Of another directory, so that a new one is due.
    let stored = json!({
        "version": 1,
        "directory": "https://earlier.test/directory",
        "chain": certificate.pem(),
        "key": key.serialize_pem(),
    });
    let mut gateway = acme(&format!(
        "domains = ['Old.test', 'new.test'], directory = '{directory}', ca = 'ca.pem'"
    ))
    .file("ca.pem", authority.pem())
    .file("data/acme/old.test.json", stored.to_string())
    .start(routes());

    let failure =
        gateway.log.wait_for_match("certificate order failed", |it| it["domain"] == "old.test");

    assert_contains(failure["cause"].as_str().unwrap(), "cannot connect");
    let client = TlsClient { name: "old.test", ..TlsClient::trusting(&authority) };
    Call::new(client.connect(gateway.address()).unwrap().address, "GET", "/")
        .send()
        .assert_status(200);
    assert!(TlsClient { protocols: &["acme-tls/1"], ..client }.connect(gateway.address()).is_err());
    let admin = Admin::of(&gateway);
    assert_eq!(Scrape::of(&admin).value("acme_failing{domain='old.test'}"), 1.0);
    let status = admin.get("/api/v1/status");
    assert_eq!(status.json()["certificates"][0]["file"], "acme:old.test");
    assert_contains(status.text(), "no new certificate for old.test");
    gateway.stop();
    assert!(!gateway.log.text().contains("PRIVATE KEY"));
}

#[test]
fn mistakes_are_refused_and_check_contacts_nothing() {
    for (keys, part) in [
        ("domains = '*.shop.test'", "a wildcard needs a DNS challenge"),
        ("domains = 'https://shop.test'", "expected a host name"),
        ("domains = '../shop'", "expected a host name"),
        ("domains = []", "list 1 to 100 domains"),
        ("domains = 'a.test', email = 'ops'", "expected one address"),
        ("domains = 'a.test', directory = 'http://a.test'", "expected an https URL"),
        ("domains = 'a.test', challenge = 'http-01'", "needs a listener without tls"),
        ("domains = 'a.test', ca = 'missing.pem'", "cannot read"),
    ] {
        assert_refused(acme(keys), routes(), part);
    }
    let directory = RawBackend::new();
    let folder =
        acme(&format!("domains = 'a.test', directory = 'https://{}/'", directory.address()))
            .write(routes());
    folder.run(&["check"]).assert_code(0);
    assert!(directory.try_accept().is_none() && !folder.path("data").exists());
}
