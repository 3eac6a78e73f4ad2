//! Finding a module, and reading its build and its sources.

use super::*;

const YAML: &str = "edge/src/main/resources/application.yml";
const GATEWAY: &str = "spring-cloud-starter-gateway";
const FILTER: &str = "\n@Component class Auth implements GlobalFilter {}";

#[test]
fn a_module_is_found_from_its_folder_from_above_and_from_a_file_in_it() {
    let pom = pom("3.5.0", &[GATEWAY]);
    let port = ("edge/src/main/resources/application.properties", "server.port=81");
    let files =
        [(YAML, ROUTE), port, ("edge/pom.xml", &pom), ("edge/src/main/java/Auth.java", FILTER)];
    for path in ["edge", ".", YAML, "edge/src/main/java"] {
        let imported = import_files(&files, &[path]);
        imported.assert_todo_at("edge/src/main/java/Auth.java:2", "Auth is code");
        imported.assert("listeners.0.address", "'0.0.0.0:81'");
    }
    assert!(import(ROUTE).report.starts_with("Java was not seen"));
    let empty = Folder::new().run(&["import", "spring", "."]).assert_code(1);
    assert_contains(&empty.stderr, "has no src/main");
}

#[test]
fn whatever_may_guard_requests_in_the_code_or_the_build_closes_every_route() {
    let security = pom("3.5.0", &["spring-boot-starter-security"]);
    let sa_token = pom("3.5.0", &["sa-token-reactor-spring-boot3-starter"]);
    for (file, text, words) in [
        ("edge/src/main/java/Auth.java", "\nclass Auth implements GlobalFilter {}", "Auth is code"),
        (
            "edge/src/main/java/A.java",
            "class A { @Bean\nAuthenticationWebFilter login() {} }",
            "A.login is code",
        ),
        ("edge/src/main/java/A.java", "class A {\nvoid broken( { }", "cannot be parsed"),
        (
            "edge/src/main/kotlin/R.kt",
            "class Rules {\nfun a(): SecurityWebFilterChain",
            "Rules uses",
        ),
        ("edge/src/main/kotlin/F.kt", "@Component\nclass Audit : WebFilter", "Audit is code"),
        (
            "edge/build.gradle",
            "\nimplementation libs.spring.boot.starter.security",
            "asked every request",
        ),
        ("edge/pom.xml", &security, "asked every request"),
        ("edge/pom.xml", &sa_token, "sa-token"),
    ] {
        let imported = import_files(&[(YAML, ROUTE), (file, text)], &["edge"]);
        imported.assert_todo_at(&format!("{file}:2"), words);
        imported.assert("defaults.filters.0.status", "503");
    }
    let routes =
        ("edge/src/main/kotlin/R.kt", "class Routes {\nfun a(builder: RouteLocatorBuilder)");
    let imported = import_files(&[(YAML, ROUTE), routes], &["edge"]);
    assert_eq!(imported.route_ids(), ["not-imported", "a"]);
    assert_contains(&imported.report, "until you edit them: 2.");

    for (file, text) in [
        ("edge/src/main/java/A.java", "// GlobalFilter\nclass A { String b = \"WebFilter\"; }"),
        (
            "edge/src/main/java/A.java",
            "@Profile(\"test\") @Component class A implements WebFilter {}",
        ),
        ("edge/src/main/kotlin/Main.kt", "@SpringBootApplication class Main"),
        ("edge/src/test/java/Fake.java", FILTER),
        ("orders/src/main/java/Auth.java", FILTER),
    ] {
        import_files(&[(YAML, ROUTE), (file, text)], &["edge"]).assert_complete();
    }
}

#[test]
fn a_module_brings_its_parents_properties_and_the_code_that_it_depends_on() {
    let parent = "<project><artifactId>shop</artifactId><modules><module>common</module></modules>
        <profiles><profile><activation><activeByDefault>true</activeByDefault></activation>
        <properties><port>81</port></properties></profile></profiles></project>";
    let own = pom("1", &[GATEWAY, "common", "spring-cloud-starter-netflix-eureka-client"]);
    let yaml = "server.port: @port@\nspring.application.name: @artifactId@\ninfo: @unknown@
spring.cloud.gateway.routes: [{ uri: 'lb://orders' }]";
    let imported = import_files(
        &[
            (YAML, yaml),
            ("pom.xml", parent),
            ("edge/pom.xml", &own.replace("spring-boot-starter-parent", "shop")),
            ("common/pom.xml", "<project><artifactId>common</artifactId></project>"),
            ("common/src/main/java/Auth.java", FILTER),
        ],
        &["edge"],
    );
    imported.assert("listeners.0.address", "'0.0.0.0:81'");
    imported.assert("discovery.eureka.register.name", "'edge'");
    imported.assert_todo_at("common/src/main/java/Auth.java:2", "Auth is code");
}

#[test]
fn springs_version_decides_on_trailing_slashes_and_shared_buckets() {
    let yaml = "spring.cloud.gateway.server.webflux.routes:
- uri: http://a
  predicates: [Path=/a]
  filters: [{ name: RequestRateLimiter, args: { redis-rate-limiter: { replenishRate: 5, burstCapacity: 9 } } }]";
    let key = (
        "src/main/java/K.java",
        "@Configuration class K { @Bean KeyResolver k() { return e -> Mono.just(\"all\"); } }",
    );
    let old = import_module(
        yaml,
        &[key, ("build.gradle", "id 'org.springframework.boot' version '3.2.1'")],
    );
    old.assert("routes.0.match.path", "['/a', '/a/']");
    old.assert("routes.0.filters.0.bucket", "'5-s-9'");
    let new = import_module(yaml, &[key, ("pom.xml", &pom("4.0.1", &[GATEWAY]))]);
    new.assert("routes.0.match.path", "'/a'");
    assert!(new.get("routes.0.filters.0.bucket").is_none());
}

#[test]
fn imported_files_and_those_of_the_projects_config_server_are_read() {
    let yaml = "spring.application.name: edge\nspring.config.import: ['configserver:', 'classpath:port.yml']";
    let files = [
        (YAML, yaml),
        ("settings.gradle", ""),
        ("edge/src/main/resources/port.yml", "server.port: 81"),
        ("config-repo/edge.yml", ROUTE),
    ];
    let imported = import_files(&files, &["edge"]);
    assert_eq!(imported.route_ids(), ["a"]);
    imported.assert("listeners.0.address", "'0.0.0.0:81'");
    imported.assert_complete();

    let in_nacos = import_module("spring.config.import: optional:nacos:edge.yml", &[]);
    in_nacos.assert_todo_at("application.yml:1", "Nacos is not supported");
    assert_contains(&in_nacos.report, CLOSED);
}

#[test]
fn huge_or_endless_sources_end_in_a_message() {
    let refusal = |file: &str, text: String| {
        let folder = Folder::new();
        folder.write(YAML, ROUTE);
        folder.write(file, text);
        folder.run(&["import", "spring", "edge"]).assert_code(1).stderr
    };
    let java = "edge/src/main/java/A.java";
    assert_contains(refusal(java, " ".repeat(2 << 20)), "A.java: it is larger than 1MiB");
    assert_contains(
        refusal("edge/pom.xml", "<project><a></project>".into()),
        "cannot read edge/pom.xml as XML",
    );
    assert_contains(refusal("edge/pom.xml", "<a>".repeat(300_000)), "cannot read edge/pom.xml");
    let doubling = "@Configuration class A { String f(String s) { return f(s + s) + f(s); }
        @Bean RouteLocator r(RouteLocatorBuilder b) { return f(\"x\"); } }";
    assert_contains(refusal(java, doubling.into()), "following the Java takes over");

    let nested = format!("{}1{}", "(".repeat(50_000), ")".repeat(50_000));
    for body in [format!("return {nested};"), "return r(b);".into()] {
        let imported = import_java(
            ROUTE,
            &format!("@Bean RouteLocator r(RouteLocatorBuilder b) {{ {body} }}"),
        );
        assert_eq!(imported.route_ids(), ["not-imported", "a"]);
    }
}

#[test]
fn the_modules_that_are_compared_with_spring_leave_nothing_to_do() {
    for module in ["webflux", "mvc"] {
        let folder = Folder::new();
        folder.write("public.pem", SigningKey::number(0).public_pem());
        let module = format!("{}/tests/cli/import/spring/{module}", env!("CARGO_MANIFEST_DIR"));
        folder.run(&["import", "spring", "--strict", &module]).assert_code(0);
    }
}
