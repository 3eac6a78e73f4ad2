//! Named listeners, `match.listener`, `match.scheme` and `redirect-to-https`.

use super::*;

fn with_partner(authority: &Authority, public: &str) -> Builder {
    let (certificate, key) = authority.issue(&["localhost"]);
    Gateway::builder()
        .file("cert.pem", certificate.pem())
        .file("key.pem", key.serialize_pem())
        .file("ca.pem", authority.pem())
        .listener(&format!("name = 'public'\n{public}"))
        .listener(&format!(
            "name = 'partner'\n{ANY_PORT}\ntls.client-ca = 'ca.pem'
             tls.certificates = [{{ cert = 'cert.pem', key = 'key.pem' }}]"
        ))
}

fn answering(id: &str, condition: &str) -> String {
    format!("[[routes]]\nid = '{id}'\nmatch = {{ {condition} }}\nrespond = {{ text = '{id}' }}\n")
}

#[test]
fn a_partners_route_is_served_on_no_other_port() {
    let authority = Authority::new();
    let gateway = with_partner(&authority, ANY_PORT)
        .server("trusted-proxies = '127.0.0.1'")
        .start(answering("partner", "listener = 'partner'"));
    let identity = authority.issue(&["acme"]);
    let client = |protocols| TlsClient {
        identity: Some(&identity),
        protocols,
        ..TlsClient::trusting(&authority)
    };
    let connect = |protocols| client(protocols).connect(gateway.addresses[1]).unwrap().address;

    assert_eq!(Call::new(connect(&[]), "GET", "/").send().text(), "partner");
    assert_eq!(H2Client::connect(connect(&["h2"])).get("/").read_message().text(), "partner");
    let posing = gateway.get("/").host(&gateway.addresses[1].to_string());
    posing.header("X-Forwarded-Proto", "https").send().assert_problem(404);
}

#[test]
fn a_renamed_listener_counts_for_open_connections() {
    let routes = answering("inner", "listener = 'a'") + &answering("outer", "path = '/**'");
    let named = |name| format!("name = '{name}'\n{ANY_PORT}");
    let gateway = Gateway::builder().listener(&named("a")).listener(&named("b")).start(&routes);
    let mut wire = gateway.connect();
    assert_eq!(gateway.get("/").send_on(&mut wire).text(), "inner");

    let swapped = gateway
        .config(&routes)
        .replace("name = 'a'", "name = 'c'")
        .replace("name = 'b'", "name = 'a'");
    gateway.logs_after("reloaded", || gateway.folder.replace("gateway.toml", swapped));

    assert_eq!(gateway.get("/").send_on(&mut wire).text(), "outer");
}

#[test]
fn the_scheme_is_seen_through_trusted_proxies_only() {
    let routes = answering("secure", "scheme = 'https'") + &answering("plain", "scheme = 'http'");
    let gateway = Gateway::builder().server("trusted-proxies = '127.0.0.2'").start(routes);
    let call = gateway.get("/").header("X-Forwarded-Proto", "https");

    assert_eq!(call.send().text(), "plain");
    assert_eq!(call.by([127, 0, 0, 2].into()).send().text(), "secure");
}

#[test]
fn a_redirecting_listener_serves_no_route_and_asks_for_no_key() {
    let backend = Backend::saying("ok");
    let gateway = Gateway::builder()
        .server("trusted-proxies = '127.0.0.2'")
        .listener(&format!("{ANY_PORT}\nredirect-to-https = true"))
        .listener(&format!("{ANY_PORT}\nredirect-to-https = 8443"))
        .start(format!(
            "[defaults]\nfilters = [{{ use = 'logging' }}, {API_KEY}]\n{}",
            route("api", &backend, "")
        ));
    let location = |call: Call, status| {
        call.send().assert_status(status).header("location").unwrap().to_owned()
    };

    assert_eq!(
        location(gateway.get("/api/a%20b?c=d").host("shop.test"), 301),
        "https://shop.test/api/a%20b?c=d"
    );
    assert_eq!(
        location(gateway.post("//evil.test").host("[::1]:8080"), 308),
        "https://[::1]//evil.test"
    );
    assert_eq!(
        location(Call::new(gateway.addresses[1], "GET", "/").host("a.test"), 301),
        "https://a.test:8443/"
    );
    gateway.log.wait_for_match("request", |line| line["status"] == 308);
    // A proxy that has ended TLS would otherwise be sent in a circle.
    gateway
        .get("/api")
        .by([127, 0, 0, 2].into())
        .header("X-Forwarded-Proto", "https")
        .send()
        .assert_problem(401);
    assert_eq!(backend.count(), 0);
}

#[test]
fn explain_and_test_know_the_listeners() {
    let authority = Authority::new();
    let folder = with_partner(&authority, "address = '127.0.0.1:8080'\nredirect-to-https = true")
        .file("gateway.test.toml", "
            [[cases]]\nname = 'partner'\nrequest = { listener = 'partner' }\nexpect = { route = 'partner' }
            [[cases]]\nname = 'public'\nrequest = { listener = 'public' }\nexpect.response.status = 301")
        .write(answering("partner", "listener = 'partner', scheme = 'https'"));
    let explain = |arguments: &[&str]| folder.run(&[&["explain", "GET"], arguments].concat());

    assert_contains(
        explain(&["http://a.test/x"]).stdout,
        "redirected with 301 to https://a.test/x",
    );
    assert_contains(explain(&["https://a.test/x"]).stdout, "Route: partner");
    assert_contains(explain(&["/x", "--listener", "partner"]).stdout, "Route: partner");
    assert_contains(
        explain(&["/x", "--listener", "other"]).assert_code(1).stderr,
        "no listener has",
    );
    folder.run(&["test"]).assert_code(0);
}

#[test]
fn mistakes_are_refused() {
    let (authority, any) = (Authority::new(), answering("a", "path = '/**'"));
    let builder = || with_partner(&authority, ANY_PORT);

    assert_refused(
        builder(),
        answering("a", "listener = 'parnter'"),
        "no listener is named `parnter`",
    );
    assert_refused(builder(), answering("a", "scheme = 'ws'"), "https");
    assert_refused(
        builder().listener(&format!("name = 'public'\n{ANY_PORT}")),
        &any,
        "another listener has this name",
    );
    let tls = "tls.certificates = [{ cert = 'cert.pem', key = 'key.pem' }]";
    assert_refused(
        builder().listener(&format!("{ANY_PORT}\n{tls}\nredirect-to-https = true")),
        &any,
        "nothing to redirect",
    );
}
