//! Whatever a load reads, or fails to read, is watched.

use std::fs;

use crate::support::*;

/// Each of its files has another reader.
const CONFIG: &str = r#"
    [issuers.shop]
    url = "https://127.0.0.1:1"
    audience = "shop"
    ca = "issuer.pem"
    [upstreams.secure]
    endpoints = "https://127.0.0.1:1"
    tls.ca = "upstream.pem"
    [tracing.otlp]
    url = "https://127.0.0.1:1/v1/traces"
    ca = "collector.pem"
    [discovery.consul]
    url = "https://127.0.0.1:1"
    ca = "consul.pem"
    [[routes]]
    id = "say"
    match = { path = "/say" }
    respond = { text = "${file:words.txt}" }
"#;
const FILES: [&str; 5] = ["issuer.pem", "upstream.pem", "collector.pem", "consul.pem", "words.txt"];

#[test]
fn each_missing_file_of_a_failed_load_causes_a_reload_when_it_arrives() {
    let gateway = Gateway::start(route("old", "http://127.0.0.1:1", ""));
    let pem = Authority::new().pem();
    let errors_after = |name: &str, content: &str| {
        let line = gateway.logs_after("reload failed", || gateway.folder.replace(name, content));
        line["cause"].as_str().unwrap().lines().count()
    };

    assert_eq!(errors_after("gateway.toml", &gateway.config(CONFIG)), 5);
    assert_eq!(
        FILES[..4].iter().map(|name| errors_after(name, &pem)).collect::<Vec<_>>(),
        [4, 3, 2, 1]
    );
    gateway.logs_after("reloaded", || gateway.folder.replace("words.txt", "at last"));
    assert_eq!(gateway.get("/say").send().text(), "at last");

    for name in FILES {
        gateway.logs_after("reloaded", || gateway.folder.replace(name, Authority::new().pem()));
    }
}

#[test]
fn the_authorities_of_the_bus_and_of_services_that_are_yet_to_register_are_watched() {
    let config = "[discovery.eureka]
        urls = 'http://127.0.0.1:1'
        routes.include = '*'
        [defaults.upstream]
        tls.ca = 'services.pem'
        [central.bus]
        url = 'amqps://127.0.0.1:1'
        tls.ca = 'bus.pem'";
    let pem = Authority::new().pem();
    let gateway = Gateway::builder().file("services.pem", &pem).file("bus.pem", &pem).start(config);

    for name in ["services.pem", "bus.pem"] {
        gateway.logs_after("reloaded", || gateway.folder.replace(name, Authority::new().pem()));
    }
}

#[test]
fn the_thread_that_accepts_connections_does_not_look_at_the_files() {
    let names = || (0..1500).map(|number| format!("{number}.txt"));
    let builder = names().fold(Gateway::builder(), |builder, name| builder.file(&name, "x"));
    let text = String::from_iter(names().map(|name| format!("${{file:{name}}}")));
    let gateway =
        builder.start(format!("[[routes]]\nid = 'a'\nmatch.path = '/'\nrespond.text = '{text}'"));
    let cpu_nanos = |thread: &str| -> u64 {
        let tasks = fs::read_dir(format!("/proc/{}/task", gateway.pid().as_raw_nonzero())).unwrap();
        let read = |task: &fs::DirEntry, file| fs::read_to_string(task.path().join(file)).ok();
        let task =
            tasks.flatten().find(|it| read(it, "comm").is_some_and(|it| it.trim() == thread));
        let times = task.and_then(|task| read(&task, "schedstat"));
        times.map_or(0, |times| times.split(' ').next().unwrap().parse().unwrap())
    };

    let before = cpu_nanos("gatewright");
    assert!(before > 0);
    eventually("the watcher has done more than the main thread", || {
        cpu_nanos("watcher") > 20_000_000 + cpu_nanos("gatewright") - before
    });
}
