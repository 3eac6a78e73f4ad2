//! What has no translation is reported, and what it may have guarded is closed.

use super::*;

#[test]
fn a_filter_without_a_translation_closes_its_route() {
    for (filter, words) in [
        ("'CheckTenant=secret-argument'", "the filter CheckTenant: it is Java code"),
        ("ModifyRequestBody", "it is Java code"),
        ("'RequestHeaderToRequestUri=X-To'", "no client may name the upstream"),
        ("'RewritePath=/a/(?!b)(.*), /$1'", "needs Java's engine (look-around"),
        ("'RewritePath=/a/(.*+), /$1'", "a possessive quantifier"),
        ("'RewritePath=/a/(.*), /$2'", "names no group"),
        ("'AddRequestHeader=X-A, #{@tokens.next()}'", "an expression that Java works out"),
        ("'AddRequestHeader=X-A'", "value is missing"),
        ("'AddRequestHeader=X-A, {nothing}'", "the gateway refuses this"),
        ("'SetRequestHeader=Content-Length, 1'", "the gateway refuses this"),
        ("{ name: RequestRateLimiter, args: { rate-limiter: '#{@mine}' } }", "is Java code"),
    ] {
        let imported = import_filters(filter);
        imported.assert_todo(3, words);
        imported.assert("routes.0.filters.0.status", "503");
        imported.assert("routes.0.upstream", "'http://127.0.0.1:1'");
        assert_contains(&imported.report, CLOSED);
        assert!(!imported.report.contains("secret-argument"));
    }
}

#[test]
fn a_predicate_or_uri_without_a_translation_closes_its_route() {
    for (route, words) in [
        ("uri: 'http://a', predicates: [Path=/a/**, Tenant=x]", "the predicate Tenant: it is Java"),
        ("uri: 'http://a', predicates: [Path=/a/**, 'Path=/*/b']", "an earlier one tests the same"),
        ("uri: 'http://a', predicates: [Path=/a/**, RemoteAddr=office]", "RemoteAddr"),
        (
            "uri: 'http://a', predicates: [Path=/a/**, XForwardedRemoteAddr=10.0.0.1]",
            "trusted-proxies",
        ),
        ("uri: 'forward:/local', predicates: [Path=/a/**]", "it leads to a controller"),
        ("uri: 'ftp://a', predicates: [Path=/a/**], filters: [Retry]", "the gateway refuses this"),
        ("predicates: [Path=/a/**]", "the route has no uri"),
    ] {
        let imported = import(&format!("spring.cloud.gateway.routes:\n- {{ {route} }}"));
        imported.assert_todo(2, words);
        imported.assert("routes.0.match", "{ path = '/a/**' }");
        imported.assert("routes.0.filters.0.status", "503");
    }
}

#[test]
fn a_default_filter_or_a_login_without_a_translation_closes_every_route() {
    for line in [
        "spring.cloud.gateway.default-filters: [Audit]",
        "spring.security.user.password: hunter3",
        "sa-token.jwt-secret-key: hunter3",
        "spring.config.import: 'configserver:http://ada:hunter3@localhost'",
        "spring.cloud.azure.active-directory.enabled: true",
        "spring.cloud.gateway.default-filters: [TokenRelay]",
        "spring.security.oauth2.client.registration.github.client-id: x",
        "spring.security.oauth2.resourceserver.jwt.public-key-location: classpath:missing.pem",
    ] {
        let imported = import(&format!("{ROUTE}{line}"));
        imported.assert_todo(2, "");
        imported.assert("defaults.filters.0.status", "503");
        assert!(!format!("{}{}", imported.text, imported.report).contains("hunter3"));
    }
}

#[test]
fn a_relayed_token_without_a_login_closes_the_other_routes_too() {
    let imported = import(
        "spring.cloud.gateway.routes:
- { uri: 'http://a', predicates: [Path=/a], filters: [TokenRelay] }
- { uri: 'http://b' }",
    );
    imported.assert_todo(2, "a login that is not translated");
    assert_contains(&imported.report, "Routes that answer 503 until you edit them: 2.");
}

#[test]
fn a_guarded_route_that_spring_never_reached_is_disabled() {
    let imported = import(
        "spring.cloud.gateway.routes:
- { uri: 'http://a', predicates: [Path=/**] }
- { uri: 'http://a', predicates: [Path=/upload/**], filters: [RequestSize=1MB] }",
    );
    imported.assert_todo(3, "can never match");
    imported.assert("routes.1.enabled", "false");
}

#[test]
fn an_unseen_key_resolver_closes_its_route_and_an_unseen_fallback_does_not() {
    let limited = import_filters(
        "{ name: RequestRateLimiter, args: { redis-rate-limiter.replenishRate: 1, key-resolver: '#{@byTenant}' } }",
    );
    limited.assert_todo(3, "the key resolver byTenant was not seen");
    assert_contains(&limited.report, CLOSED);

    let imported = import_filters(
        "{ name: CircuitBreaker, args: { fallbackUri: 'forward:/sorry', colour: red } }",
    );
    imported.assert_todo(3, "the fallback forward:/sorry is a controller");
    imported.assert_todo(3, "the argument colour is not translated");
    imported.assert("routes.0.fallback.status", "503");
    assert!(!imported.report.contains(CLOSED));
}

#[test]
fn every_property_that_is_left_out_is_named_and_strict_minds_those_that_matter() {
    let harmless = import(&format!("{ROUTE}logging.level: {{ root: INFO, web: DEBUG }}"));
    assert_contains(&harmless.report, "application.yml:2: note: logging.level is left out");
    harmless.folder.run(&["import", "spring", "--strict", "application.yml"]).assert_code(0);

    let imported = import(&format!(
        "{ROUTE}spring.cloud.gateway.httpclient.proxy: {{ host: a, password: hunter3 }}"
    ));
    imported.assert_todo(2, "spring.cloud.gateway.httpclient.proxy is not translated");
    assert!(!format!("{}{}", imported.text, imported.report).contains("hunter3"));
    let strict = imported.folder.run(&["import", "spring", "--strict", "application.yml"]);
    assert_eq!(strict.assert_code(1).stdout, imported.text);
}

#[test]
fn a_listener_whose_tls_cannot_be_used_stays_on_loopback() {
    for ssl in ["{ key-store: a.p12 }", "{ certificate: no.pem, certificate-private-key: no.key }"]
    {
        let imported = import(&format!("{ROUTE}server: {{ port: 8443, ssl: {ssl} }}"));
        imported.assert_todo(2, "");
        imported.assert("listeners.0", "{ address = '127.0.0.1:8443' }");
    }
}
