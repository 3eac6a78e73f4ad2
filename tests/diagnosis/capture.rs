//! `plugin capture`, and the other ways to look into a filter.

use serde_json::json;

use super::*;
use crate::admin::ADMIN;

/// Gives the file, and what `plugin test` says of it in a folder with nothing but the component.
#[track_caller]
fn replay(gateway: &Gateway, id: &str, component: &[u8]) -> (String, Outcome) {
    once_kept(gateway, &["plugin", "capture", id]);
    let (case, elsewhere) = (gateway.folder.read(&format!("capture-{id}.toml")), Folder::new());
    elsewhere.write("cases.toml", &case);
    elsewhere.write("plugin.wasm", component);
    (case, elsewhere.run(&["plugin", "test"]))
}

#[test]
fn a_panic_recurs_offline_without_the_credentials() {
    let backend = Backend::saying("the backend's answer");
    let builder = Gateway::builder().guest("misbehaving", "capture = true");
    let gateway =
        builder.start(route("api", &backend, r#"{ use = "misbehaving" }"#) + ADMIN + LOGGING);

    for hook in ["request", "response", "request-body", "response-body", "complete"] {
        let call = gateway
            .post("/api/a?api_key=secretquery")
            .header("X-Misbehave", "panic")
            .header("X-Misbehave-In", hook);
        let call = call.bearer("secretbearer0123").header("Cookie", "s=secretcookie");
        let before = gateway.log.lines("request").len();
        let _open = call.body(r#"{"password":"secretbody","item":"shoes"}"#).open();
        let line = gateway.log.wait_for_count("request", before + 1).pop().unwrap();

        let (case, outcome) =
            replay(&gateway, line["request_id"].as_str().unwrap(), guest("misbehaving"));

        assert!(
            !["secretquery", "secretbearer", "secretcookie", "secretbody"]
                .iter()
                .any(|it| case.contains(it)),
            "{case}"
        );
        assert_eq!(case.contains("shoes"), hook == "request-body", "{case}");
        let report = outcome.assert_code(1).stdout;
        assert_contains(&report, "the filter lost its nerve");
        assert_contains(&report, "lose_nerve");
    }
}

#[test]
fn the_hosts_answers_are_played_back() {
    let (backend, directory, issuer) = (Backend::echo(), Backend::saying("gold"), Issuer::http());
    let grants = "capture = true\nallow = { upstreams = \"directory\", issuers = \"shop\" }";
    let config = format!(
        "[upstreams.directory]\nendpoints = \"{directory}\"\n[issuers.shop]\nurl = \"{issuer}\"\naudience = \"*\"\n{ADMIN}"
    );
    let gateway = Gateway::builder()
        .guest("probe", grants)
        .start(route("api", &backend, r#"{ use = "probe" }"#) + &config);
    gateway.get("/api").probe("request", "set own plan silver").send().assert_status(200);
    let token = issuer.token(json!({}));

    let steps = "get own plan;print $;send directory GET /plan;print $;header request Authorization;verify shop $ /sub;print $;!send forbidden GET /";
    let id = gateway.get("/api").bearer(&token).probe("request", steps).send().assert_problem(500);

    let (case, outcome) = replay(&gateway, &id, guest("probe"));
    assert!(!case.contains(token.rsplit('.').next().unwrap()), "{case}");
    let report = outcome.assert_code(1).stdout;
    for part in ["silver", "200 gold", "alice", "forbidden"] {
        assert_contains(&report, part);
    }
    assert_eq!(directory.count(), 1);
}

#[test]
fn nothing_is_recorded_unless_the_plugin_asks() {
    let filter = r#"{ use = "misbehaving", do = "panic" }"#;
    let gateway = Gateway::builder()
        .guest("misbehaving", "")
        .start(route("api", "http://127.0.0.1:1", filter) + ADMIN);
    let id = gateway.get("/api").send().assert_problem(500);
    once_kept(&gateway, &["why", &id]);

    let outcome = Outcome::of(&mut remote(&gateway, &["plugin", "capture", &id]));

    assert_contains(outcome.assert_code(1).stderr, "capture = true");
}

#[test]
fn a_cpu_limit_gives_a_backtrace_and_perf_gets_the_functions_names() {
    let filter = r#"{ use = "misbehaving", do = "spin" }"#;
    let builder =
        Gateway::builder().server("perf-map = true").guest("misbehaving", "limits.cpu = \"200ms\"");
    let gateway = builder.start(route("api", "http://127.0.0.1:1", filter));
    // perf looks nowhere else.
    let map =
        scopeguard::guard(format!("/tmp/perf-{}.map", gateway.pid().as_raw_nonzero()), |map| {
            drop(std::fs::remove_file(map))
        });

    let id = gateway.get("/api").send().assert_problem(500);

    assert_contains(
        gateway.log.wait_for_request("filter failed", &id)["backtrace"].to_string(),
        "misbehaving",
    );
    assert_contains(std::fs::read_to_string(&*map).unwrap(), "lose_nerve");
}
