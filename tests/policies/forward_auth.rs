use super::{ISSUER, JWT, token};
use crate::support::{Backend, Gateway, Port, response, route};

const FILTER: &str = r#"{ use = "forward-auth", upstream = "auth", path = "/check",
    copy-headers = ["X-Auth-User", "X-Auth-Role", "Authorization"] }"#;

fn service() -> Backend {
    Backend::answering(|asked| match asked.header("x-session") {
        Some("expired") => response(302, &[("location", "/login"), ("set-cookie", "s=")], "go"),
        Some("broken") => response(500, &[], "a stack trace"),
        Some(user) => {
            response(202, &[("x-auth-user", user), ("x-other", "1"), ("set-cookie", "s=2")], "")
        }
        None => response(401, &[("www-authenticate", "Session")], "who?"),
    })
}

fn start(auth: impl std::fmt::Display, backend: &Backend, more: &str) -> Gateway {
    let routes = route("a", backend, &format!("{FILTER}{more}")) + &route("open", backend, "");
    Gateway::start(format!("[upstreams.auth]\nendpoints = \"{auth}\"\n{routes}"))
}

#[test]
fn the_service_is_told_of_the_request_in_words_that_no_client_can_forge() {
    let (service, backend) = (service(), Backend::echo());
    let gateway = start(&service, &backend, "");
    let forged = [
        "x-forwarded-uri",
        "x_original_url",
        "x-original-uri",
        "x-forwarded-method",
        "x-real-ip",
        "x-forwarded-for",
    ];
    let call =
        gateway.post("/a//%61dmin?x=1").host("shop.test").header("x-session", "ada").body("secret");
    forged.iter().fold(call, |call, name| call.header(name, "forged")).send().assert_status(200);
    let asked = service.last();
    assert_eq!((asked.target(), asked.text()), ("/check", ""));
    assert!(!asked.mentions("forged"));
    for (name, value) in [
        ("x-forwarded-method", "POST"),
        ("x-forwarded-proto", "http"),
        ("x-forwarded-host", "shop.test"),
        ("x-forwarded-uri", "/a/admin?x=1"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-original-url", "http://shop.test/a/admin?x=1"),
    ] {
        assert_eq!(asked.headers(name), [value]);
    }
    assert_eq!(backend.last().text(), "secret");
}

#[test]
fn listed_headers_come_from_the_service_alone() {
    let (service, backend) = (service(), Backend::echo());
    let gateway = start(&service, &backend, "");
    let forging = |path| {
        let call = gateway.get(path).header("x-session", "ada").header("x-auth-user", "forged");
        call.header("x_auth_role", "forged")
    };
    let answer = forging("/a").bearer("forged").send().assert_status(200);
    assert_eq!(answer.header("set-cookie"), Some("s=2"));
    assert_eq!(backend.last().headers("x-auth-user"), ["ada"]);
    assert_eq!(backend.last().header("x-other"), None);
    assert!(!backend.last().mentions("forged"));
    forging("/open").send().assert_status(200);
    assert!(!backend.last().mentions("forged"));
}

#[test]
fn a_refusal_and_a_redirect_are_relayed_and_a_failure_closes() {
    let (service, backend) = (service(), Backend::echo());
    let gateway = start(&service, &backend, "");
    let refused = gateway.get("/a").send().assert_status(401);
    assert_eq!((refused.header("www-authenticate"), refused.text()), (Some("Session"), "who?"));
    let moved = gateway.get("/a").header("x-session", "expired").send().assert_status(302);
    assert_eq!(
        (moved.header("location"), moved.header("set-cookie")),
        (Some("/login"), Some("s="))
    );
    assert!(
        !gateway
            .get("/a")
            .header("x-session", "broken")
            .send()
            .assert_status(503)
            .mentions("trace")
    );
    let port = Port::reserve();
    start(format!("http://{}", port.address()), &backend, "").get("/a").send().assert_status(503);
    assert_eq!(backend.count(), 0);
}

#[test]
fn a_token_stays_the_caller_for_the_filters_behind() {
    super::compile_large_plugins();
    let (service, backend) = (service(), Backend::echo());
    let filters =
        format!(r#"{JWT}, {FILTER}, {{ use = "authorize", rule = "claims.sub == subject" }}"#);
    let upstream = format!("[upstreams.auth]\nendpoints = \"{service}\"\n");
    let gateway = Gateway::start(format!("{ISSUER}{upstream}{}", route("a", &backend, &filters)));
    let call = gateway.get("/a").header("x-session", "another-name");
    call.bearer(&token(serde_json::json!({ "sub": "ada" }))).send().assert_status(200);
}

#[test]
fn the_user_that_the_service_names_is_the_caller_for_limits_and_the_cache() {
    let backend = Backend::answering(|asked| {
        response(
            200,
            &[("cache-control", "max-age=60")],
            asked.header("x-auth-user").unwrap().to_owned(),
        )
    });
    let service = Backend::answering(|asked| {
        response(200, &[("x-auth-user", asked.header("x-who").unwrap())], "")
    });
    let gateway =
        start(&service, &backend, r#", { use = "quota", limit = "2/month" }, { use = "cache" }"#);
    for user in ["ada", "bob", "ada", "bob"] {
        assert_eq!(gateway.get("/a").header("x-who", user).send().assert_status(200).text(), user);
    }
    gateway.get("/a").header("x-who", "ada").send().assert_status(429);
}
