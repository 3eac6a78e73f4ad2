use serde_json::{Value, json};

use crate::auth::tokens::Shop;
use crate::support::*;

impl Shop {
    fn send(&self, claims: Value) -> Message {
        self.gateway.get("/api").bearer(&self.issuer.token(claims)).send()
    }

    fn status_with_roles(&self, roles: &[&str]) -> u16 {
        self.send(json!({ "realm_access": { "roles": roles } })).status()
    }
}

#[test]
fn a_good_token_tells_the_backend_who_the_user_is() {
    let shop = Shop::with("");

    let claims = json!({ "email": "a@shop.test", "realm_access": { "roles": ["USER", "ADMIN"] } });
    shop.send(claims).assert_status(200);

    let request = shop.backend.last();
    let identity = ["x-user-id", "x-user-email", "x-user-roles"].map(|name| request.header(name));
    assert_eq!(identity, [Some("alice"), Some("a@shop.test"), Some("USER,ADMIN")]);
}

#[test]
fn a_claim_that_the_token_lacks_cannot_be_supplied_by_the_client() {
    let shop = Shop::with("");
    let call = shop.gateway.get("/api").bearer(&shop.issuer.token(json!({})));

    call.header("X-User-Roles", "ADMIN")
        .header("X-User-Email", "b@shop.test")
        .send()
        .assert_status(200);

    let request = shop.backend.last();
    assert_eq!(request.header("x-user-roles").or(request.header("x-user-email")), None);
}

#[test]
fn a_claim_cannot_add_a_header_or_a_role() {
    let shop = Shop::with("");

    let claims = json!({ "sub": "a\r\nx-admin: 1", "realm_access": { "roles": ["USER,ADMIN"] } });
    shop.send(claims).assert_status(200);

    let request = shop.backend.last();
    assert_eq!(request.header("x-user-id"), Some("a%0D%0Ax-admin: 1"));
    assert_eq!(request.header("x-user-roles"), Some("USER%2CADMIN"));
}

#[test]
fn refusals_carry_the_challenges_of_rfc_6750() {
    let shop = Shop::with(r#"roles = "ADMIN""#);
    let call = || shop.gateway.get("/api");
    let token = shop.issuer.token(json!({}));

    for (call, status, challenge) in [
        (call(), 401, "Bearer"),
        (call().header("Authorization", "Basic YTpi"), 401, "Bearer"),
        (call().bearer("not.a.token"), 401, r#"Bearer error="invalid_token""#),
        (call().bearer(&token), 403, r#"Bearer error="insufficient_scope""#),
        (call().bearer(&token).bearer(&token), 400, r#"Bearer error="invalid_request""#),
    ] {
        let answer = call.send();
        answer.assert_problem(status);
        assert_eq!(answer.header("www-authenticate").unwrap().split(',').next(), Some(challenge));
    }

    assert_eq!(shop.backend.count(), 0);
}

#[test]
fn roles_asks_for_any_and_all_roles_for_each() {
    let shop = Shop::with(r#"roles = ["A", "B"], all-roles = ["X", "Y"]"#);

    assert_eq!(shop.status_with_roles(&["B", "X", "Y"]), 200);
    for lacking in [&["X", "Y"][..], &["A", "B", "X"], &["a", "X", "Y"], &[]] {
        assert_eq!(shop.status_with_roles(lacking), 403, "{lacking:?}");
    }
}

#[test]
fn only_the_named_clients_roles_count_beside_the_realms() {
    let shop = Shop::with(r#"roles = "ADMIN", client = "web""#);
    let admin_of = |client: &str| json!({ "resource_access": { client: { "roles": ["ADMIN"] } } });

    shop.send(admin_of("web")).assert_status(200);
    shop.send(admin_of("other")).assert_problem(403);
    assert_eq!(shop.status_with_roles(&["ADMIN"]), 200);
}

#[test]
fn roles_may_come_from_another_claim_in_any_case() {
    let shop = Shop::with(r#"roles = "admin", roles-claim = "groups", roles-ignore-case = true"#);

    shop.send(json!({ "groups": ["ADMIN"] })).assert_status(200);
    assert_eq!(shop.status_with_roles(&["admin"]), 403);
}

#[test]
fn exact_roles_keep_springs_prefix() {
    let shop = Shop::with(r#"roles = "ADMIN", roles-exact = true"#);

    assert_eq!(shop.status_with_roles(&["ADMIN"]), 200);
    assert_eq!(shop.status_with_roles(&["ROLE_ADMIN"]), 403);
}

#[test]
fn every_scope_is_needed() {
    let shop = Shop::with(r#"scopes = ["read", "write"]"#);

    shop.send(json!({ "scope": "openid write read" })).assert_status(200);
    shop.send(json!({ "scope": "read writer" })).assert_problem(403);
}

#[test]
fn headers_maps_claims_and_reserves_the_names() {
    let shop = Shop::with(r#"headers = { X-Tenant = "org.id" }"#);

    shop.send(json!({ "org": { "id": 7 } })).assert_status(200);
    assert_eq!(shop.backend.last().header("x-tenant"), Some("7"));
    assert_eq!(shop.backend.last().header("x-user-id"), None);

    let call = shop.gateway.get("/api").bearer(&shop.issuer.token(json!({})));
    call.header("X-Tenant", "forged").send().assert_status(200);
    assert_eq!(shop.backend.last().header("x-tenant"), None);
}

#[test]
fn optional_admits_no_token_but_not_a_bad_one() {
    let shop = Shop::with("optional = true");

    shop.gateway.get("/api").send().assert_status(200);
    assert_eq!(shop.backend.last().header("x-user-id"), None);
    shop.send(json!({ "exp": now() - 600 })).assert_problem(401);
}
