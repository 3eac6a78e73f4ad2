use std::fs;

use serde_json::Value;

use super::*;

#[test]
fn it_names_who_refused_and_why_whatever_the_logs_level() {
    let (backend, closed, issuer) = (Backend::echo(), Port::reserve(), Issuer::http());
    let routes = [
        route("keyed", &backend, KEYED),
        route("token", &backend, r#"{ use = "keycloak-jwt", issuer = "shop" }"#),
        route("limited", &backend, r#"{ use = "rate-limit", rate = "1/h" }"#),
        route("faulty", &backend, r#"{ use = "misbehaving", do = "panic" }"#),
        route("down", &closed, ""),
    ];
    let config = format!(
        "{LOGGING}[issuers.shop]\nurl = \"{issuer}\"\naudience = \"*\"\n{}",
        routes.concat()
    );
    let gateway = Gateway::builder().guest("misbehaving", "").start(&config);
    let id = gateway
        .get("/limited")
        .send()
        .assert_status(200)
        .header("x-correlation-id")
        .unwrap()
        .to_owned();
    let passed = gateway.log.wait_for_request("request", &id);
    assert!(passed["refused_by"].is_null() && passed["reason"].is_null(), "{passed}");
    let [upstream, filters, all] =
        ["upstream_ms", "filters_ms", "duration_ms"].map(|it| passed[it].as_f64().unwrap());
    assert!(upstream > 0.0 && filters > 0.0 && upstream + filters <= all, "{passed}");

    gateway.folder.replace(
        "gateway.toml",
        gateway.config(format!("[log]\nlevel = \"error\"\n{config}{}", route("new", &backend, ""))),
    );
    eventually("it has reloaded", || gateway.get("/new").send().status() == 200);
    for (path, status, refused_by) in [
        ("/keyed", 401, "api-key"),
        ("/token", 401, "keycloak-jwt"),
        ("/limited", 429, "rate-limit"),
        ("/faulty", 500, "misbehaving"),
        ("/down", 502, "gateway"),
        ("/nowhere", 404, "gateway"),
    ] {
        let line = gateway
            .log
            .wait_for_request("request", &gateway.get(path).send().assert_problem(status));
        assert_eq!(line["refused_by"], refused_by, "{line}");
        assert!(line["reason"].as_str().is_some_and(|it| !it.is_empty()), "{line}");
    }
}

#[test]
fn the_combined_format_keeps_a_clients_text_inside_its_quotes() {
    let backend = Backend::saying("twelve bytes");
    let log = "[log]\naccess-format = \"combined\"\n";
    let gateway = Gateway::start(format!("{log}{LOGGING}{}", route("api", &backend, KEYED)));

    let call = gateway.get("/api/a?token=secret").header("ApiKey", KEY);
    call.header("Referer", "http://shop/b?secret")
        .header("User-Agent", "a\" \"b")
        .send()
        .assert_status(200);

    gateway.log.wait_for_text("127.0.0.1 - shop [");
    gateway
        .log
        .wait_for_text(r#"+0000] "GET /api/a HTTP/1.1" 200 12 "http://shop/b" "a\x22 \x22b""#);
}

#[test]
fn its_file_loses_no_line_to_a_rotation_by_renaming_or_by_truncating() {
    let backend = Backend::echo();
    let log = "[log]\naccess-file = \"access.log\"\n";
    let mut gateway = Gateway::start(format!("{log}{LOGGING}{}", route("api", &backend, "")));
    let folder = &gateway.folder;
    let paths_in = |file: &str| {
        let text = fs::read_to_string(folder.path(file)).unwrap_or_default();
        let lines = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        Vec::from_iter(lines.map(|line| line["path"].as_str().unwrap().to_owned()))
    };
    let logs_alone = |path: &str| {
        gateway.get(path).send().assert_status(200);
        eventually(path, || paths_in("access.log") == [path]);
    };

    logs_alone("/api/1");
    fs::rename(folder.path("access.log"), folder.path("access.log.1")).unwrap();
    folder.write("access.log", "");
    logs_alone("/api/2");
    folder.write("access.log", "");
    logs_alone("/api/3");
    fs::remove_file(folder.path("access.log")).unwrap();
    eventually("the file is made again", || {
        gateway.get("/api/4").send();
        !paths_in("access.log").is_empty()
    });

    assert_eq!(paths_in("access.log.1"), ["/api/1"]);
    gateway.stop();
    assert!(gateway.log.lines("request").is_empty());
}

#[test]
fn an_unknown_property_or_a_file_that_cannot_be_made_is_refused() {
    let filter = r#"{ use = "logging", fields = { a = { property = "request.reson" } } }"#;
    let folder = Gateway::builder().write(route("api", "http://127.0.0.1:1", filter));
    assert_contains(folder.run(&["check"]).assert_code(1).stderr, "request.reason");

    let folder = Gateway::builder().write(
        route("api", "http://127.0.0.1:1", "") + "[log]\naccess-file = \"absent/access.log\"\n",
    );
    let outcome = folder.run(&["run"]).assert_code(1);
    assert_contains(outcome.stderr + &outcome.stdout, "absent/access.log");
}
