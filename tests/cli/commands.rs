//! `check`, `init`, `token`, `demo` and `completions`.

use std::process::Command;

use base64::Engine;
use serde_json::{Value, json};

use crate::support::*;

const SECRET_ISSUER: &str = r#"
    [issuers.shop]
    secret = "a-shared-secret-of-more-than-32-bytes"
    url = "https://shop.test"
    audience = "gateway"
"#;

#[test]
fn wrong_usage_exits_with_2() {
    let folder = Folder::new();

    for arguments in [
        &[][..],
        &["serve"],
        &["run", "--fast"],
        &["demo", "-c", "mine.toml"],
        &["token", "--issuer", "shop"],
    ] {
        assert_contains(folder.run(arguments).assert_code(2).stderr, "Usage");
    }
}

#[test]
fn check_binds_and_contacts_nothing() {
    let [taken, upstream, issuer, redis] = [(); 4].map(|()| RawBackend::new());
    let tables = format!(
        "[redis]\nurl = \"redis://{}\"\n[issuers.shop]\nurl = \"{issuer}\"\naudience = \"*\"\n",
        redis.address()
    );
    let filters =
        r#"{ use = "keycloak-jwt", issuer = "shop" }, { use = "rate-limit", rate = "1/s" }"#;
    let builder = Gateway::builder().listener(&format!("address = \"{}\"", taken.address()));

    let outcome = builder.write(tables + &route("api", &upstream, filters)).run(&["check"]);

    assert_contains(outcome.assert_code(0).stdout, "gateway.toml is valid");
    assert!([upstream, issuer, redis].iter().all(|server| server.try_accept().is_none()));
}

#[test]
fn check_warns_of_a_route_that_can_never_match() {
    let hidden =
        "[[routes]]\nid = \"hidden\"\nmatch = { path = \"/api/a\" }\nrespond = { status = 204 }";
    let folder = Gateway::builder().write(route("api", Port::reserve(), "") + hidden);

    let stderr = folder.run(&["check"]).assert_code(0).stderr;

    assert!(stderr.starts_with("warning: gateway.toml:"), "{stderr}");
    assert_contains(stderr, "hidden");
}

#[test]
fn paths_are_relative_to_the_file_that_c_names() {
    let site = Gateway::builder().guest("probe", "").write(route(
        "api",
        Port::reserve(),
        r#"{ use = "probe" }"#,
    ));

    Folder::new().run(&["check", "-c", site.path("gateway.toml").to_str().unwrap()]).assert_code(0);
}

#[test]
fn init_writes_a_file_that_passes_check_and_serves() {
    let folder = Folder::new();

    assert_contains(folder.run(&["init"]).assert_code(0).stdout, "gatewright run");

    assert_eq!(folder.run(&["check"]).assert_code(0).stderr, "");
    assert_contains(folder.run(&["test"]).assert_code(0).stdout, "pass  nothing else does");
    let config = folder.read("gateway.toml").replace(":8080", ":0").replace(":9901", ":0");
    folder.write("gateway.toml", config);
    let gateway = Gateway::spawn(folder.command(&["run"]), folder);
    gateway.get("/hello").send().assert_status(200);
    gateway.log.wait_for("admin listening");
}

#[test]
fn init_never_overwrites() {
    let folder = Folder::new();
    folder.write("gateway.toml", "# mine");

    assert_contains(folder.run(&["init"]).assert_code(1).stderr, "exists");

    assert_eq!(folder.read("gateway.toml"), "# mine");
    folder.run(&["init", "-c", "other/new.toml"]).assert_code(0);
    assert_contains(folder.read("other/new.toml"), "[[routes]]");
}

#[test]
fn token_prints_only_a_token_that_the_gateway_takes() {
    let backend = Backend::echo();
    let filter = r#"{ use = "keycloak-jwt", issuer = "shop", roles = "ADMIN" }"#;
    let gateway = Gateway::start(route("api", &backend, filter) + SECRET_ISSUER);
    let sign = |options: &str| {
        let line = format!("token --issuer shop --subject ada {options}");
        let printed =
            gateway.folder.run(&Vec::from_iter(line.split_whitespace())).assert_code(0).stdout;
        printed.strip_suffix('\n').unwrap().to_owned()
    };
    let before = now();

    let token =
        sign("--roles USER,ADMIN --claim email=ada@shop.test --claim level=3 --expires 10m");

    gateway.get("/api").bearer(&token).send().assert_status(200);
    let identity =
        ["x-user-id", "x-user-email", "x-user-roles"].map(|it| backend.last().headers(it).concat());
    assert_eq!(identity, ["ada", "ada@shop.test", "USER,ADMIN"]);
    let payload = base64::prelude::BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap());
    let claims: Value = serde_json::from_slice(&payload.unwrap()).unwrap();
    assert_eq!(claims["level"], json!(3));
    assert!((before + 600..=now() + 600).contains(&claims["exp"].as_u64().unwrap()));
    gateway.get("/api").bearer(&sign("")).send().assert_problem(403);
}

#[test]
fn token_says_why_it_cannot_sign() {
    let remote = format!("[issuers.remote]\nurl = \"{}\"\naudience = \"*\"", Port::reserve());
    let folder =
        Gateway::builder().write(route("api", Port::reserve(), "") + SECRET_ISSUER + &remote);

    for (issuer, why) in [("remote", "has no secret"), ("bank", "shop")] {
        let outcome = folder.run(&["token", "--issuer", issuer, "--subject", "a"]).assert_code(1);
        assert_contains(outcome.stderr, why);
        assert_eq!(outcome.stdout, "");
    }
}

fn start_demo() -> Gateway {
    let folder = Folder::new();
    let mut command = folder.command(&["demo", "--port", "0"]);
    command.env("TMPDIR", folder.path(""));
    let demo = Gateway::spawn(command, folder);
    demo.log.wait_for_text("Ctrl-C");
    demo
}

#[test]
fn the_curl_lines_that_demo_prints_get_the_answers_that_it_promises() {
    let demo = start_demo();
    let guide = demo.log.text();
    let lines: Vec<&str> = guide.lines().collect();
    let steps = lines.windows(2).filter(|pair| pair[1].starts_with("curl "));

    let mut promised = Vec::new();
    for step in steps {
        let status = &step[0]["# ".len()..][..3];
        assert_contains(step[1], &format!("http://{}/", demo.address()));
        let mut shell = Command::new("sh");
        let printed =
            Outcome::of(shell.args(["-c", step[1]]).env("no_proxy", "*")).assert_code(0).stdout;
        assert_contains(&printed, &format!("HTTP/1.1 {status}"));
        if status == "200" {
            assert_contains(&printed, r#""user_id": "user-1""#);
            assert_contains(&printed, r#""consumer": "demo-app""#);
        }
        promised.push(status);
    }

    assert_eq!(promised, ["401", "401", "403", "200", "429"]);
}

#[test]
fn demo_follows_the_file_that_it_names_and_removes_it_at_the_end() {
    let mut demo = start_demo();
    let guide = demo.log.text();
    let file = guide.split_whitespace().find(|word| word.ends_with("/gateway.toml")).unwrap();
    let added =
        "\n[[routes]]\nid = \"new\"\nmatch = { path = \"/new\" }\nrespond = { status = 204 }";

    demo.folder.replace(file, demo.folder.read(file) + added);

    eventually("the new route serves", || demo.get("/new").send().status() == 204);
    demo.stop();
    assert!(!std::fs::exists(file).unwrap());
}

#[test]
fn each_demo_has_fresh_secrets() {
    let [one, other] = [(); 2].map(|()| start_demo());
    let key_of =
        |demo: &Gateway| demo.log.text().split("X-API-Key: ").nth(1).unwrap()[..16].to_owned();

    assert_ne!(key_of(&one), key_of(&other));
}

#[test]
fn demo_on_a_port_in_use_says_how_to_choose_another() {
    let taken = RawBackend::new();

    let outcome = Folder::new().run(&["demo", "--port", &taken.address().port().to_string()]);

    assert_contains(outcome.assert_code(1).stderr, "--port");
}

#[test]
fn bash_completes_commands_with_the_printed_script() {
    let folder = Folder::new();
    folder.write("script", folder.run(&["completions", "bash"]).assert_code(0).stdout);
    let complete = r#"source "$0"; COMP_WORDS=(gatewright rel); COMP_CWORD=1
        _gatewright gatewright rel gatewright; echo "${COMPREPLY[@]}""#;

    let completed =
        Outcome::of(Command::new("bash").args(["-c", complete]).arg(folder.path("script")));

    assert_eq!(completed.assert_code(0).stdout, "reload\n");
}
