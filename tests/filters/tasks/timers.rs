use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;

const GRANT: &str = "allow.upstreams = 'other'";

fn config(other: impl Display, scripts: &[(&str, &str)]) -> String {
    let respond = |id| {
        format!(
            "[[routes]]\nid = '{id}'\nmatch.path = '/{id}'\nrespond.status = 200\nfilters = [{}]\n",
            tasks(scripts)
        )
    };
    upstream("other", other) + &respond("api") + &respond("twin")
}

#[test]
fn a_timer_repeats_without_traffic() {
    let other = Backend::saying("list");
    let gateway = with_tasks(GRANT)
        .start(config(&other, &[("configure", "every 100"), ("timer", "send other /")]));

    assert_eq!(runs(&gateway, "timer", 3)[..3], ["list"; 3]);
}

#[test]
fn each_hook_runs_once_for_all_workers_and_routes_and_never_in_check() {
    let other = Backend::echo();
    let config =
        config(&other, &[("timer", "send other /timer"), ("shutdown", "send other /shutdown")]);
    let mut gateway = with_tasks(GRANT).workers(4).start(&config);
    runs(&gateway, "timer", 1);

    gateway.folder.run(&["check"]).assert_code(0);
    gateway.reconfigure(config + &route("more", "other", ""));
    gateway.stop();

    let requests = other.requests();
    assert_eq!(Vec::from_iter(requests.iter().map(Message::target)), ["/timer", "/shutdown"]);
}

#[test]
fn shutdown_waits_for_the_last_request() {
    let backend = RawBackend::new();
    let filter = tasks(&[("complete", "set own last request"), ("shutdown", "get own last")]);
    let mut gateway = with_tasks("").start(route("api", &backend, &filter));
    let mut client = gateway.get("/api").open();
    let mut upstream = backend.accept_request();

    gateway.logs_after("draining", || gateway.signal(rustix::process::Signal::TERM));
    upstream.send(RawBackend::OK);

    client.read_message().assert_status(200);
    assert_eq!(gateway.wait_for_exit(), Some(0));
    assert_eq!(runs(&gateway, "shutdown", 1), [r#"Some("request")"#]);
}

/// Its answer is too large for a plugin with `limits.body = '1KiB'`, until the flag is set.
fn source() -> (Backend, Arc<AtomicBool>) {
    let works = Arc::new(AtomicBool::new(false));
    let flag = works.clone();
    (
        Backend::answering(move |_| {
            response(200, &[], "x".repeat(if flag.load(Relaxed) { 1 } else { 2048 }))
        }),
        works,
    )
}

const REQUIRED: [(&str, &str); 2] =
    [("configure", "every 3600000 required"), ("timer", "!send other /")];

#[test]
fn a_filter_serves_nothing_until_its_required_timer_has_succeeded() {
    let (other, works) = source();
    let gateway =
        with_tasks(&format!("{GRANT}\nlimits.body = '1KiB'")).start(config(&other, &REQUIRED));

    gateway.get("/api").send().assert_problem(503);
    assert_eq!(gateway.log.wait_for("filter failed")["hook"], "on-timer");

    works.store(true, Relaxed);
    eventually("the filter serves", || gateway.get("/api").send().status() == 200);
}

#[test]
fn a_reload_waits_for_a_required_timer_and_the_old_filter_serves_meanwhile() {
    let (other, works) = source();
    let gateway = with_tasks(&format!("{GRANT}\nlimits.body = '1KiB'")).start(config(&other, &[]));

    let change =
        || gateway.folder.replace("gateway.toml", gateway.config(config(&other, &REQUIRED)));
    assert_contains(
        gateway.logs_after("reload failed", change).to_string(),
        "failed in `on-timer`",
    );
    gateway.get("/api").send().assert_status(200);

    gateway.logs_after("reloaded", || works.store(true, Relaxed));
    gateway.get("/api").send().assert_status(200);
}

#[test]
fn a_swap_lets_a_run_finish_and_then_the_new_version_takes_over() {
    let other = RawBackend::new();
    let gateway = with_tasks(GRANT)
        .start(config(&other, &[("timer", "get own mark; send other /; set own mark old")]));
    let mut first = other.accept_request();

    swap(&gateway);
    first.send("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 1\r\n\r\n1");
    other.accept_request().send(RawBackend::OK);

    assert_eq!(runs(&gateway, "timer", 2), ["None; 1; ok", r#"Some("old"); ok; ok"#]);
}

#[test]
fn a_timer_is_started_in_configure_with_a_sensible_period() {
    let folder = with_tasks("").write(config(Port::reserve(), &[("configure", "!every 1")]));
    assert_contains(folder.run(&["check"]).assert_code(1).stderr, "100");

    let gateway = with_tasks("").start(config(Port::reserve(), &[]));
    assert_contains(run(&gateway, "request", "every 1000"), "which it starts in `configure`");
}
