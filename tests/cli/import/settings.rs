//! What lies around the routes: registries, Redis, issuers, TLS and tracing.

use super::*;

const BALANCED: &str =
    "spring.cloud.gateway.routes: [{ uri: 'lb://orders' }, { uri: 'lb:ws://orders' }]\n";

#[test]
fn a_service_is_found_in_the_registry_that_the_files_name() {
    let eureka = import(&format!(
        "{BALANCED}spring.application.name: edge\n\
         eureka.client.service-url.defaultZone: http://a:1/eureka/,http://b:2/eureka/\n\
         spring.cloud.gateway.discovery.locator.enabled: true"
    ));
    eureka.assert("upstreams", "{ orders = { discover = { eureka = 'orders' } } }");
    eureka.assert("routes.1.upstream", "'orders'");
    eureka.assert(
        "discovery.eureka",
        "{ urls = 'http://a:1/eureka/,http://b:2/eureka/', routes = { lower-case = false, include = '*', before = 'route-1' }, \
           register = { name = 'edge' } }",
    );
    eureka.assert_complete();

    let consul = import(&format!(
        "{BALANCED}spring.cloud.consul: {{ host: c, discovery: {{ register: false, acl-token: '${{SECRET}}' }} }}"
    ));
    consul.assert("upstreams.orders.discover", "{ consul = 'orders' }");
    consul.assert("discovery.consul", "{ url = 'http://c:8500', token = '${SECRET}' }");

    let kubernetes = import(&format!(
        "{BALANCED}spring.cloud.kubernetes.client: {{ namespace: shop, master-url: 'http://k:1' }}"
    ));
    kubernetes.assert("upstreams.orders.discover", "{ kubernetes = 'orders' }");
    kubernetes.assert("discovery.kubernetes.namespace", "'shop'");

    for (more, cause) in [
        ("", "no registry is named"),
        ("spring.cloud.nacos.server-addr: n:1", "Nacos is not supported"),
    ] {
        let imported = import(&format!("{BALANCED}{more}"));
        imported.assert_todo(1, cause);
        imported.assert("upstreams.orders.endpoints", "'${ORDERS_URL}'");
        assert!(imported.get("discovery").is_none(), "{}", imported.text);
    }
}

#[test]
fn a_locator_with_rules_of_its_own_opens_no_service() {
    let imported = import(&format!(
        "{ROUTE}spring.cloud.gateway.discovery.locator: {{ enabled: true, include-expression: x }}"
    ));
    imported.assert_todo(2, "the locator is off");
    assert!(imported.get("discovery.eureka.routes").is_none());
}

#[test]
fn a_locator_that_eureka_cannot_stand_for_is_written_out_before_the_files_routes() {
    let imported = import(&format!(
        "{BALANCED}spring.cloud.consul.discovery.register: false
spring.cloud.gateway.discovery.locator:
  enabled: true
  predicates: [{{ name: Path, args: {{ pattern: \"'/services/'+serviceId.toLowerCase()+'/**'\" }} }}]
  filters: [StripPrefix=2]"
    ));
    assert_eq!(imported.route_ids(), ["service-orders", "route-1", "route-2"]);
    imported.assert("routes.0.match.path", "'/services/orders/**'");
    imported.assert("routes.0.filters.0.parts", "2");
    imported.assert_complete();
}

#[test]
fn settings_with_a_counterpart_or_no_effect_leave_nothing_to_do() {
    let imported = import(&format!(
        "{ROUTE}server: {{ compression.enabled: true, error.whitelabel.enabled: false }}
spring.config.import: 'optional:configserver:'
spring.zipkin.base-url: ${{ZIPKIN:http://zipkin:9411/}}
management.endpoints.web.base-path: /manage
spring.cloud.gateway.globalcors.cors-configurations.[/**]:
  {{ allowed-origins: 'https://a.test', exposed-headers: '*', allow-credentials: true }}"
    ));
    imported.assert("defaults.filters.0.use", "'compress'");
    imported.assert("tracing.zipkin.url", "'${ZIPKIN:-http://zipkin:9411}/api/v2/spans'");
    imported.assert("routes.0.match.path", "['/manage/health', '/manage/health/readiness']");
    imported.assert("cors.credentials", "true");
    imported.assert_complete();
}

#[test]
fn okta_gives_a_login_and_a_resource_server() {
    let imported = import(&format!(
        "{ROUTE}okta.oauth2: {{ issuer: 'https://id.test', client-id: edge, client-secret: '{{cipher}}0a1b' }}"
    ));
    imported.assert("issuers.okta.client-secret", "'${DECRYPTED_OKTA_OAUTH2_CLIENT_SECRET}'");
    imported.assert("issuers.api.audience", "'api://default'");
    imported.assert("defaults.filters.0.use", "'oidc-login'");
    imported.assert("defaults.filters.1.use", "'keycloak-jwt'");
}

#[test]
fn a_breaker_inherits_its_settings_as_in_resilience4j() {
    let imported = import(
        "spring.cloud.gateway.routes: [{ id: a, uri: 'http://a', filters: [Retry=2, CircuitBreaker] }]
resilience4j:
  circuitbreaker:
    configs:
      default: { failure-rate-threshold: 25.5, wait-duration-in-open-state: 9s }
      timed: { sliding-window-type: TIME_BASED, sliding-window-size: 30 }
    instances.a: { base-config: timed, wait-duration-in-open-state: 5000 }
  timelimiter.configs.default.timeout-duration: PT4S",
    );
    imported.assert(
        "routes.0.breaker",
        "{ window = '30s', failure-rate = 25.5, open-for = '5s', statuses = [] }",
    );
    imported.assert("routes.0.timeouts", "{ response = '4s' }");
    imported.assert_complete();
}

#[test]
fn a_rate_limiter_brings_its_redis() {
    let imported = import(
        "spring.cloud.gateway.routes:
- uri: http://a
  filters: [{ name: RequestRateLimiter, args: { redis-rate-limiter: { replenishRate: 5, burstCapacity: 10 } } }]
spring.security.oauth2.resourceserver.jwt.issuer-uri: https://id.test/realms/shop
spring.data.redis: { password: '${SECRET}', sentinel: { master: m, nodes: 'a:1, b:2' } }",
    );
    imported.assert(
        "routes.0.filters",
        "[{ use = 'rate-limit', rate = '5/s', burst = 10, key = 'subject' }]",
    );
    imported.assert(
        "redis",
        "{ sentinel = { master = 'm', urls = ['redis://a:1', 'redis://b:2'] }, \
           password = '${SECRET}', on-failure = 'allow' }",
    );
}

#[test]
fn a_resource_server_that_took_every_audience_says_so() {
    let jwt = "spring.security.oauth2.resourceserver.jwt";
    let open = import(&format!("{ROUTE}{jwt}.issuer-uri: https://id.test"));
    open.assert("issuers.api.audience", "'*'");
    assert_contains(&open.report, "any application");

    let named = import(&format!("{ROUTE}{jwt}: {{ issuer-uri: 'https://id.test', audiences: a }}"));
    named.assert("issuers.api.audience", "'a'");
    assert!(!named.report.contains("any application"), "{}", named.report);
}

#[test]
fn a_login_relays_its_token_only_where_spring_did() {
    let imported = import(
        "spring.cloud.gateway.routes: [{ uri: 'http://a', filters: [TokenRelay=] }, { uri: 'http://b' }]
spring.security.oauth2.client:
  provider.shop.issuer-uri: https://id.test/realms/shop
  registration.keycloak:
    provider: shop
    client-id: gateway
    client-secret: ${SECRET}
    scope: openid,profile
    redirect-uri: '{baseUrl}/login/oauth2/code/{registrationId}'",
    );
    imported.assert("issuers.keycloak.client-secret", "'${SECRET}'");
    imported.assert("issuers.keycloak.clients", "'gateway'");
    imported.assert("defaults.filters.0.use", "'oidc-login'");
    imported.assert("defaults.filters.0.scopes", "['profile']");
    assert!(imported.get("defaults.filters.0.callback-path").is_none());
    assert!(imported.get("routes.0.filters").is_none());
    imported.assert("routes.1.filters.0.remove", "'Authorization'");
    imported.assert_todo(4, "COOKIE_SECRET");
}

#[test]
fn a_certificate_on_the_class_path_is_found_beside_the_file() {
    let key = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let yaml = format!(
        "{ROUTE}server.ssl: {{ certificate: 'classpath:a.pem', certificate-private-key: 'file:b.pem' }}"
    );
    let (cert, key) = (key.cert.pem(), key.signing_key.serialize_pem());
    let files = [("src/application.yml", &*yaml), ("src/a.pem", &cert), ("b.pem", &key)];
    let imported = import_files(&files, &["src/application.yml"]);
    imported.assert("listeners.0.tls.certificates", "[{ cert = 'src/a.pem', key = 'b.pem' }]");
    imported.assert_complete();
}

#[test]
fn tracing_and_the_actuator_carry_over() {
    let imported = import(&format!(
        "{ROUTE}spring.application.name: edge
management:
  endpoints.web.exposure.include: '*'
  tracing: {{ sampling.probability: 0.07, propagation.type: B3_MULTI }}
  zipkin.tracing.endpoint: http://zipkin:9411/api/v2/spans"
    ));
    imported.assert(
        "tracing",
        "{ service-name = 'edge', sample = 7, propagate = 'b3-multi', \
           zipkin = { url = 'http://zipkin:9411/api/v2/spans' } }",
    );
    assert_eq!(imported.route_ids(), ["health", "liveness", "actuator", "a"]);
    imported.assert_complete();
}

#[test]
fn the_configurations_that_are_compared_with_spring_leave_no_route_closed() {
    for (name, text) in [
        ("predicates.yml", include_str!("spring/predicates.yml")),
        ("filters.yml", include_str!("spring/filters.yml")),
        ("defaults.yml", include_str!("spring/defaults.yml")),
    ] {
        import_files(&[(name, text)], &["--strict", name]).assert_complete();
    }
}

#[test]
fn thousands_of_upstreams_with_one_breaker_get_a_name_each() {
    let route = |number| format!("- {{ uri: 'http://h{}' }}\n", number / 2);
    let imported = import(&format!(
        "spring.cloud.gateway.default-filters: [CircuitBreaker=all]\n\
         spring.cloud.gateway.routes:\n{}",
        String::from_iter((0..6000).map(route))
    ));
    imported.assert("routes.1.upstream", "'all'");
    imported.assert("routes.5999.upstream", "'all-3000'");
}

#[test]
fn a_fallback_goes_to_the_first_enabled_route_for_its_path() {
    let imported = import(
        "spring.cloud.gateway.routes:
- { uri: 'http://a', filters: [{ name: CircuitBreaker, args: { fallbackUri: 'forward:/x/y' } }] }
- { uri: 'http://all', predicates: [Path=/**] }
- { uri: 'http://off', predicates: [Path=/x/y], enabled: false }
- { uri: 'http://first', predicates: [Path=/x/**] }
- { uri: 'http://second', predicates: [Path=/x/y] }",
    );
    imported.assert(
        "routes.0.fallback",
        "{ upstream = 'http://first', path = '/x/y', maybe-delivered = true }",
    );
}
