//! To the issuer and back.

use serde_json::json;

use super::provider::{CLIENT_SECRET, claim};
use super::*;

#[test]
fn a_browser_logs_in_and_comes_back_to_the_page_that_it_asked_for() {
    let mut site = Site::start(r#", scopes = "orders", parameters = { kc_idp_hint = "a&b" }"#);
    let mut browser = Browser::default();

    let sent = browser.open(&site.gateway, "/orders/7?tab=a%20b");
    let asked = |name| parameter(sent.header("location").unwrap(), name).unwrap();
    let callback = site.provider.authorize(&sent);
    let back = browser.open(&site.gateway, &callback).assert_status(302);

    assert_eq!(asked("redirect_uri"), format!("http://{}{CALLBACK}", site.gateway.address()));
    assert_eq!(
        ["response_type", "client_id", "scope", "code_challenge_method", "kc_idp_hint"].map(asked),
        ["code", "gateway", "openid orders", "S256", "a&b"]
    );
    assert_eq!(back.header("location"), Some("/orders/7?tab=a%20b"));
    assert_eq!(back.header("cache-control"), Some("no-store"));
    assert_eq!(site.backend.count(), 0);
    assert_eq!(browser.open(&site.gateway, "/orders/7").assert_status(200).text(), "the page");
    let token = site.relayed_token();
    assert_eq!([claim(&token, "sub"), claim(&token, "aud")], ["alice", "api"]);
    site.gateway.stop();
    for secret in [SECRET, CLIENT_SECRET, &token, &parameter(&callback, "code").unwrap()] {
        assert!(!site.gateway.log.text().contains(secret) && !back.mentions(secret), "{secret}");
    }
}

#[test]
fn later_filters_check_the_relayed_token_and_know_the_subject() {
    let site = Site::start("");
    let later = r#"
        { use = "request-headers", set = { X-Who = "{attribute:subject}" } },
        { use = "keycloak-jwt", issuer = "shop", roles = "USER" },
        { use = "keycloak-jwt", issuer = "shop", roles = "ADMIN", when = { path = "/admin" } }"#;
    let first = r#"{ use = "strip-prefix" }"#;
    site.gateway.reconfigure(site.config(&format!("{first}, {}, {later}", entry(""))));
    let mut browser = site.logged_in();

    browser.open(&site.gateway, "/app/orders").assert_status(200);
    browser.open(&site.gateway, "/admin").assert_status(403);

    let request = site.backend.last();
    assert_eq!([request.header("x-who"), request.header("x-user-id")], [Some("alice"); 2]);
}

#[test]
fn api_clients_get_401_and_no_redirect() {
    let site = Site::start("");
    let page = || site.gateway.get("/").header("Accept", "text/html");

    for call in [
        site.gateway.get("/"),
        site.gateway.get("/").header("Accept", "application/json"),
        site.gateway.post("/").header("Accept", "text/html"),
        page().header("Sec-Fetch-Mode", "cors"),
        page().header("X-Requested-With", "XMLHttpRequest"),
    ] {
        let answer = call.send();
        answer.assert_problem(401);
        assert_eq!(answer.header("www-authenticate"), Some("Bearer"));
        assert_eq!(answer.header("set-cookie"), None);
    }
    assert_eq!(site.backend.count(), 0);
}

#[test]
fn a_bearer_token_stands_in_for_a_login_only_if_it_is_good() {
    let site = Site::start("");
    let good = site.provider.token(json!({ "aud": "api" }));
    let status = |token: &str| site.gateway.get("/").bearer(token).send().status();

    site.gateway.get("/").bearer(&good).bearer("a-second").send().assert_status(200);
    assert_eq!(site.relayed_token(), good);
    assert_eq!(status("made-up"), 401);
    assert_eq!(status(&site.provider.token(json!({ "aud": "api", "typ": "ID" }))), 401);

    site.gateway.reconfigure(site.config(&entry(", accept-bearer = false")));
    assert_eq!(status(&good), 401);
}

#[test]
fn an_optional_login_lets_strangers_through_without_credentials() {
    let site = Site::start(", optional = true");
    let mut browser = Browser::default();

    browser.send(site.gateway.get("/").header("Authorization", "Basic YTpi")).assert_status(200);
    assert_eq!(site.backend.last().header("authorization"), None);
    site.gateway.get("/").bearer("made-up").send().assert_problem(401);

    let callback = site.callback(&mut browser, "/oauth2/authorization/shop?return-to=/cart%3Fa=1");
    assert_eq!(browser.open(&site.gateway, &callback).header("location"), Some("/cart?a=1"));
    browser.open(&site.gateway, "/cart").assert_status(200);
    assert_eq!(claim(&site.relayed_token(), "sub"), "alice");
}

#[test]
fn the_way_back_never_leaves_this_site() {
    let site = Site::start("");
    let start = |to: &str| format!("/oauth2/authorization/shop?return-to={to}");

    for (page, expected) in [
        ("//elsewhere.test/a".to_owned(), "/"),
        (start("https://elsewhere.test"), "/"),
        (start("//elsewhere.test"), "/"),
        (start("/%5Celsewhere.test"), "/%5Celsewhere.test"),
        (start("/%09/elsewhere.test"), "/%09/elsewhere.test"),
        (start("/%0D%0AX:%C3%A9"), "/%0D%0AX:%C3%A9"),
        (format!("/long?{}", "q".repeat(3000)), "/long"),
    ] {
        let mut browser = Browser::default();
        let callback = site.callback(&mut browser, &page);
        assert_eq!(browser.open(&site.gateway, &callback).header("location"), Some(expected));
    }
}

#[test]
fn only_the_browser_that_began_a_login_can_finish_it() {
    let site = Site::start("");
    let (mut first, mut second) = (Browser::default(), Browser::default());
    let callback = site.callback(&mut first, "/page");

    assert_contains(site.cause(&second.open(&site.gateway, &callback), 400), "no cookie");
    site.callback(&mut second, "/");
    assert_eq!(second.open(&site.gateway, &callback).header("location"), Some("/page"));

    second.fetch(&site.gateway, "/").assert_problem(401);
    assert!(site.provider.grants("authorization_code").is_empty());
}

#[test]
fn tabs_and_the_back_button_each_return_to_their_page_and_one_code_is_spent() {
    let site = Site::start("");
    let mut browser = Browser::default();
    let callbacks = ["/a", "/b", "/c"].map(|page| (page, site.callback(&mut browser, page)));

    for tab in [1, 0, 2, 1] {
        let (page, callback) = &callbacks[tab];
        assert_eq!(browser.open(&site.gateway, callback).header("location"), Some(*page));
        browser.open(&site.gateway, page).assert_status(200);
    }
    assert_eq!(site.provider.grants("authorization_code").len(), 1);
}

#[test]
fn a_callback_that_is_not_in_order_logs_nobody_in() {
    let site = Site::start("");

    for (from, to, status, cause) in [
        ("state=1.", "state=1.AAAA", 400, "`state`"),
        ("state=", "other=", 400, "`state`"),
        ("&code=", "&code=wrong", 400, "invalid_grant"),
        ("&code=", "&other=", 400, "no `code`"),
        ("&code=", "&iss=https://elsewhere.test&code=", 400, "another issuer"),
        ("&code=", "&error=access_denied&other=", 403, "access_denied"),
        ("&code=", "&error=invalid_scope&other=", 502, "invalid_scope"),
    ] {
        let mut browser = Browser::default();
        let callback = site.callback(&mut browser, "/").replace(from, to);
        assert_contains(site.cause(&browser.open(&site.gateway, &callback), status), cause);
        assert!(!browser.cookies.contains_key(COOKIE));
    }
    site.gateway.post(CALLBACK).send().assert_problem(405);
}

#[test]
fn an_issuer_that_promises_to_name_itself_in_the_callback_must_do_so() {
    let site = Site::start("");
    let promise = json!({ "authorization_response_iss_parameter_supported": true });
    site.provider.change(|realm| realm.announced = Some(promise));
    let mut browser = Browser::default();
    let callback = site.callback(&mut browser, "/");

    for without in [callback.clone(), format!("{callback}&error=access_denied")] {
        assert_contains(site.cause(&browser.open(&site.gateway, &without), 400), "no `iss`");
    }
    assert!(site.provider.grants("authorization_code").is_empty());

    browser.open(&site.gateway, &format!("{callback}&iss={}", site.provider)).assert_status(302);
    browser.fetch(&site.gateway, "/").assert_status(200);
}

#[test]
fn an_id_token_that_is_not_for_this_login_is_refused() {
    let site = Site::start("");

    for (changes, cause) in [
        (json!({ "nonce": "another" }), "nonce"),
        (json!({ "nonce": null }), "nonce"),
        (json!({ "aud": "another" }), "audience"),
        (json!({ "aud": ["gateway", "another"], "azp": "another" }), "audience"),
        (json!({ "typ": "Bearer" }), "not an ID token"),
        (json!({ "sub": "" }), "no subject"),
        (json!({ "iss": "https://elsewhere.test" }), "another issuer"),
        (json!({ "exp": now() - 3600 }), "expired"),
    ] {
        site.provider.change(|realm| realm.id_claims = Some(changes));
        let mut browser = Browser::default();
        let callback = site.callback(&mut browser, "/");
        assert_contains(site.cause(&browser.open(&site.gateway, &callback), 502), cause);
        assert!(!browser.cookies.contains_key(COOKIE));
    }
}

#[test]
fn a_wrong_client_secret_is_named_in_the_log() {
    let site = Site::start("");
    site.gateway.reconfigure(site.config(&entry("")).replace(CLIENT_SECRET, "another"));
    let mut browser = Browser::default();

    let callback = site.callback(&mut browser, "/");

    assert_contains(site.cause(&browser.open(&site.gateway, &callback), 503), "client-secret");
}
