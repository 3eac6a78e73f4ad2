use std::net::Ipv4Addr;

use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::WebPkiClientVerifier;

use super::*;

const OWN_CA: &str = "tls.ca = \"ca.pem\"";

fn config(authority: &Authority, name: &str, clients: Option<&Authority>) -> ServerConfig {
    let provider = std::sync::Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier = clients.map_or_else(WebPkiClientVerifier::no_client_auth, |clients| {
        let roots = clients.roots().into();
        WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).build().unwrap()
    });
    let (certificate, key) = authority.issue(&[name]);
    let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    let builder = ServerConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let builder = builder.with_client_cert_verifier(verifier);
    builder.with_single_cert(vec![certificate.der().clone()], key).unwrap()
}

fn backend(tls: ServerConfig) -> Backend {
    Backend::answering_at((Ipv4Addr::LOCALHOST, 0).into(), Some(tls), |_| response(200, &[], "ok"))
}

fn trusting(authority: &Authority) -> Builder {
    Gateway::builder().workers(1).file("ca.pem", authority.pem())
}

#[test]
fn by_default_only_the_systems_authorities_are_trusted() {
    let (system, other) = (Authority::new(), Authority::new());
    let (known, unknown) = (backend(system.server_config()), backend(other.server_config()));
    let builder = trusting(&system).env("SSL_CERT_FILE", "ca.pem");
    let gateway = builder.start(route("known", &known, "") + &route("unknown", &unknown, ""));

    gateway.get("/known").send().assert_status(200);
    gateway.get("/unknown").send().assert_problem(502);

    assert_logs(&gateway, "request failed", "invalid peer certificate");
    assert_eq!(unknown.count(), 0);
}

#[test]
fn an_own_authority_is_trusted_and_the_connection_is_reused() {
    let authority = Authority::new();
    let backend = backend(authority.server_config());
    let gateway = trusting(&authority).start(api(&backend, OWN_CA, ""));

    for _ in 0..3 {
        assert_eq!(gateway.post("/api").body("some").send().text(), "ok");
    }

    assert_eq!(backend.connections(), 1);
}

#[test]
fn a_certificate_for_another_name_needs_server_name() {
    let authority = Authority::new();
    let backend = backend(config(&authority, "orders.test", None));
    let gateway = trusting(&authority).start(api(&backend, OWN_CA, ""));

    gateway.get("/api").send().assert_problem(502);
    assert_logs(&gateway, "request failed", "not valid for name");

    gateway.reconfigure(api(&backend, &format!("{OWN_CA}\ntls.server-name = \"orders.test\""), ""));
    gateway.get("/api").send().assert_status(200);
}

#[test]
fn verify_false_accepts_any_certificate() {
    let backend = backend(config(&Authority::new(), "orders.test", None));
    let gateway = Gateway::start(api(&backend, "tls.verify = false", ""));

    assert_eq!(gateway.get("/api").send().text(), "ok");
}

#[test]
fn a_client_certificate_is_shown_to_an_upstream_that_asks() {
    let (authority, clients) = (Authority::new(), Authority::new());
    let backend = backend(config(&authority, "127.0.0.1", Some(&clients)));
    let (certificate, key) = clients.issue(&["gateway"]);
    let builder = trusting(&authority).file("me.pem", certificate.pem());
    let gateway = builder.file("me.key", key.serialize_pem()).start(api(&backend, OWN_CA, ""));
    gateway.get("/api").send().assert_problem(502);

    let lines = format!("{OWN_CA}\ntls.cert = \"me.pem\"\ntls.key = \"me.key\"");
    gateway.reconfigure(api(&backend, &lines, ""));

    gateway.get("/api").send().assert_status(200);
}

#[test]
fn a_replaced_authority_takes_effect_on_pooled_connections_too() {
    let authority = Authority::new();
    let backend = backend(authority.server_config());
    let gateway = trusting(&authority).start(api(&backend, OWN_CA, ""));
    gateway.get("/api").send().assert_status(200);

    gateway.logs_after("reloaded", || gateway.folder.replace("ca.pem", Authority::new().pem()));

    gateway.get("/api").send().assert_problem(502);
}

#[test]
fn http2_is_agreed_by_alpn() {
    let authority = Authority::new();
    let mut tls = authority.server_config();
    tls.alpn_protocols = vec![b"h2".into()];
    let (capable, old) = (H2Backend::with(100, Some(tls)), backend(authority.server_config()));
    let routes = route("capable", &capable, "") + &route("old", &old, "");
    let gateway =
        trusting(&authority).start(format!("[defaults.upstream]\n{OWN_CA}\n{HTTP2}\n{routes}"));

    let mut client = gateway.get("/capable").open();
    let mut upstream = capable.accept();
    assert_eq!(upstream.head.target(), format!("{capable}/capable"));
    upstream.respond(200, &[]).send("ok").finish();
    assert_eq!(client.read_message().text(), "ok");

    gateway.get("/old").send().assert_problem(502);
    assert_logs(&gateway, "request failed", "does not offer HTTP/2");
}

/// Has a certificate for each of two names, and refuses any other.
fn by_name(authority: &Authority) -> ServerConfig {
    let provider = std::sync::Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut names = rustls::server::ResolvesServerCertUsingSni::new();
    for name in ["a.test", "b.test"] {
        let (certificate, key) = authority.issue(&[name]);
        let key = rustls::sign::CertifiedKey::from_der(
            vec![certificate.der().clone()],
            key.into(),
            &provider,
        );
        names.add(name, key.unwrap()).unwrap();
    }
    let builder =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    builder.unwrap().with_no_client_auth().with_cert_resolver(std::sync::Arc::new(names))
}

#[test]
fn the_server_name_follows_the_host_and_a_wrong_one_costs_only_its_request() {
    let authority = Authority::new();
    let backend = backend(by_name(&authority));
    let lines = format!(
        "{OWN_CA}\ntls.server-name = '{{host}}'\nbreaker = {{ window = 2, minimum-calls = 2 }}"
    );
    let gateway = trusting(&authority).start(api(&backend, &lines, "") + "preserve-host = true");

    for host in ["a.test", "B.test:8443", "a.test", "b.test"] {
        gateway.get("/api").host(host).send().assert_status(200);
    }
    assert_eq!(backend.connections(), 2);
    (0..5).for_each(|_| drop(gateway.get("/api").host("c.test").send().assert_problem(502)));

    assert_logs(&gateway, "request failed", "tls.server-name");
    gateway.get("/api").host("a.test").send().assert_status(200);
}

#[test]
fn an_http2_connection_serves_one_name_too() {
    let authority = Authority::new();
    let mut tls = by_name(&authority);
    tls.alpn_protocols = vec![b"h2".into()];
    let backend = H2Backend::with(100, Some(tls));
    let lines = format!("{OWN_CA}\n{HTTP2}\ntls.server-name = '{{host}}'");
    let gateway = trusting(&authority).start(api(&backend, &lines, "") + "preserve-host = true");

    for host in ["a.test", "b.test", "a.test"] {
        let mut client = gateway.get("/api").host(host).open();
        backend.accept().respond(200, &[]).finish();
        client.read_message().assert_status(200);
    }

    assert_eq!(backend.connections(), 2);
    gateway.get("/api").host("c.test").send().assert_problem(502);
}
