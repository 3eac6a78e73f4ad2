//! Finding the primary through Sentinel. `cargo xtask interop redis` has real failovers.

use super::*;

const ENTRY: &str = "GET gatewright:v1:store:{private:probe}:entry:k";

fn watching(primary: &Redis, more: &str) -> Redis {
    Redis::with(&format!("sentinel monitor main 127.0.0.1 {} 1\n{more}", primary.port()))
}

fn table(sentinel: &Redis) -> String {
    format!("sentinel.master = 'main'\nsentinel.urls = '{}'\n", sentinel.url())
}

fn name_instead(sentinel: &Redis, primary: &Redis) {
    sentinel.run::<()>("SENTINEL REMOVE main");
    sentinel.run::<()>(&format!("SENTINEL MONITOR main 127.0.0.1 {} 1", primary.port()));
}

#[test]
fn one_living_sentinel_is_enough_and_has_a_password_of_its_own() {
    let primary = Redis::with("requirepass for-the-data");
    let sentinel = watching(&primary, "requirepass for-sentinels");
    let (refusing, silent) = (Port::reserve(), RawBackend::new());
    let gateway = start(&format!(
        "password = 'for-the-data'\nsentinel = {{ master = 'main', password = 'for-sentinels', \
         urls = ['redis://{}', 'redis://{}', '{}'] }}",
        refusing.address(),
        silent.address(),
        sentinel.url()
    ));

    assert_eq!(step(&gateway, "set own k 1"), "ok");
    assert_eq!(primary.run::<u32>(ENTRY), 1);
    assert_eq!(keyed(&gateway, &new_key(&gateway)), 200);
}

#[test]
fn a_replaced_primary_is_left_although_it_still_works() {
    let (old, new) = (Redis::new(), Redis::new());
    let sentinel = watching(&old, "");
    let gateway = start(&table(&sentinel));
    assert_eq!(step(&gateway, "set own k 1"), "ok");

    gateway.logs_after("Redis's primaries have changed", || name_instead(&sentinel, &new));

    assert_eq!(step(&gateway, "set own k 2"), "ok");
    assert_eq!([old, new].map(|it| it.run::<u32>(ENTRY)), [1, 2]);
}

#[test]
fn a_replica_is_not_taken_for_the_primary() {
    let (nowhere, primary) = (Port::reserve(), Redis::new());
    let replica = Redis::with(&format!("replicaof 127.0.0.1 {}", nowhere.address().port()));
    let sentinel = watching(&replica, "");
    let gateway = start(&table(&sentinel));

    assert_contains(step(&gateway, "get own k"), "it is a replica");

    gateway.logs_after("Redis is back", || name_instead(&sentinel, &primary));
    assert_eq!(step(&gateway, "get own k"), "none");
}

#[test]
fn sentinels_are_needed_to_begin_but_not_to_go_on() {
    let primary = Redis::new();
    let mut sentinel = watching(&primary, "");
    sentinel.stop();
    let gateway = start(&table(&sentinel));
    assert_contains(step(&gateway, "set own k 1"), "the sentinel at");

    gateway.logs_after("Redis's primaries can be looked up again", || sentinel.start());
    gateway.logs_after("cannot look up Redis's primaries", || sentinel.stop());

    assert_eq!(step(&gateway, "set own k 1"), "ok");
}

#[test]
fn a_wrong_name_or_password_is_reported_without_the_password() {
    let primary = Redis::new();
    let sentinel = watching(&primary, "requirepass right-password");

    for (name, password, cause) in
        [("other", "right-password", "does not monitor"), ("main", "wrong-password", "WRONGPASS")]
    {
        let lines = table(&sentinel).replace("main", name);
        let folder = builder().write(config(&format!("{lines}sentinel.password = '{password}'")));
        let stderr = folder.run(&["key", "list"]).assert_code(1).stderr;
        assert_contains(&stderr, cause);
        assert!(!stderr.contains(password), "{stderr}");
    }
}
