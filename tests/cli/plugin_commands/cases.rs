//! `plugin test`

use serde_json::{Value, json};

use crate::support::*;

/// A debug build is slow at the host's work, which counts as the filter's.
const AMPLE_CPU: &str = "limits.cpu = \"30s\"\n";

fn test(component: &[u8], cases: &str, flags: &[&str]) -> Outcome {
    let folder = Folder::new();
    folder.write("project/plugin.wasm", component);
    folder.write("project/cases.toml", format!("{AMPLE_CPU}{cases}"));
    Outcome::of(folder.command(&["plugin", "test", "project"]).args(flags))
}

fn report(outcome: Outcome) -> Value {
    serde_json::from_str(&outcome.stdout).unwrap()
}

#[test]
fn every_part_of_the_scene_reaches_the_filter() {
    let printed = test(guest("probe"), include_str!("passing.toml"), &["--json"]).assert_code(0);

    let report = report(printed);
    assert_eq!(report["passed"], include_str!("passing.toml").matches("[[cases]]").count());
    assert!(report["cases"][0]["cpu_microseconds"].as_u64().unwrap() > 0);
    assert!(report["cases"][0]["memory_bytes"].as_u64().unwrap() >= 64 << 10);
}

#[test]
fn cases_have_chunks_delays_trailers_messages_files_and_timers() {
    let printed = test(guest("tasks"), include_str!("tasks.toml"), &["--json"]).assert_code(1);

    for case in report(printed)["cases"].as_array().unwrap() {
        let keys =
            case["mismatches"].as_array().unwrap().iter().map(|it| it["key"].as_str().unwrap());
        let expected = case["name"].as_str().unwrap().strip_prefix("fails at ").unwrap_or_default();
        assert_eq!(Vec::from_iter(keys).join(" "), expected, "{case:#}");
    }
}

#[test]
fn every_kind_of_expectation_can_fail() {
    let printed = test(guest("probe"), include_str!("failing.toml"), &["--json"]).assert_code(1);

    let report = report(printed);
    assert_eq!(report["passed"], 0);
    for case in report["cases"].as_array().unwrap() {
        let mismatches = case["mismatches"].as_array().unwrap().iter();
        let keys: Vec<_> = mismatches.map(|it| it["key"].as_str().unwrap()).collect();
        assert_eq!(case["name"], keys.join(" "));
    }
    let first = json!({ "key": "response.status", "expected": 404, "actual": 200 });
    assert_eq!(report["cases"][0]["mismatches"][0], first);
}

#[test]
fn a_failed_case_shows_its_place_the_difference_and_the_panic() {
    let cases = r#"
[[cases]]
name = "it survives"
request.headers.x-misbehave = "panic"
expect.response.status = 200

[[cases]]
name = "a loop is stopped"
limits.cpu = "20ms"
request.headers.x-misbehave = "spin"
expect = { response.status = 500, logs = { message = "filter failed" } }
"#;
    let printed = test(guest("misbehaving"), cases, &[]).assert_code(1).stdout;

    let parts = [
        "FAIL  it survives  (cpu ",
        "at project/cases.toml:4:8",
        "response.status\n        expected  200\n        actual    500\n",
        "src/deeds.rs",
        "pass  a loop is stopped  (cpu ",
        "1 passed, 1 failed",
    ];
    parts.iter().for_each(|part| assert_contains(&printed, part));
}

#[test]
fn a_file_that_could_prove_nothing_or_is_wrong_is_refused_at_its_line() {
    let case = |lines: &str| format!("[[cases]]\nname = \"a\"\n{lines}\n");
    let valid = |lines: &str| case(&format!("{lines}\nexpect.forwarded = true"));
    let refusals = [
        (String::new(), "there are no cases"),
        (case(""), "cases.toml:3:8: this case expects nothing"),
        (case("expect = { response = {}, logs = [], stores.own = {} }"), "expects nothing"),
        (case("expect.response.stauts = 200"), "did you mean \"status\"?"),
        (case("expect.forwarded.status = 200"), "a request has no status"),
        (case("expect.response.headers.\"a b\" = false"), "is not a header name"),
        (case("expect = { refusal = \"x\", forwarded = true }"), "no request is sent"),
        (valid("requets = {}"), "cases.toml:4:1: unknown key \"requets\""),
        (valid("request.path = \"orders\""), "cases.toml:4:16: path: expected a path"),
        (valid("request = { text = \"\", json = 1 }"), "both text and json"),
        (valid("route.upstream = \"http://127.0.0.1:1\""), "unknown key \"upstream\""),
        (valid("allow.upstreams = \"gone\""), "cases.toml:4:19: upstream \"gone\" is not defined"),
        (valid("settings.use = \"logging\""), "are not settings"),
        (valid("limits.memory = 5"), "cases.toml:4:17: memory"),
        (format!("plugin = \"gone.wasm\"\n{}", valid("")), "run `gatewright plugin build`"),
    ];
    for (cases, message) in refusals {
        assert_contains(test(guest("probe"), &cases, &[]).assert_code(1).stderr, message);
    }
}
