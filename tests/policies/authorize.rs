use serde_json::json;

use super::{ISSUER, JWT, KEYS, refusal, token};
use crate::support::{Backend, Gateway, assert_contains, route};

fn rule(text: &str) -> String {
    super::compile_large_plugins();
    format!("{{ use = \"authorize\", rule = '''{text}''' }}")
}

#[test]
fn a_rule_goes_by_claims_roles_and_path_parameters_and_an_error_denies() {
    let backend = Backend::echo();
    let rule = rule(r#"claims.tenant == params.id || "ADMIN" in roles"#);
    let gateway = Gateway::start(format!(
        "{ISSUER}[[routes]]\nid = 't'\nmatch = {{ path = '/t/{{id}}' }}\nupstream = '{backend}'\n\
         filters = [{{ use = 'logging' }}, {JWT}, {rule}]"
    ));
    let status = |path, claims| gateway.get(path).bearer(&token(claims)).send().status();
    assert_eq!(status("/t/acme", json!({ "tenant": "acme" })), 200);
    assert_eq!(status("/t/a%20b", json!({ "tenant": "a b" })), 200);
    assert_eq!(status("/t/acme", json!({ "realm_access": { "roles": ["ROLE_ADMIN"] } })), 200);
    assert_eq!(status("/t/other", json!({ "tenant": "acme" })), 403);
    assert_eq!(status("/t/acme", json!({ "tenant": ["acme"] })), 403);
    assert_eq!(status("/t/acme", json!({})), 403);
    gateway.log.wait_for_text("the rule reads `tenant`, which the request lacks");
    assert_eq!(backend.count(), 3);
}

#[test]
fn a_rule_goes_by_the_consumer_every_line_of_a_header_and_the_address() {
    let backend = Backend::echo();
    let rule = rule(
        r#"consumer == "ada" && headers["x-env"] == "test" && cidr("127.0.0.0/30").containsIP(address)"#,
    );
    let gateway = Gateway::start(route("a", &backend, &format!("{KEYS}, {rule}")));
    let call = |key| gateway.get("/a").header("apikey", key).header("X-Env", "test");
    call("the-key-of-ada-000").send().assert_status(200);
    call("the-key-of-bob-000").send().assert_status(403);
    call("the-key-of-ada-000").header("x-env", "live").send().assert_status(403);
    call("the-key-of-ada-000").by([127, 0, 0, 9].into()).send().assert_status(403);
}

#[test]
fn a_mistaken_rule_and_one_before_its_guard_are_refused_at_load() {
    let said =
        |filters: String| refusal(ISSUER.to_owned() + &route("a", "http://127.0.0.1:1", &filters));
    assert_contains(said(rule("claim.tenant == 1")), "there is no `claim`");
    assert_contains(
        said(format!("{}, {JWT}", rule(r#"!("BANNED" in roles)"#))),
        "the caller is not known yet",
    );
}
