//! The durable store, listed keys, debts and leases, each without Redis and with it.

use rustix::process::Signal;

use super::*;

fn with_and_without_redis(backend: impl Display, test: impl Fn(Gateway)) {
    let (redis, route) = (Redis::new(), route("api", backend, TASKS));
    for table in [String::new(), redis.table()] {
        test(with_tasks("").start(table + &route));
    }
}

fn restart(mut gateway: Gateway, signal: Signal) -> Gateway {
    gateway.signal(signal);
    gateway.wait_for_exit();
    let folder = std::mem::replace(&mut gateway.folder, Folder::new());
    Gateway::spawn(folder.command(&["run"]), folder)
}

#[test]
fn the_durable_store_outlives_a_restart() {
    with_and_without_redis(Port::reserve(), |gateway| {
        let steps = "set own:durable a 1; set own:durable b 2; set own:durable c 3 1; delete own:durable b; get own a";
        assert_eq!(run(&gateway, "request", steps), "ok; ok; ok; ok; None");

        let gateway = restart(gateway, Signal::TERM);

        let results =
            run(&gateway, "request", "get own:durable a; get own:durable b; get own:durable c");
        assert_eq!(results, r#"Some("1"); None; None"#);
    });
}

#[test]
fn it_is_saved_while_the_gateway_runs() {
    let gateway = with_tasks("").start(route("api", Port::reserve(), TASKS));
    run(&gateway, "request", "set own:durable a 1");
    let count = || {
        let file = rusqlite::Connection::open_with_flags(
            gateway.folder.path("data/stores.db"),
            rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY,
        )?;
        file.query_row("SELECT count(*) FROM entries", [], |row| row.get::<_, u32>(0))
    };
    eventually("the entry is saved", || count() == Ok(1));

    let gateway = restart(gateway, Signal::KILL);

    assert_eq!(run(&gateway, "request", "get own:durable a"), r#"Some("1")"#);
}

#[test]
fn keys_are_listed_in_order_by_the_page() {
    with_and_without_redis(Port::reserve(), |gateway| {
        for store in ["own", "own:durable"] {
            run(&gateway, "request", &format!("fill {store} a* 1200; fill {store} ab 3"));

            let results = run(
                &gateway,
                "request",
                &format!("keys {store} a*; keys {store} a* a*0999; keys {store} c"),
            );

            assert_eq!(
                results,
                r#"1000 Some(("a*0000", "a*0999")); 200 Some(("a*1000", "a*1199")); 0 None"#
            );
        }
        assert_contains(run(&gateway, "request", "keys other a"), "Denied: ");
    });
}

#[test]
fn a_bucket_in_debt_refuses_everything() {
    with_and_without_redis(Port::reserve(), |gateway| {
        let steps =
            "charge k 5 4; take k 5 2; take k 5 0; charge k 5 4; take k 5 0; take other 5 5";

        assert_eq!(run(&gateway, "request", steps), "ok; false; true; ok; false; true");
    });
}

#[test]
fn a_lease_ends_however_its_request_does() {
    let backend = RawBackend::new();
    with_and_without_redis(&backend, |gateway| {
        let is_free = || run(&gateway, "request", "lease k 1; refuse enough") == "true; ok";
        for leaves in [false, true] {
            let (mut client, mut upstream) = loop {
                let before = runs(&gateway, "request", 0).len();
                let held = (
                    gateway.get("/api").header("x-request", "lease k 1").open(),
                    backend.accept_request(),
                );
                if runs(&gateway, "request", before + 1)[before] == "true" {
                    break held;
                }
            };
            assert!(!is_free());

            if leaves {
                drop(client);
            } else {
                swap(&gateway);
                assert!(!is_free());
                upstream.send("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n");
                client.read_head().assert_status(204);
            }
            eventually("the lease has ended", is_free);
        }
        gateway.get("/api").header("x-request", "lease k 1; panic").send().assert_problem(500);
        eventually("the lease has ended", is_free);
    });
}

#[test]
fn a_crashed_gateways_lease_comes_back() {
    let (redis, backend) = (Redis::new(), RawBackend::new());
    let [first, second] =
        [(); 2].map(|()| with_tasks("").start(redis.table() + &route("api", &backend, TASKS)));
    let is_free = || run(&second, "request", "lease k 1; refuse enough") == "true; ok";
    let _held =
        (first.get("/api").header("x-request", "lease k 1").open(), backend.accept_request());
    assert!(!is_free());

    first.signal(Signal::KILL);

    eventually("the lease has ended", is_free);
}

#[test]
fn a_request_holds_sixteen_leases_and_takes_none_once_it_is_over() {
    let gateway = with_tasks("").start(route("api", Port::reserve(), TASKS));

    assert_contains(run(&gateway, "request", &"lease k 99;".repeat(17)), "true; TooLarge: ");
    assert_contains(run(&gateway, "complete", "lease k 1"), "Invalid: ");
}
