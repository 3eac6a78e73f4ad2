//! Buckets and stores, in memory and in Redis.

use crate::support::*;

const LIMIT_50: &str = r#"{ use = "rate-limit", rate = "1/d", burst = 50 }"#;

/// `/` runs `probe`, and `/other` a copy of it by another name.
const PROBES: &str = r#"
    [[routes]]
    id = "other"
    match = { path = "/other" }
    respond = { status = 200 }
    filters = [{ use = "other" }]
    [[routes]]
    id = "probe"
    match = { path = "/" }
    respond = { status = 200 }
    filters = [{ use = "probe" }]
"#;

fn probing(table: &str) -> Gateway {
    Gateway::builder()
        .guest("probe", "allow.write = \"shared\"\nlimits.store = \"4KiB\"")
        .plugin("other", guest("probe"), r#"allow.read = ["shared", "probe"]"#)
        .start(format!("{table}{PROBES}"))
}

fn in_memory_and_in_redis(test: impl Fn(&Gateway)) {
    test(&probing(""));
    let redis = Redis::new();
    test(&probing(&redis.table()));
}

/// Each step's result; of an error, only its kind.
fn run(gateway: &Gateway, path: &str, steps: &str) -> Vec<String> {
    let answer = gateway.get(path).probe("request", steps).send().assert_status(200);
    answer.results().iter().map(|it| it.split(':').next().unwrap().to_owned()).collect()
}

/// Sends 100 connections with 5 requests each, shared among the gateways.
fn assert_exactly_50_of_500_pass(gateways: &[Gateway], backend: &Backend) {
    let answers = in_parallel(gateways.iter().cycle().take(100).map(|it| it.get("/api")), 5);

    let count = |status| answers.iter().filter(|answer| answer.status() == status).count();
    assert_eq!((count(200), count(429), backend.count()), (50, 450, 50));
}

fn assert_each_increment_counts_once(gateways: &[Gateway]) {
    let call = |gateway: &Gateway| gateway.get("/").probe("request", "increment own hits 1");
    let answers = in_parallel(gateways.iter().cycle().take(10).map(call), 20);

    let mut sums: Vec<u32> = answers.iter().map(|it| it.results()[0].parse().unwrap()).collect();
    sums.sort_unstable();
    assert_eq!(sums, Vec::from_iter(1..=200));
}

#[test]
fn a_bucket_is_exact_across_workers() {
    let backend = Backend::echo();
    let gateway = Gateway::builder().workers(4).start(route("api", &backend, LIMIT_50));

    assert_exactly_50_of_500_pass(&[gateway], &backend);
}

#[test]
fn with_redis_a_bucket_is_exact_across_gateways() {
    let (backend, redis) = (Backend::echo(), Redis::new());
    let config = redis.table() + &route("api", &backend, LIMIT_50);

    assert_exactly_50_of_500_pass(&[Gateway::start(&config), Gateway::start(&config)], &backend);
}

#[test]
fn a_counter_is_exact_across_workers() {
    assert_each_increment_counts_once(&[probing("")]);
}

#[test]
fn with_redis_a_counter_is_exact_across_gateways() {
    let redis = Redis::new();

    assert_each_increment_counts_once(&[probing(&redis.table()), probing(&redis.table())]);
}

#[test]
fn one_of_many_swaps_wins() {
    in_memory_and_in_redis(|gateway| {
        let call = |number| gateway.get("/").probe("request", &format!("swap own lock - {number}"));
        let answers = in_parallel((0..20).map(call), 1);

        let winners: Vec<_> = (0..20).filter(|&it| answers[it].results() == ["true"]).collect();
        assert_eq!(winners.len(), 1);
        assert_eq!(run(gateway, "/", "get own lock"), [winners[0].to_string()]);
    });
}

#[test]
fn a_store_keeps_what_is_set_until_it_is_deleted() {
    in_memory_and_in_redis(|gateway| {
        assert_eq!(run(gateway, "/", "get own k; set own k one"), ["none", "ok"]);
        assert_eq!(
            run(gateway, "/", "swap own k two three; swap own k one two"),
            ["false", "true"]
        );
        assert_eq!(run(gateway, "/", "get own k; increment own k 1"), ["two", "invalid"]);
        assert_eq!(run(gateway, "/", "delete own k; get own k"), ["ok", "none"]);
        assert_eq!(run(gateway, "/", "increment own k -3; get own k"), ["-3", "-3"]);
    });
}

#[test]
fn entries_expire() {
    in_memory_and_in_redis(|gateway| {
        let steps = "set-for 50 own brief 1; increment own count 1 50; set-for 600000 own long 1";
        assert_eq!(run(gateway, "/", steps), ["ok", "1", "ok"]);

        eventually("the brief ones are gone", || {
            run(gateway, "/", "get own brief; get own count; get own long") == ["none", "none", "1"]
        });
    });
}

#[test]
fn a_full_store_refuses_writes_and_evicts_nothing() {
    in_memory_and_in_redis(|gateway| {
        let steps = "set own small 1; set own a *3000; set own b *3000; get own small";
        assert_eq!(run(gateway, "/", steps), ["ok", "ok", "too-large", "1"]);

        assert_eq!(run(gateway, "/", "delete own a; set own b *3000"), ["ok", "ok"]);
    });
}

#[test]
fn a_plugins_own_store_and_buckets_are_private() {
    in_memory_and_in_redis(|gateway| {
        assert_eq!(run(gateway, "/", "set own k mine; take k 0.001 1 1"), ["ok", "true 0 0"]);

        let steps = "get own k; get probe k; take k 0.001 1 1";
        assert_eq!(run(gateway, "/other", steps), ["none", "none", "true 0 0"]);
    });
}

#[test]
fn a_shared_store_is_open_as_far_as_it_is_granted() {
    let gateway = probing("");
    assert_eq!(run(&gateway, "/", "set shared k 1; get elsewhere k"), ["ok", "denied"]);

    let writes = "set shared k 2; delete shared k; increment shared k 1; swap shared k 1 2";
    assert_eq!(run(&gateway, "/other", writes), ["denied"; 4]);
    assert_eq!(run(&gateway, "/other", "get shared k"), ["1"]);
}

#[test]
fn a_bucket_gives_its_whole_cost_or_nothing() {
    in_memory_and_in_redis(|gateway| {
        let steps =
            "take k 0.001 5 3; take k 0.001 5 3; take k 0.001 5 2; take k 0 5 1; take k NaN 5 1";
        let results = run(gateway, "/", steps);

        assert_eq!([&results[0], &results[2]], ["true 2 0", "true 0 0"]);
        let wait: u64 = results[1].strip_prefix("false 2 ").unwrap().parse().unwrap();
        assert!((900_000..=1_000_000).contains(&wait), "{wait}");
        assert_eq!(results[3..], ["invalid", "invalid"]);
    });
}

#[test]
fn a_flood_of_new_keys_resets_nobodys_limit() {
    let backend = Backend::echo();
    let filter = r#"{ use = "rate-limit", rate = "1/d", key = "header:X-Team" }"#;
    let builder = Gateway::builder().server("limits.buckets = 10");
    let gateway = builder.start(route("api", &backend, filter));
    let status =
        |team: usize| gateway.get("/api").header("X-Team", team.to_string()).send().status();
    assert_eq!(status(0), 200);

    let admitted = (1..100).filter(|&team| status(team) == 200).count();

    // Nine places are left, and there are one in the reserve and the overflow bucket.
    assert_eq!(admitted, 11);
    assert_eq!(status(0), 429);
}

#[test]
fn with_redis_state_outlives_a_gateway_and_stays_within_its_prefix() {
    let redis = Redis::new();
    assert_eq!(run(&probing(&redis.table()), "/", "set own k kept"), ["ok"]);

    assert_eq!(run(&probing(&redis.table()), "/", "get own k"), ["kept"]);
    assert_eq!(run(&probing(&(redis.table() + "prefix = \"b\"")), "/", "get own k"), ["none"]);
    assert!(redis.keys().contains(&"gatewright:v1:store:{private:probe}:entry:k".into()));
}

#[test]
fn while_redis_is_away_buckets_still_limit_and_stores_say_so() {
    let mut redis = Redis::new();
    let gateway = probing(&redis.table());
    assert_eq!(run(&gateway, "/", "take k 0.001 2 1"), ["true 1 0"]);

    redis.stop();
    let results = run(&gateway, "/", "get own k; take k 0.001 2 1; take k 0.001 2 1");
    assert_eq!(results[..2], ["unavailable", "true 0 0"]);
    assert!(results[2].starts_with("false"), "{results:?}");

    redis.start();
    eventually("stores work again", || run(&gateway, "/", "set own k 1") == ["ok"]);
}
