//! `gatewright diff`, and the same summary after a reload.

use serde_json::Value;

use super::*;

const BACKEND: &str = "http://127.0.0.1:1";

/// Each change as `KIND SUBJECT`.
#[track_caller]
fn changes(folder: &Folder, old: &str, new: &str) -> Vec<String> {
    let listener = "[[listeners]]\naddress = \"127.0.0.1:0\"\n";
    folder.write("old.toml", format!("{listener}{old}"));
    folder.write("new.toml", format!("{listener}{new}"));
    let json = folder.run(&["diff", "old.toml", "new.toml", "--json"]).assert_code(0).stdout;
    assert!(!json.contains(KEY), "{json}");
    let line = |it: &Value| {
        format!("{} {}", it["kind"].as_str().unwrap(), it["subject"].as_str().unwrap())
    };
    serde_json::from_str::<Value>(&json).unwrap()["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

#[test]
fn it_says_what_changes_in_meaning() {
    let folder = Folder::new();
    let (guarded, open) = (route("api", BACKEND, KEYED), route("api", BACKEND, ""));
    let other = route("other", BACKEND, "");
    let all = other.replace("/other/**", "/**");
    let inner = other.replace("/other/**", "/api/reports/**");
    let chained = format!(
        "[chains.keyed]\nfilters = [{KEYED}]\n{}",
        route("api", BACKEND, r#"{ chain = "keyed" }"#)
    );

    for (new, expected) in [
        (&format!("# A remark.\n{chained}"), &[][..]),
        (&open, &["guard-lost route `api`"]),
        (
            &guarded.replace("\"api-key\",", "\"api-key\", unless = { method = \"GET\" },"),
            &["guard-lost route `api`"],
        ),
        (&guarded.replace("0123", "3210"), &["guard-changed route `api`"]),
        (&format!("{guarded}{other}"), &["route-added route `other`"]),
        (&other, &["route-added route `other`", "route-removed route `api`"]),
    ] {
        assert_eq!(changes(&folder, &guarded, new), expected, "{new}");
    }
    assert!(
        changes(&folder, &guarded, &format!("{all}{guarded}"))
            .contains(&"route-hidden route `api`".into())
    );
    // In these no filter is removed, but an open route takes requests that were guarded.
    for (old, new) in
        [(guarded.clone(), format!("{inner}{guarded}")), (format!("{guarded}{all}"), all.clone())]
    {
        let found = changes(&folder, &old, &new);
        assert!(found.iter().any(|it| it.starts_with("guard-lost")), "{found:?} for {new}");
    }
}

#[test]
fn it_names_a_plugins_hashes_and_grants_and_needs_no_secret() {
    let folder = Folder::new();
    folder.write("1.wasm", probe_version(1));
    folder.write("2.wasm", probe_version(2));
    let config = |file: &str, allow: &str| {
        let routes = route("api", "${ORDERS_URL}", r#"{ use = "probe", name = "${UNSET}" }"#);
        format!("[plugins.probe]\npath = \"{file}\"\nallow = {{ {allow} }}\n{routes}")
    };

    let found = changes(&folder, &config("1.wasm", ""), &config("2.wasm", "identity = true"));

    assert_eq!(found, ["grant-gained plugin `probe`", "plugin-changed plugin `probe`"]);
    let words = folder.run(&["diff", "old.toml", "new.toml"]).assert_code(0).stdout;
    assert_contains(&words, "! plugin `probe`: gains the identity grant");
    assert_contains(
        &words,
        &format!("was {}, and is {}", sha256(probe_version(1)), sha256(probe_version(2))),
    );
    assert_contains(
        folder.run(&["diff", "old.toml", "old.toml"]).assert_code(0).stdout,
        "Nothing changes",
    );
    assert_contains(
        folder.run(&["diff", "old.toml", "absent.toml"]).assert_code(1).stderr,
        "absent.toml",
    );
}

#[test]
fn a_reload_logs_the_same_summary() {
    let gateway = Gateway::start(route("api", BACKEND, KEYED));

    gateway.reconfigure(route("api", BACKEND, ""));

    assert_contains(
        gateway.log.wait_for("reloaded")["changes"].to_string(),
        "! route `api`: guard `api-key` is gone",
    );
}
