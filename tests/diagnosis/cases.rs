//! `gatewright test`

use super::*;

const CASES: &str = r#"
keys = [{ name = "till", key = "key-of-the-till-0123456789", services = ["partners"] }]

[[cases]]
name = "orders need a token"
request.path = "/orders/1"
expect = { route = "orders", refused-by = "keycloak-jwt", forwarded = false, response = { status = 401 } }

[[cases]]
name = "and a role"
request = { path = "/orders/1", token = { issuer = "shop", claims = { sub = "ann" } } }
expect = { reason = "role", response = { status = 403 } }

[[cases]]
name = "with both they pass"
request = { path = "/orders/1", token = { issuer = "shop", claims = { sub = "ann", realm_access = { roles = ["USER"] } } } }
upstreams.orders = { status = 201, text = "stubbed" }
expect = { forwarded = { upstream = "orders", headers = { X-User-Id = "ann" } }, response = { status = 201, text = "stubbed" } }

[[cases]]
name = "a key has its rate"
earlier-requests = [{ path = "/partners", headers = { ApiKey = "key-of-the-till-0123456789" } }]
request = { path = "/partners", headers = { ApiKey = "key-of-the-till-0123456789" } }
expect = { refused-by = "rate-limit" }

[[cases]]
name = "and each case starts afresh"
request = { path = "/partners", headers = { ApiKey = "key-of-the-till-0123456789" } }
expect.forwarded = true
"#;
const GUARD: &str = r#"{ use = "keycloak-jwt", issuer = "shop", roles = "USER" }"#;

/// Every address in it is that of `production`, and none of its variables is set.
fn site(production: &RawBackend, guard: &str) -> Folder {
    let address = production.address();
    let folder = Gateway::builder().write(format!(
        r#"
        [admin]
        address = "{address}"
        token = "${{ADMIN_TOKEN}}"
        [log]
        access-file = "access.log"
        [redis]
        url = "redis://:${{REDIS_PASSWORD}}@{address}"
        [issuers.shop]
        url = "http://{address}/realms/shop"
        audience = "orders"
        [upstreams.orders]
        endpoints = ["http://{address}"]
        health-check = {{ interval = "10ms" }}
        {LOGGING}{}{}"#,
        route("orders", "orders", guard),
        route(
            "partners",
            production,
            r#"{ use = "api-key" }, { use = "rate-limit", rate = "1/h" }"#
        ),
    ));
    folder.write("gateway.test.toml", CASES);
    folder
}

#[test]
fn a_mirrors_copy_is_not_taken_for_the_forwarded_request() {
    let upstreams =
        "[upstreams.a]\nendpoints = 'http://a.test'\n[upstreams.b]\nendpoints = 'http://b.test'\n";
    let case =
        "[[cases]]\nname = 'a'\nrequest.path = '/api'\nexpect.forwarded = { upstream = 'a' }\n";
    let cases = String::from_iter(
        (0..10).map(|number| case.replace("name = 'a'", &format!("name = '{number}'"))),
    );
    let routes = route("api", "a", "{ use = 'mirror', upstream = 'b' }");

    Gateway::builder()
        .file("gateway.test.toml", cases)
        .write(format!("{upstreams}{routes}"))
        .run(&["test"])
        .assert_code(0);
}

#[test]
fn real_filters_run_and_nothing_is_contacted_or_stored() {
    let production = RawBackend::new();
    let folder = site(&production, GUARD);

    let report = folder.run(&["test"]).assert_code(0).stdout;

    assert_contains(report, "5 passed, 0 failed");
    assert!(production.try_accept().is_none());
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 2);
}

#[test]
fn a_lost_guard_fails_the_run() {
    let folder = site(&RawBackend::new(), "");

    let report = folder.run(&["test", "--json"]).assert_code(1).stdout;

    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!(
        (&report["failed"], &report["cases"][0]["passed"]),
        (&3.into(), &false.into()),
        "{report}"
    );
}

#[test]
fn a_mistake_in_the_cases_is_named() {
    let folder = site(&RawBackend::new(), GUARD);

    for (from, to, complaint) in [
        ("upstreams.orders", "upstreams.order", "did you mean \"orders\""),
        ("refused-by", "refused_by", "refused-by"),
        ("expect.forwarded = true", "", "expects nothing"),
    ] {
        folder.write("other.toml", CASES.replace(from, to));
        assert_contains(folder.run(&["test", "other.toml"]).assert_code(1).stderr, complaint);
    }
    assert_contains(folder.run(&["test", "absent.toml"]).assert_code(1).stderr, "absent.toml");
}
