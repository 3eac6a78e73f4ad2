//! Whose tokens a route takes, what they must say, and what the backend learns from them.

use serde_json::json;

use super::{Shop, assert_refused, guarded, status};
use crate::support::*;

#[test]
fn a_route_takes_several_issuers_and_one_that_is_down_affects_only_its_own() {
    let [staff, customers, mut partners] = [(); 3].map(|()| Issuer::http());
    customers.publish(&[SigningKey::number(1).jwk()]);
    partners.stop();
    let tables = [("partners", &partners), ("staff", &staff), ("customers", &customers)]
        .map(|(name, issuer)| format!("[issuers.{name}]\nurl = \"{issuer}\"\naudience = \"*\"\n"));
    let route = guarded("api", r#"issuer = ["partners", "staff", "customers"]"#);
    let gateway = Gateway::start(tables.concat() + &route);

    assert_eq!(status(&gateway, "/api", &staff.token(json!({}))), 200);
    let customer = SigningKey::number(1).sign(&customers.claims(json!({})));
    assert_eq!(status(&gateway, "/api", &customer), 200);
    assert_eq!(status(&gateway, "/api", &partners.token(json!({}))), 503);
    assert_refused(&gateway, "/api", &customers.token(json!({})), "not signed by a key");
    assert_refused(&gateway, "/api", &staff.token(json!({ "exp": 1 })), "expired");
    assert_refused(&gateway, "/api", &staff.token(json!({ "iss": "x" })), "another issuer");
}

#[test]
fn only_access_tokens_pass() {
    let shop = Shop::with("");

    assert_eq!(status(&shop.gateway, "/api", &shop.issuer.token(json!({ "typ": "Bearer" }))), 200);
    let labelled = ["ID", "Refresh", "Offline", "Logout", "refresh"].map(|it| json!({ "typ": it }));
    for kind in labelled.into_iter().chain([json!({ "token_use": "id" })]) {
        assert_refused(&shop.gateway, "/api", &shop.issuer.token(kind), "not an access token");
    }
    let bound = shop.issuer.token(json!({ "typ": "DPoP" }));
    assert_refused(&shop.gateway, "/api", &bound, "proof of possession");
}

#[test]
fn rules_by_path_and_method_apply_to_home_made_roles() {
    let issuer = Issuer::http();
    let rules = r#"issuer = "shop", roles = "USER" }, { use = "keycloak-jwt", issuer = "shop", roles = "ADMIN", when = [{ method = "DELETE" }, { path = "/api/admin/**" }]"#;
    let gateway = Gateway::start(format!(
        "[issuers.shop]\nurl = \"{issuer}\"\naudience = \"*\"{}",
        guarded("api", rules)
    ));
    let [user, admin] =
        ["ROLE_USER", "ROLE_USER,ADMIN"].map(|it| issuer.token(json!({ "roles": it })));

    for (method, path, for_user) in
        [("GET", "/api/a", 200), ("DELETE", "/api/a", 403), ("GET", "/api/admin/a", 403)]
    {
        gateway.request(method, path).bearer(&user).send().assert_status(for_user);
        gateway.request(method, path).bearer(&admin).send().assert_status(200);
    }
}

#[test]
fn a_claim_of_any_shape_reaches_its_header() {
    let shop = Shop::with(r#"headers = { X-Claim = "it" }"#);

    for (claim, header) in [
        (json!("Zoë\r\n"), Some("Zo%C3%AB%0D%0A")),
        (json!(false), Some("false")),
        (json!([1, "a,b", true]), Some("1,a%2Cb,true")),
        (json!({ "é": [1.5, null] }), Some(r#"{"%C3%A9":[1.5,null]}"#)),
        (json!([{ "a": "\n" }]), Some(r#"[{"a":"\n"}]"#)),
        (json!([]), None),
    ] {
        let call = shop.gateway.get("/api").bearer(&shop.issuer.token(json!({ "it": claim })));
        assert_eq!(shop.forwarded(call).header("x-claim"), header);
    }
}

#[test]
fn a_client_cannot_send_a_claims_header_on_any_route_in_any_spelling() {
    let shop = Shop::with(r#"headers = { X-Tenant-Id = "tenant" }, optional = true"#);

    for path in ["/api", "/open"] {
        let spellings = ["X-Tenant-Id", "x_tenant_id", "X-Tenant_ID", "X_User_Id"];
        let call =
            spellings.iter().fold(shop.gateway.get(path), |it, name| it.header(name, "forged"));
        assert!(!shop.forwarded(call).mentions("forged"), "{path}");
    }
}
