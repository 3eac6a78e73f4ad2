//! Routes, limiters, fallbacks and CORS that are Java code.

use super::*;

/// A `RouteLocator` with these calls on its builder.
fn locator(routes: &str) -> String {
    format!(
        "@Bean RouteLocator routes(RouteLocatorBuilder b) {{ return b.routes(){routes}.build(); }}\n"
    )
}

#[test]
fn constants_values_helpers_and_loops_are_worked_out() {
    let class = r#"
        static final String API = "/api";
        @Value("${orders.url:http://orders}") String orders;
        @Autowired Services services;
        @Bean RouteLocator routes(RouteLocatorBuilder b) {
            var all = b.routes().route("orders", r -> r.path(API + "/orders/**").filters(this::usual).uri(orders));
            services.getNames().forEach(name -> all.route(name, r -> r.order(-1).path("/%s/**".formatted(name)).uri("http://" + name)));
            return all.build();
        }
        GatewayFilterSpec usual(GatewayFilterSpec f) {
            return f.rewritePath(API + "/(?<rest>.*)", "/${rest}").setRequestHeader(HttpHeaders.USER_AGENT, "edge");
        }
        @Data @ConfigurationProperties("shop") static class Services { List<String> names; }"#;
    let imported = import_java(
        "shop.names: [a, b]\nspring.cloud.gateway.default-filters: [PrefixPath=/x]",
        class,
    );
    assert_eq!(imported.route_ids(), ["a", "b", "orders"]);
    imported.assert("routes.1.upstream", "'http://b'");
    imported.assert("routes.2.upstream", "'${ORDERS_URL:-http://orders}'");
    imported.assert("routes.2.skip", "'default-1'");
    imported.assert(
        "routes.2.filters",
        "[{ use = 'rewrite-path', regex = '/api/(?<rest>.*)', replacement = '/$rest' }, \
          { use = 'request-headers', set = { User-Agent = 'edge' } }]",
    );
    imported.assert_complete();
}

#[test]
fn a_route_that_is_not_understood_is_closed_and_takes_no_fewer_requests() {
    for (route, expected) in [
        (r#"r.path("/a/**").and().predicate(e -> true)"#, "/a/**"),
        (r#"r.path("/a/**").negate()"#, "/**"),
        (r#"r.path(Elsewhere.PATH)"#, "/**"),
        (r#"r.path("/a/**").filters(f -> f.filter((e, chain) -> chain.filter(e)))"#, "/a/**"),
        (
            r#"r.path("/a/**").filters(f -> f.setRequestHeader("X-A", UUID.randomUUID().toString()))"#,
            "/a/**",
        ),
        (r#"r.path("/a/**").filters(f -> Library.secure(f))"#, "/a/**"),
        (r#"r.path("/a/**").filters(f -> Clock.isNight() ? f.setStatus(403) : f)"#, "/a/**"),
    ] {
        let imported =
            import_java("", &locator(&format!(r#".route(r -> {route}.uri("http://a"))"#)));
        imported.assert("routes.0.match", &format!("{{ path = '{expected}' }}"));
        imported.assert("routes.0.filters.0.status", "503");
        imported.assert_todo_at("App.java:2", "");
    }
}

#[test]
fn a_key_resolver_gives_the_key_with_no_guess() {
    let yaml = "spring.security.oauth2.resourceserver.jwt.issuer-uri: https://id.test
spring.cloud.gateway.routes: [{ uri: 'http://a', filters: [RequestRateLimiter] }]";
    let with = |body: &str| {
        let rate = "@Bean RedisRateLimiter rate() { return new RedisRateLimiter(5, 9); }";
        import_java(yaml, &format!("@Bean KeyResolver byUser() {{ return e -> {body}; }}\n{rate}"))
    };
    let address = "e.getRequest().getRemoteAddress().getAddress().getHostAddress()";
    let header = r#"e.getRequest().getHeaders().getFirst("X-Key")"#;
    for (body, key) in [
        (format!("Mono.just({address})"), "'ip'"),
        (r#"Mono.just("all")"#.into(), "'route'"),
        ("e.getPrincipal().map(Principal::getName)".into(), "'subject'"),
        (
            format!(r#"Mono.justOrEmpty({header}).defaultIfEmpty("none")"#),
            "['header:X-Key', 'route']",
        ),
        (
            format!(
                "{{ String k = {header}; if (k == null || k.isBlank()) k = {address}; return Mono.just(k); }}"
            ),
            "['header:X-Key', 'ip']",
        ),
    ] {
        let imported = with(&body);
        imported.assert(
            "routes.0.filters",
            &format!("[{{ use = 'rate-limit', rate = '5/s', burst = 9, key = {key} }}]"),
        );
        imported.assert_complete();
    }
    let required = with(&format!("Mono.justOrEmpty({header})"));
    required.assert(
        "routes.0.filters.0",
        "{ use = 'respond', status = 403, unless = { header = 'X-Key' } }",
    );
    let by_query = with(r#"Mono.just(e.getRequest().getQueryParams().getFirst("user"))"#);
    by_query.assert_todo_at("App.java:2", "this KeyResolver is not one on");
    assert_contains(&by_query.report, CLOSED);
}

#[test]
fn a_fixed_fallback_is_a_success_only_for_the_methods_that_it_maps() {
    let yaml = format!(
        "{LOOPBACK}spring.cloud.gateway.routes:
- {{ uri: 'http://127.0.0.1:1', filters: [{{ name: CircuitBreaker, args: {{ fallbackUri: 'forward:/down/shop' }} }}] }}"
    );
    let controller = r#"@RestController @RequestMapping("/down") class Down {
        @GetMapping("/shop") Map<String, Object> shop() {
            Map<String, Object> answer = new HashMap<>();
            answer.put("items", List.of());
            answer.put("time", Instant.now());
            return answer;
        }
    }"#;
    let imported = import_module(&yaml, &[("src/main/java/Down.java", controller)]);
    imported.assert_complete();
    let gateway = serve(imported);
    assert_eq!(gateway.get("/books").send().assert_status(200).text(), r#"{"items":[]}"#);
    gateway.post("/books").send().assert_status(503);
}

#[test]
fn a_controller_that_computes_or_acts_is_closed_and_not_forwarded() {
    for body in ["return orders.find();", r#"orders.clear(); return "done";"#] {
        let class = format!(
            r#"@RestController class Own {{ Orders orders; @PostMapping("own") String own() {{ {body} }} }}"#
        );
        let imported = import_module(ROUTE, &[("src/main/java/Own.java", &class)]);
        assert_eq!(imported.route_ids(), ["Own.own", "a"]);
        imported.assert("routes.0.match", "{ path = '/own', method = 'POST' }");
        imported.assert_todo_at("Own.java:1", "works out its answer in Java");
    }
}

#[test]
fn a_customizer_bean_sets_the_breakers_defaults() {
    let imported = import_java(
        "spring.cloud.gateway.routes: [{ uri: 'http://a', filters: [CircuitBreaker] }]",
        "@Bean Customizer<ReactiveResilience4JCircuitBreakerFactory> usual() {
            return factory -> factory.configureDefault(id -> new Resilience4JConfigBuilder(id)
                .circuitBreakerConfig(CircuitBreakerConfig.custom().slidingWindowSize(7).build())
                .timeLimiterConfig(TimeLimiterConfig.custom().timeoutDuration(Duration.ofSeconds(4)).build())
                .build());
        }",
    );
    imported.assert("routes.0.breaker.window", "7");
    imported.assert("routes.0.timeouts.total", "'4s'");
    imported.assert_complete();
}

#[test]
fn a_cors_bean_becomes_the_policy_or_else_closes_other_origins() {
    let with = |origins: &str| {
        let bean = format!(
            r#"@Bean CorsWebFilter cors() {{
                var policy = new CorsConfiguration();
                policy.setAllowedOrigins({origins});
                policy.addAllowedMethod(HttpMethod.PUT);
                policy.addAllowedHeader("*");
                policy.setMaxAge(60L);
                var source = new UrlBasedCorsConfigurationSource();
                source.registerCorsConfiguration("/**", policy);
                return new CorsWebFilter(source);
            }}"#
        );
        import_java(ROUTE, &bean)
    };
    with(r#"List.of("https://a.test")"#)
        .assert("cors", "{ origins = 'https://a.test', methods = 'PUT', max-age = '1m' }");
    let unknown = with("Tenants.origins()");
    unknown.assert(
        "defaults.filters.0",
        "{ use = 'respond', status = 503, when = { header = 'Origin' } }",
    );
}
