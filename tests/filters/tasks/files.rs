use super::*;

fn with_list() -> Builder {
    with_tasks("files = { list = 'data/list.txt' }\nallow.upstreams = 'other'")
        .file("data/list.txt", "one two")
}

fn config(other: impl Display) -> String {
    upstream("other", other) + &route("api", Port::reserve(), &tasks(&[("configure", "file list")]))
}

#[test]
fn a_plugin_reads_its_files_and_nothing_else() {
    let gateway = with_list().start(config(Port::reserve()));

    assert_eq!(runs(&gateway, "configure", 1)[0], "one two");
    assert_eq!(
        run(&gateway, "request", "file list; file-from list -3; files"),
        r#"one two; two; ["list"]"#
    );
    for step in [
        "file other",
        "file ../gateway.toml",
        "file data/list.txt",
        "write-file list",
        "write-file new",
    ] {
        assert_contains(run(&gateway, "request", step), "Other: ");
    }
    assert_eq!(gateway.folder.read("data/list.txt"), "one two");
}

#[test]
fn a_change_is_picked_up_and_a_request_under_way_keeps_its_version() {
    let other = RawBackend::new();
    let gateway = with_list().start(config(&other));
    let _client = gateway.get("/api").header("x-request", "send other /; file list").open();
    let mut waiting = other.accept_request();

    gateway.logs_after("reloaded", || gateway.folder.write("data/list.txt", "three"));

    assert_eq!(run(&gateway, "request", "file list"), "three");
    waiting.send(RawBackend::OK);
    assert_eq!(runs(&gateway, "request", 2)[1], "ok; one two");
}

#[test]
fn a_missing_file_is_named_and_the_last_one_serves_on() {
    let gateway = with_list().start(config(Port::reserve()));

    let remove = || std::fs::remove_file(gateway.folder.path("data/list.txt")).unwrap();
    assert_contains(gateway.logs_after("reload failed", remove).to_string(), "list.txt");

    assert_eq!(run(&gateway, "request", "file list"), "one two");
    gateway.logs_after("reloaded", || gateway.folder.replace("data/list.txt", "back"));
    assert_eq!(run(&gateway, "request", "file list"), "back");
}
