use std::time::{Duration, UNIX_EPOCH};

use gatewright_sdk::testing::{Configured, Host, Outcome, Request, Value, json};

use crate::KeycloakJwt;

struct Gateway {
    host: Host,
    filter: Configured<KeycloakJwt>,
}

impl Gateway {
    fn new(mut settings: Value) -> Self {
        settings["issuer"] = "shop".into();
        let host = Host::new();
        Self { filter: host.allow_identity().issuer("shop").configure(settings).unwrap(), host }
    }

    fn with_claims(&self, claims: Value) -> Outcome {
        self.with_authorization(&format!("Bearer {}", self.host.token("shop", claims)))
    }

    fn with_roles(&self, roles: &[&str]) -> Outcome {
        self.with_claims(json!({ "sub": "u1", "realm_access": { "roles": roles } }))
    }

    fn with_authorization(&self, value: &str) -> Outcome {
        self.filter.run(Request::get("/").with_header("authorization", value))
    }
}

fn challenge(outcome: &Outcome) -> &str {
    outcome.response().header("www-authenticate").unwrap()
}

#[test]
fn the_backend_learns_who_the_user_is_and_still_gets_the_token() {
    let claims =
        json!({ "sub": "u1", "email": "a@b.test", "realm_access": { "roles": ["A", "B"] } });
    let outcome = Gateway::new(json!({})).with_claims(claims);
    let sent = outcome.forwarded();
    assert_eq!(sent.header("x-user-id"), Some("u1"));
    assert_eq!(sent.header("x-user-email"), Some("a@b.test"));
    assert_eq!(sent.header("x-user-roles"), Some("A,B"));
    assert!(sent.header("authorization").is_some());
    assert_eq!(outcome.attribute("subject"), Some("u1"));
}

#[test]
fn a_token_without_sub_passes_with_no_identity() {
    let outcome = Gateway::new(json!({})).with_claims(json!({ "azp": "batch" }));
    assert!(!outcome.forwarded().headers().keys().any(|name| name.as_str().starts_with("x-user")));
    assert_eq!(outcome.attribute("subject"), None);
}

#[test]
fn no_token_or_another_scheme_gets_a_bare_challenge() {
    let gateway = Gateway::new(json!({}));
    for outcome in [gateway.filter.run(Request::get("/")), gateway.with_authorization("Basic YTpi")]
    {
        assert_eq!((outcome.status().as_u16(), challenge(&outcome)), (401, "Bearer"));
        assert_eq!(outcome.response().header("content-type"), Some("application/problem+json"));
    }
}

#[test]
fn the_scheme_may_be_in_any_case() {
    let gateway = Gateway::new(json!({}));
    let token = gateway.host.token("shop", json!({}));
    assert_eq!(gateway.with_authorization(&format!("bEARER  {token}")).status(), 200);
}

#[test]
fn an_expired_token_is_invalid() {
    let gateway = Gateway::new(json!({}));
    let exp = gateway.host.now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 60;
    assert_eq!(gateway.with_claims(json!({ "exp": exp })).status(), 200);
    gateway.host.advance(Duration::from_secs(120));
    let outcome = gateway.with_claims(json!({ "exp": exp }));
    assert_eq!(outcome.status(), 401);
    assert_eq!(
        challenge(&outcome),
        r#"Bearer error="invalid_token", error_description="the token has expired""#
    );
}

#[test]
fn several_authorization_headers_are_a_bad_request() {
    let gateway = Gateway::new(json!({ "optional": true }));
    let good = format!("Bearer {}", gateway.host.token("shop", json!({})));
    let request = Request::get("/").with_header("authorization", good);
    let outcome = gateway.filter.run(request.with_header("authorization", "Bearer forged"));
    assert_eq!(outcome.status(), 400);
    assert!(challenge(&outcome).starts_with(r#"Bearer error="invalid_request""#));
}

#[test]
fn keys_that_cannot_be_had_give_503() {
    let gateway = Gateway::new(json!({ "optional": true }));
    gateway.host.issuer_down("shop");
    assert_eq!(gateway.with_roles(&[]).status(), 503);
}

#[test]
fn optional_admits_a_request_without_a_token_but_none_with_a_bad_one() {
    let gateway = Gateway::new(json!({ "optional": true }));
    assert_eq!(gateway.filter.run(Request::get("/")).status(), 200);
    for bad in ["Bearer forged", "Bearer", "Bearer\tforged", "Bearer\u{a0}forged"] {
        assert_eq!(gateway.with_authorization(bad).status(), 401, "{bad:?}");
    }
}

#[test]
fn roles_needs_one_of_them() {
    let gateway = Gateway::new(json!({ "roles": ["USER", "ADMIN"] }));
    assert_eq!(gateway.with_roles(&["ADMIN"]).status(), 200);
    let outcome = gateway.with_roles(&["admin", "USERS"]);
    assert_eq!(outcome.status(), 403);
    assert!(challenge(&outcome).starts_with(r#"Bearer error="insufficient_scope""#));
    assert_eq!(outcome.attribute("subject"), Some("u1"));
    assert_eq!(gateway.with_claims(json!({})).status(), 403);
}

#[test]
fn all_roles_needs_each_of_them() {
    let gateway = Gateway::new(json!({ "all-roles": ["A", "B"], "roles-ignore-case": "true" }));
    assert_eq!(gateway.with_roles(&["b", "c", "a"]).status(), 200);
    assert_eq!(gateway.with_roles(&["A"]).status(), 403);
}

#[test]
fn roles_are_checked_even_when_no_header_carries_them() {
    let gateway = Gateway::new(json!({ "roles": "A", "headers": {} }));
    assert_eq!(gateway.with_roles(&["A"]).forwarded().header("x-user-id"), None);
    assert_eq!(gateway.with_roles(&["B"]).status(), 403);
}

#[test]
fn only_the_named_clients_roles_count_beside_the_realms() {
    let gateway = Gateway::new(json!({ "all-roles": ["A", "B"], "client": "shop/web" }));
    let claims = |client: &str| {
        let access = json!({ client: { "roles": ["B", "A"] } });
        json!({ "realm_access": { "roles": ["A"] }, "resource_access": access })
    };
    let outcome = gateway.with_claims(claims("shop/web"));
    assert_eq!(outcome.forwarded().header("x-user-roles"), Some("A,B"));
    assert_eq!(gateway.with_claims(claims("other")).status(), 403);
}

#[test]
fn roles_claim_is_a_name_a_dotted_path_a_url_or_a_pointer() {
    let cases = [
        ("roles", json!({ "roles": "A" })),
        ("app.groups", json!({ "app": { "groups": ["A"] } })),
        ("https://shop.test/roles", json!({ "https://shop.test/roles": ["A"] })),
        ("/a.b", json!({ "a.b": ["A"] })),
    ];
    for (claim, claims) in cases {
        let gateway = Gateway::new(json!({ "roles": "A", "roles-claim": claim }));
        assert_eq!(gateway.with_claims(claims).status(), 200, "{claim}");
        assert_eq!(gateway.with_roles(&["A"]).status(), 403, "{claim}");
    }
}

#[test]
fn home_made_roles_come_in_many_shapes() {
    let gateway = Gateway::new(json!({ "all-roles": ["A", "ROLE_B"] }));
    let authorities = json!([{ "authority": "ROLE_A" }, { "authority": "ROLE_B" }]);
    for roles in [json!(["ROLE_A", "B"]), json!("A,B"), json!("ROLE_A, ROLE_B"), authorities] {
        assert_eq!(gateway.with_claims(json!({ "roles": roles })).status(), 200, "{roles}");
    }
    for roles in [json!(["A,B"]), json!("A B"), json!(["role_A", "B"]), json!({ "A": "B" })] {
        assert_eq!(gateway.with_claims(json!({ "roles": roles })).status(), 403, "{roles}");
    }
    let both = json!({ "realm_access": { "roles": ["A"] }, "roles": ["A", "B"] });
    assert_eq!(gateway.with_claims(both).status(), 403);
    let spaced = Gateway::new(json!({ "roles": "B", "roles-separator": " " }));
    assert_eq!(spaced.with_claims(json!({ "roles": "A B" })).status(), 200);
}

#[test]
fn only_introspect_notices_that_the_issuer_has_withdrawn_a_token() {
    for (introspect, status) in [(false, 200), (true, 401)] {
        let gateway = Gateway::new(json!({ "introspect": introspect }));
        let token = gateway.host.token("shop", json!({}));
        assert_eq!(gateway.with_authorization(&format!("Bearer {token}")).status(), 200);
        gateway.host.deactivate_token("shop", &token);
        assert_eq!(gateway.with_authorization(&format!("Bearer {token}")).status(), status);
    }
}

#[test]
fn scopes_needs_each_of_them_as_a_whole_word() {
    let gateway = Gateway::new(json!({ "scopes": ["read", "write"] }));
    assert_eq!(gateway.with_claims(json!({ "scope": "write openid read" })).status(), 200);
    assert_eq!(gateway.with_claims(json!({ "scp": ["read", "write"] })).status(), 200);
    assert_eq!(gateway.with_claims(json!({ "scope": "read writer" })).status(), 403);
}

#[test]
fn claims_reach_headers_safely_whatever_they_hold() {
    let outcome = Gateway::new(json!({})).with_claims(json!({
        "sub": " Zoë, 100%\r\nx-admin: 1 ",
        "realm_access": { "roles": ["a,ADMIN", " ADMIN", "b c"] },
    }));
    let sent = outcome.forwarded();
    assert_eq!(sent.header("x-user-id"), Some("%20Zo%C3%AB, 100%25%0D%0Ax-admin: 1%20"));
    assert_eq!(sent.header("x-user-roles"), Some("a%2CADMIN,%20ADMIN,b c"));
}

#[test]
fn custom_headers_carry_any_claim_and_cannot_be_sent_by_clients() {
    let headers = json!({ "X-Org": "org.id", "X-Groups": "groups", "X-Plan": "plan" });
    let gateway = Gateway::new(json!({ "headers": headers }));
    let token = gateway.host.token("shop", json!({ "org": { "id": 7 }, "groups": ["a", "b"] }));
    let request = Request::get("/").with_header("authorization", format!("Bearer {token}"));
    let outcome = gateway.filter.run(request.with_header("X-Plan", "gold"));
    assert_eq!(outcome.forwarded().header("x-org"), Some("7"));
    assert_eq!(outcome.forwarded().header("x-groups"), Some("a,b"));
    assert_eq!(outcome.forwarded().header("x-plan"), None);
}

#[test]
fn mistaken_settings_are_refused_at_their_place() {
    let cases = [
        ("issuer", json!("other"), "issuer: "),
        ("issuer", json!([]), "issuer: name at least one"),
        ("token-header", json!("Cookie"), "token-header: "),
        ("token-cookie", json!(""), "token-cookie: give a name"),
        ("token-query", json!("a=b"), "token-query: give a name"),
        ("roles-separator", json!(""), "roles-separator: "),
        ("roles", json!([]), "roles: an empty list guards nothing"),
        ("roles", json!(""), "roles: a name is empty"),
        ("all-roles", json!([]), "all-roles: an empty list"),
        ("scopes", json!([]), "scopes: an empty list"),
        ("scopes", json!("read write"), "scopes: list each scope apart"),
        ("client", json!(""), "client: "),
        ("roles-claim", json!(""), "roles-claim: expected a claim"),
        ("rolse", json!("A"), "rolse: unknown setting; did you mean `roles`?"),
        ("headers", json!({ "Cookie": "sub" }), "headers.Cookie: "),
        ("headers", json!({ "X-A": "a..b" }), "headers.X-A: expected a claim"),
        ("headers", json!({ "X-A": "a", "x-a": "b" }), "headers.x-a: this header is listed twice"),
    ];
    for (key, value, start) in cases {
        let mut settings = json!({ "issuer": "shop" });
        settings[key] = value;
        let loaded = Host::new().allow_identity().issuer("shop").configure::<KeycloakJwt>(settings);
        let error = loaded.unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
}

#[test]
fn the_bundled_schema_describes_the_settings() {
    gatewright_sdk::settings::assert_schema::<crate::Settings>(
        "../../host/bundled/keycloak-jwt.schema.json",
    );
}
