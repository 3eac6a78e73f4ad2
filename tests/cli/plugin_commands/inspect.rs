//! `plugin inspect`

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn a_plugin_is_described_with_its_denied_imports_marked() {
    let folder = Folder::new();
    let component = guest("misbehaving");
    folder.write("plugin.wasm", component);

    let printed = folder.run(&["plugin", "inspect", "plugin.wasm", "--json"]).assert_code(0);
    let facts: Value = serde_json::from_str(&printed.stdout).unwrap();
    assert_eq!(facts["interface_version"], "1.1.0");
    assert_eq!(facts["sha256"], sha256(component));
    assert_eq!(facts["size"], component.len());
    let is_denied = |prefix: &str| {
        let mut imports = facts["imports"].as_array().unwrap().iter();
        imports.find(|it| it["name"].as_str().unwrap().starts_with(prefix)).unwrap()["denied"]
            .clone()
    };
    let marks = ["gatewright:filter/http@", "wasi:filesystem/", "wasi:sockets/"].map(is_denied);
    assert_eq!(marks, [json!(false), json!(false), json!(true)]);

    let text = folder.run(&["plugin", "inspect"]).assert_code(0).stdout;
    assert_contains(&text, &sha256(component));
    assert_contains(&text, "gatewright:filter/http@1.1.0\n");
    assert!(text.lines().any(|line| line.contains("wasi:sockets/") && line.contains("denied")));
}

#[test]
fn a_file_that_will_not_load_is_explained() {
    let folder = Folder::new();
    folder.write("text.wasm", "hello");
    folder.write("core.wasm", wat::parse_str("(module)").unwrap());
    folder.write(
        "envoy.wasm",
        wat::parse_str("(module (func (export \"proxy_abi_version_0_2_1\")))").unwrap(),
    );
    folder.write("cut.wasm", &guest("probe")[..1000]);
    let reasons = [
        ("text.wasm", "not a WebAssembly file"),
        ("core.wasm", "core WebAssembly module"),
        ("envoy.wasm", "docs/porting-from-proxy-wasm.md"),
        ("cut.wasm", "damaged or cut short"),
        ("gone.wasm", "cannot read gone.wasm"),
    ];
    for (file, reason) in reasons {
        let refused = folder.run(&["plugin", "inspect", file, "--json"]).assert_code(1);
        assert_contains(refused.stderr, reason);
        let facts: Value = serde_json::from_str(&refused.stdout).unwrap();
        assert_eq!(facts["loads"], false);
        assert_contains(facts["error"].as_str().unwrap(), reason);
    }
}
