//! Filters that are the project's own code.

use serde_json::json;

use super::*;

const FACTORY: &str = r#"@Component
class TenantGatewayFilterFactory extends AbstractGatewayFilterFactory<TenantGatewayFilterFactory.Config> {
    @Value("${tenants.header:X-Tenant}") String header;
    public List<String> shortcutFieldOrder() { return List.of("type", "maxUsers"); }
    public GatewayFilter apply(Config config) { return (exchange, chain) -> chain.filter(exchange); }
    static class Config { String type; int maxUsers; boolean enabled; }
}"#;
const ROUTES: &str = "spring.cloud.gateway.routes:
- { uri: 'http://a', predicates: [Path=/a/**], filters: ['Tenant=gold, 7'] }
- { uri: 'http://a', predicates: [Path=/b/**] }";

#[test]
fn a_factory_closes_only_the_routes_that_name_it() {
    let imported = import_module(ROUTES, &[("src/main/java/Tenant.java", FACTORY)]);
    imported.assert_todo_at("Tenant.java:2", "TenantGatewayFilterFactory is code");
    assert_contains(&imported.report, CLOSED);
}

#[test]
fn a_scaffold_has_the_filters_settings_and_its_wiring_and_is_never_written_over() {
    let folder = import_module(ROUTES, &[("src/main/java/Tenant.java", FACTORY)]).folder;
    let import = || folder.run(&["import", "spring", ".", "--scaffold", "plugins"]).assert_code(0);
    let first = import();
    assert_contains(&first.stderr, "gatewright plugin build plugins/tenant-filter");
    assert_contains(
        &first.stdout,
        "[plugins.tenant-filter]\npath = \"plugins/tenant-filter/plugin.wasm\"",
    );
    assert_contains(
        &first.stdout,
        r#"
  { use = "tenant-filter", type = "gold", max-users = "7", header = "${TENANTS_HEADER:-X-Tenant}" },"#,
    );
    let source = folder.read("plugins/tenant-filter/src/lib.rs");
    for field in ["r#type: Option<String>", "max_users: Option<i64>", "own_enabled: Option<bool>"] {
        assert_contains(&source, field);
    }

    folder.write("plugins/tenant-filter/src/lib.rs", "mine");
    assert_contains(&import().stderr, "is left as it is");
    assert_eq!(folder.read("plugins/tenant-filter/src/lib.rs"), "mine");
}

#[test]
fn a_check_of_a_shared_secret_comes_with_its_replacement_to_uncomment() {
    const SECRET: &str = "0123456789abcdef0123456789abcdef";
    let backend = Backend::echo();
    let yaml = format!(
        "{LOOPBACK}jwt.key: {SECRET}\nspring.cloud.gateway.routes: [{{ uri: 'http://{}' }}]",
        backend.address()
    );
    let classes = r#"@Component class Tokens {
        final Key key;
        Tokens(@Value("${jwt.key}") String secret) { key = Keys.hmacShaKeyFor(secret.getBytes(UTF_8)); }
        Claims read(String token) { return Jwts.parser().verifyWith(key).build().parseSignedClaims(token).getPayload(); }
    }
    @Component @RequiredArgsConstructor class Auth implements GlobalFilter {
        private final Tokens tokens;
        public Mono<Void> filter(ServerWebExchange exchange, GatewayFilterChain chain) {
            try { tokens.read(exchange.getRequest().getHeaders().getFirst("Authorization")); } catch (Exception e) { return null; }
            return chain.filter(exchange);
        }
    }"#;
    let imported = import_module(&yaml, &[("src/main/java/Auth.java", classes)]);
    imported.assert_todo_at("Auth.java:6", "uncomment [issuers.shared-secret]");
    assert_contains(&imported.report, CLOSED);

    let lines = imported.text.lines().filter(|line| !line.contains("status = 503"));
    let text = Vec::from_iter(lines).join("\n").replace("# [issuers", "[issuers");
    imported
        .folder
        .write("gateway.toml", text.replace("# secret =", "secret =").replace("# { use", "{ use"));
    let gateway = serve(imported);
    gateway.get("/").send().assert_status(401);
    gateway
        .get("/")
        .bearer(&hmac_token("HS256", SECRET, &json!({ "exp": now() + 60 })))
        .send()
        .assert_status(200);
}
