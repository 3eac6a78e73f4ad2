//! A filter in Go. `cargo xtask interop go` uses the whole SDK.

use crate::support::*;

#[test]
fn a_new_project_builds_and_passes_and_a_hook_that_would_never_run_is_refused() {
    let folder = Folder::new();
    folder.run(&["plugin", "new", "agents", "--lang", "go"]).assert_code(0);
    folder.run(&["plugin", "build", "agents"]).assert_code(0);
    folder.run(&["plugin", "test", "agents"]).assert_code(0);
    let described = folder.run(&["plugin", "inspect", "agents/plugin.wasm"]).assert_code(0);
    assert_contains(described.stdout, "blocked-agents (required): A client is refused");

    let wrong =
        folder.read("agents/filter.go").replace("*gatewright.Exchange)", "gatewright.Exchange)");
    folder.write("agents/filter.go", wrong);
    folder.run(&["plugin", "build", "agents"]).assert_code(0);
    let checked = folder.run(&["check", "-c", "agents/gateway.toml"]).assert_code(1);
    assert_contains(checked.stderr, "OnRequest does not fit gatewright.RequestHook");
}
