use rustix::process::Signal;

use super::{KEYS, refusal};
use crate::support::{
    Backend, Call, Gateway, Redis, assert_contains, eventually, in_parallel, route,
};

fn config(backend: &Backend, limit: u32, more: &str) -> String {
    route("a", backend, &format!("{KEYS}, {{ use = 'quota', limit = '{limit}/month' }}{more}"))
}

fn ada(gateway: &Gateway) -> Call {
    gateway.get("/a").header("apikey", "the-key-of-ada-000")
}

fn remaining(gateway: &Gateway) -> String {
    ada(gateway).send().assert_status(200).header("x-quota-remaining").unwrap().to_owned()
}

#[test]
fn it_is_exact_across_workers_and_a_raised_limit_keeps_the_count() {
    let backend = Backend::echo();
    let gateway = Gateway::start(config(&backend, 50, ""));
    let answers = in_parallel((0..16).map(|_| ada(&gateway)), 10);
    assert_eq!(backend.count(), 50);
    let refused = answers.iter().find(|it| it.status() == 429).unwrap();
    assert_eq!(
        (refused.header("x-quota-limit"), refused.header("x-quota-remaining")),
        (Some("50"), Some("0"))
    );
    assert_eq!(refused.header("retry-after").unwrap(), refused.header("x-quota-reset").unwrap());
    gateway.get("/a").header("apikey", "the-key-of-bob-000").send().assert_status(200);
    gateway.reconfigure(config(&backend, 60, ""));
    assert_eq!(remaining(&gateway), "9");
}

#[test]
fn three_gateways_on_one_redis_are_exact_and_close_without_it() {
    let (mut redis, backend) = (Redis::new(), Backend::echo());
    let gateways = [(); 3].map(|()| Gateway::start(redis.table() + &config(&backend, 100, "")));
    in_parallel(gateways.iter().cycle().take(12).map(ada), 20);
    assert_eq!(backend.count(), 100);
    redis.stop();
    gateways[0].get("/a").header("apikey", "the-key-of-bob-000").send().assert_status(503);
}

#[test]
fn the_count_survives_a_restart_and_a_kill() {
    let (backend, data) = (Backend::echo(), tempfile::tempdir().unwrap());
    let start = || {
        Gateway::builder()
            .server(&format!("data-dir = {:?}", data.path()))
            .start(config(&backend, 10, ""))
    };
    let mut first = start();
    assert_eq!(remaining(&first), "9");
    first.stop();
    let mut second = start();
    assert_eq!(remaining(&second), "8");
    eventually("the count is saved", || {
        let file = rusqlite::Connection::open(data.path().join("stores.db")).unwrap();
        let saved =
            file.query_row("SELECT value FROM entries WHERE plugin = 'quota'", [], |it| it.get(0));
        saved == Ok(b"2".to_vec())
    });
    second.signal(Signal::KILL);
    second.wait_for_exit();
    assert_eq!(remaining(&start()), "7");
}

#[test]
fn a_request_that_a_later_filter_refuses_is_given_back() {
    let backend = Backend::echo();
    let refusing = ", { use = 'respond', status = 403, when = { header = 'x-bad' } }";
    let gateway = Gateway::start(config(&backend, 1, refusing));
    ada(&gateway).header("x-bad", "1").send().assert_status(403);
    ada(&gateway).send().assert_status(200);
    ada(&gateway).send().assert_status(429);
}

#[test]
fn a_quota_that_would_not_do_what_it_says_is_refused() {
    for (filters, cause) in [
        (format!("{{ use = 'quota', limit = '5/day' }}, {KEYS}"), "to count by yet"),
        (
            "{ use = 'quota', limit = '5/day' }, { use = 'quota', limit = '9/day' }".into(),
            "its own `id`",
        ),
        ("{ use = 'quota' }".into(), "no plan has a quota"),
        ("{ use = 'quota', limit = '5/m' }".into(), "per day or month"),
    ] {
        assert_contains(refusal(route("a", "http://127.0.0.1:1", &filters)), cause);
    }
}
