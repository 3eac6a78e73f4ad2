//! Buckets, stores and the way to Redis.

use super::{HEAVY, LIGHT};
use crate::support::*;

fn answering(id: &str, filter: &str) -> String {
    format!(
        "[[routes]]\nid = '{id}'\nmatch.path = '/{id}'\nrespond.status = 200\nfilters = [{filter}]\n"
    )
}

/// 100 requests on each connection, all at once.
fn burst(gateway: &Gateway, path: &str, connections: usize) -> (Vec<H2Client>, Vec<H2Stream>) {
    let connect = |_| H2Client::connect_from(HEAVY, gateway.address());
    let clients = Vec::from_iter((0..connections).map(connect));
    let streams = clients.iter().flat_map(|client| (0..100).map(|_| client.get(path))).collect();
    (clients, streams)
}

fn script_calls(redis: &Redis) -> usize {
    let stats: String = redis.run("INFO commandstats");
    let calls = stats.split("cmdstat_evalsha:calls=").nth(1).and_then(|it| it.split(',').next());
    calls.unwrap().parse().unwrap()
}

#[test]
fn a_flood_past_a_limit_in_redis_is_refused_without_redis() {
    let redis = Redis::new();
    let limit = "{ use = 'rate-limit', rate = '20/d' }";
    let config = answering("flooded", limit) + &answering("other", limit) + &redis.table();
    let gateway = Gateway::builder().server("limits.backlog = '1m'").start(config);

    let (_clients, mut flood) = burst(&gateway, "/flooded", 10);
    for _ in 0..20 {
        gateway.get("/other").by(LIGHT).send().assert_status(200);
    }

    let answers = flood.iter_mut().map(H2Stream::read_message);
    let (served, refused): (Vec<_>, Vec<_>) = answers.partition(|answer| answer.status() == 200);
    assert_eq!(served.len(), 20);
    for answer in refused {
        answer.assert_problem(429);
        assert_eq!(answer.header("x-ratelimit-remaining"), Some("0"));
        let wait: u32 = answer.header("retry-after").unwrap().parse().unwrap();
        assert!((4200..=4320).contains(&wait), "{wait}");
    }
    assert!(script_calls(&redis) < 200, "{} calls", script_calls(&redis));
}

#[test]
fn a_long_queue_in_the_worker_is_no_outage_of_redis() {
    let redis = Redis::new();
    let config = answering("shared", "{ use = 'rate-limit', rate = '100/d' }")
        + &answering("slow", &["{ use = 'probe' }"; 4].join(", "))
        + &redis.table().replace("30s", "250ms");
    let builder = Gateway::builder().workers(1).server("limits.backlog = '1m'").guest("probe", "");
    let mut gateway = builder.start(config);
    let (call, mut wire) = (gateway.get("/shared").by(LIGHT), gateway.connect());
    call.send_on(&mut wire).assert_status(200);

    let (clients, mut flood) = burst(&gateway, "/slow", 15);
    for _ in 0..5 {
        call.send_on(&mut wire).assert_status(200);
    }

    flood.iter_mut().for_each(|stream| drop(stream.read_message()));
    drop((clients, flood, wire));
    gateway.stop();
    assert_eq!(gateway.log.lines("Redis is away").len(), 0);
}

#[test]
fn a_client_that_fills_the_bucket_table_leaves_others_their_own_buckets() {
    let filter = "{ use = 'rate-limit', rate = '1/d', key = 'header:X-Team' }";
    let gateway = Gateway::builder().server("limits.buckets = 80").start(answering("api", filter));
    let status = |client, team: usize| {
        gateway.get("/api").by(client).header("X-Team", team.to_string()).send().status()
    };

    // Beyond the bound it gets one place in the reserve, and the overflow bucket's token.
    assert_eq!((0..200).filter(|team| status(HEAVY, *team) == 200).count(), 82);

    assert_eq!([(); 2].map(|()| status(LIGHT, 1000)), [200, 429]);
    assert_eq!([0, 1000].map(|team| status(HEAVY, team)), [429; 2]);
}

#[test]
fn a_client_that_fills_a_store_leaves_others_room_to_write() {
    let redis = Redis::new();
    for table in [String::new(), redis.table()] {
        let builder = Gateway::builder().guest("probe", "limits.store = '256KiB'");
        let gateway = builder.start(answering("probe", "{ use = 'probe' }") + &table);
        let writes = |client, key: usize, bytes: usize| {
            let step = format!("set own {key:04} *{}", bytes - 132);
            gateway.get("/probe").by(client).probe("request", &step).send().results() == ["ok"]
        };

        assert_eq!((0..10).filter(|key| writes(HEAVY, *key, 32 << 10)).count(), 8);
        assert_eq!((10..20).filter(|key| writes(HEAVY, *key, 200)).count(), 2);

        assert!(writes(LIGHT, 100, 200));
        let kept = gateway.get("/probe").probe("request", "get own 0010").send();
        assert_eq!(kept.results(), ["x".repeat(68)]);
    }
}
