//! What `gatewright check` says of `[discovery]` and `discover`.

use super::discovering;
use crate::support::{Gateway, RawBackend, assert_contains};

#[track_caller]
fn assert_refused(config: &str, message: &str) {
    let outcome = Gateway::builder().write(config).run(&["check"]).assert_code(1);
    assert_contains(&outcome.stderr, "gateway.toml:");
    assert_contains(&outcome.stderr, message);
    assert!(!outcome.stderr.contains("hunter"), "{}", outcome.stderr);
}

#[test]
fn a_discover_that_cannot_work_is_refused() {
    for (discover, message) in [
        ("", "exactly one of eureka"),
        ("dns = 'a', srv = 'a'", "exactly one of eureka"),
        ("eureka = 'a'", "add [discovery.eureka]"),
        ("consul = 'a/../b'", "expected a name"),
        ("consol = 'a'", "consul"),
        ("srv = 'a', port = 80", "port does not go with srv"),
        ("dns = 'a', port = 'http'", "port must be a number"),
        ("kubernetes = 'a', port = 70000", "from 1 to 65535"),
    ] {
        assert_refused(&discovering(discover), message);
    }
}

#[test]
fn a_registry_that_cannot_work_is_refused() {
    let eureka = "[discovery.eureka]\nurls = 'http://127.0.0.1:1'\n";
    for (table, message) in [
        ("[discovery.eureka]\nurls = []", "urls is empty"),
        ("[discovery.eureka]\nurls = 'localhost:8761'", "starts with http://"),
        ("[discovery.eureka]\nurls = 'http://ada:12/hunter@host'", "%2F"),
        (&format!("{eureka}password = 'hunter'"), "needs username"),
        (&format!("{eureka}ca = 'none.pem'"), "cannot read"),
        (&format!("{eureka}routes = true"), "routes = { include = ["),
        (&format!("{eureka}routes = {{ include = '*', before = 'none' }}"), "names no route"),
        (&format!("{eureka}routes = {{ lowercase = true }}"), "lower-case"),
        (
            &format!("{eureka}register = {{ name = 'a', host = 'b:80' }}"),
            "without a scheme or a port",
        ),
        ("[discovery.consul]\ntoken = \"hunter\\n2\"", "line break"),
        ("[discovery.dns]\nservers = 'ns.example'", "expected an IP address"),
    ] {
        assert_refused(&format!("{table}\n{}", discovering("dns = 'a'")), message);
    }
}

#[test]
fn check_contacts_no_registry() {
    let registry = RawBackend::new();
    let table = format!(
        "[discovery.eureka]\nurls = '{registry}'\nroutes.include = '*'\nregister.name = 'a'\n"
    );
    Gateway::builder().write(table + &discovering("eureka = 'b'")).run(&["check"]).assert_code(0);
    assert!(registry.try_accept().is_none());
}
