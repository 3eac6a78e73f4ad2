//! Security chains. `cargo xtask interop spring` compares more of them with Spring itself.

use serde_json::json;

use super::*;

const CONVERTER: &str = r#"
    static class Roles implements Converter<Jwt, AbstractAuthenticationToken> {
        @Value("${client:web}") String client;
        public AbstractAuthenticationToken convert(Jwt jwt) {
            var all = new ArrayList<String>();
            Map<String, Object> realm = jwt.getClaim("realm_access");
            if (realm != null) all.addAll((List<String>) realm.get("roles"));
            return new JwtAuthenticationToken(jwt, all.stream().map(it -> new SimpleGrantedAuthority("ROLE_" + it)).toList());
        }
    }"#;

struct Secured {
    gateway: Gateway,
    issuer: Issuer,
    report: String,
    _backend: Backend,
}

/// `calls` are those on the chain's builder, beside its resource server.
fn secured(calls: &str, members: &str) -> Secured {
    let (backend, issuer) = (Backend::echo(), Issuer::http());
    let yaml = format!(
        "{LOOPBACK}spring.security.oauth2.resourceserver.jwt.issuer-uri: {}
spring.cloud.gateway.routes: [{{ uri: 'http://{}' }}]",
        issuer.claims(json!({}))["iss"].as_str().unwrap(),
        backend.address()
    );
    let imported = import_java(
        &yaml,
        &format!(
            "@Bean SecurityWebFilterChain chain(ServerHttpSecurity http) {{ http{calls};
                http.oauth2ResourceServer().jwt().jwtAuthenticationConverter(new Roles());
                return http.build();
            }} {members}"
        ),
    );
    Secured { report: imported.report.clone(), gateway: serve(imported), issuer, _backend: backend }
}

impl Secured {
    /// With no token, with a user's, and with an administrator's.
    #[track_caller]
    fn assert(&self, method: &str, path: &str, expected: [u16; 3]) {
        let status = |role: &str| {
            let request = self.gateway.request(method, path);
            let token = self.issuer.token(json!({ "realm_access": { "roles": [role] } }));
            if role.is_empty() { request } else { request.bearer(&token) }.send().status()
        };
        assert_eq!(["", "USER", "ADMIN"].map(status), expected, "{method} {path}\n{}", self.report);
    }
}

#[test]
fn the_first_rule_that_matches_decides_and_no_rule_refuses() {
    let shop = secured(
        r#".csrf().disable().authorizeExchange()
            .pathMatchers("/shop/admin/**").hasRole("ADMIN")
            .pathMatchers(HttpMethod.GET, "/shop/**").permitAll()
            .pathMatchers("/shop/**").hasAnyRole("USER")
            .pathMatchers("/account").authenticated()"#,
        CONVERTER,
    );
    assert_contains(&shop.report, "Left to do: 0.");
    shop.assert("GET", "/shop/admin/x", [401, 403, 200]);
    shop.assert("POST", "/shop/admin/x", [401, 403, 200]);
    shop.assert("GET", "/shop/x", [200, 200, 200]);
    shop.assert("POST", "/shop/x", [401, 200, 403]);
    shop.assert("GET", "/account", [401, 200, 200]);
    shop.assert("GET", "/other", [401, 403, 403]);
    shop.assert("GET", "/shop/ADMIN/x", [401, 403, 200]);
    shop.gateway.get("/shop/x").bearer("nonsense").send().assert_status(401);
}

#[test]
fn a_comment_ends_at_a_lone_carriage_return() {
    let calls = ".authorizeExchange() // first\r.pathMatchers(\"/a\").denyAll()\n.anyExchange().permitAll()";
    secured(calls, CONVERTER).assert("GET", "/a", [401, 403, 403]);
}

#[test]
fn csrf_protection_that_is_left_on_refuses_a_post_without_a_token() {
    let shop = secured(".authorizeExchange(all -> all.anyExchange().permitAll())", CONVERTER);
    shop.assert("GET", "/", [200, 200, 200]);
    shop.assert("POST", "/", [403, 200, 200]);
}

#[test]
fn a_rule_that_is_not_understood_closes_its_own_requests() {
    let shop = secured(
        r#".authorizeExchange(all -> all
            .pathMatchers("/own/**").access(new Owner())
            .pathMatchers(Library.OPEN).permitAll()
            .pathMatchers("/a").hasRole("ADMIN")
            .matchers(new Night()).hasRole("ADMIN")
            .anyExchange().permitAll())"#,
        CONVERTER,
    );
    shop.assert("GET", "/own/7", [503, 503, 503]);
    shop.assert("GET", "/a", [401, 403, 200]);
    shop.assert("GET", "/b", [503, 503, 503]);
    assert_contains(&shop.report, "App.java:3: todo: this rule is not understood");
}

#[test]
fn a_converter_that_does_more_than_the_usual_closes_the_rules_with_roles() {
    let rules = r#".authorizeExchange(all -> all.pathMatchers("/a").hasRole("ADMIN").anyExchange().authenticated())"#;
    for more in [r#".filter(it -> it.startsWith("app"))"#, ".filter(Library::isActive)"] {
        let shop =
            secured(rules, &CONVERTER.replace("all.stream()", &format!("all.stream(){more}")));
        shop.assert("GET", "/a", [503, 503, 503]);
        shop.assert("GET", "/b", [401, 200, 200]);
    }
    // Spring's hasRole then looks for ROLE_ADMIN in the token.
    secured(rules, &CONVERTER.replace(r#""ROLE_" + it"#, "it")).assert(
        "GET",
        "/a",
        [401, 403, 403],
    );
}

#[test]
fn a_chain_that_may_do_anything_closes_every_route() {
    let yaml =
        format!("{ROUTE}spring.security.oauth2.resourceserver.jwt.issuer-uri: https://id.test");
    let open = "http.authorizeExchange(all -> all.anyExchange().permitAll())";
    for (annotation, statement) in [
        ("", format!("if (System.getenv(\"OPEN\") != null) {open}")),
        ("", format!("Library.secure({open})")),
        ("", format!("{open}.addFilterAt(new Audit(), SecurityWebFiltersOrder.FIRST)")),
        ("", format!("{open}.x509(withDefaults())")),
        (
            "",
            format!(
                "{open}.oauth2ResourceServer(it -> it.jwt(jwt -> jwt.jwtDecoder(token -> null)))"
            ),
        ),
        ("@ConditionalOnClass(Library.class)", open.into()),
    ] {
        let bean = format!(
            "{annotation} @Bean SecurityWebFilterChain c(ServerHttpSecurity http) {{ {statement}; return http.build(); }}"
        );
        let imported = import_java(&yaml, &bean);
        imported.assert_todo_at("App.java:2", "");
        assert_contains(&imported.report, CLOSED);
    }
    let for_tests = format!(
        "@Profile(\"dev\") @Bean SecurityWebFilterChain c(ServerHttpSecurity http) {{ return {open}.build(); }}"
    );
    import_java(&yaml, &for_tests)
        .assert("defaults.filters", "[{ use = 'keycloak-jwt', issuer = 'api', headers = {} }]");
}

#[test]
fn a_decoder_bean_names_the_issuer() {
    let imported = import_java(
        ROUTE,
        r#"@Bean SecurityWebFilterChain c(ServerHttpSecurity http) {
            return http.authorizeExchange(it -> it.anyExchange().authenticated()).oauth2ResourceServer(it -> it.jwt(withDefaults())).build();
        }
        @Bean ReactiveJwtDecoder decoder(@Value("${token.key:0123456789abcdef0123456789abcdef}") String key) {
            return NimbusReactiveJwtDecoder.withSecretKey(new SecretKeySpec(key.getBytes(), "HmacSHA256")).build();
        }"#,
    );
    imported.assert("issuers.api.secret", "'${TOKEN_KEY:-0123456789abcdef0123456789abcdef}'");
    imported.assert_complete();
}

#[test]
fn a_login_leaves_the_open_paths_open() {
    let issuer = Issuer::http();
    let backend = Backend::echo();
    let yaml = format!(
        "{LOOPBACK}spring.cloud.gateway.routes: [{{ uri: 'http://{}', predicates: ['Path=/open,/account'] }}]
spring.security.oauth2.client: {{ registration.shop.client-id: edge, provider.shop.issuer-uri: '{}' }}",
        backend.address(),
        issuer.claims(json!({}))["iss"].as_str().unwrap(),
    );
    let gateway = serve(import_java(
        &yaml,
        r#"@Bean SecurityWebFilterChain c(ServerHttpSecurity http) {
            return http.authorizeExchange(it -> it.pathMatchers("/open").permitAll().anyExchange().authenticated())
                .oauth2Login(withDefaults()).build();
        }"#,
    ));
    gateway.get("/open").send().assert_status(200);
    gateway.post("/open").send().assert_status(403);
    gateway.get("/account").send().assert_status(401);
    gateway.get("/login/oauth2/code/shop?code=1&state=2").send().assert_status(400);
}
