//! What only Redis has: several gateways, outages, and a stored format.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use tokio::task::JoinSet;

use super::test_server::{PASSWORD, RedisServer};
use super::*;
use crate::state::tests::{OWN, ROOMY, client, eventually, ready, slow};
use crate::state::{Outcome, State};

async fn take(state: &State, key: &str, bucket: Bucket) -> Outcome {
    state.take("p", key, bucket, 1, Instant::now(), client).await.unwrap()
}

fn keys(server: &RedisServer) -> Vec<String> {
    let mut keys: Vec<String> = server.query("KEYS *");
    keys.sort();
    keys
}

#[tokio::test]
async fn two_gateways_share_a_burst_and_a_counter_exactly() {
    let server = RedisServer::started().await;
    let gateways = [server.gateway(), server.gateway()];
    let mut calls = JoinSet::new();
    for call in 0..500 {
        let state = gateways[call % 2].clone();
        calls.spawn(async move {
            state.increment(OWN, "n", 1, None, ROOMY).await.unwrap();
            take(&state, "k", slow(50)).await.allowed
        });
    }
    assert_eq!(calls.join_all().await.iter().filter(|allowed| **allowed).count(), 50);
    assert_eq!(gateways[0].get(OWN, "n").await.unwrap().unwrap(), b"500");
}

#[tokio::test]
async fn calls_that_come_together_are_sent_as_one_and_decided_in_turn() {
    let server = RedisServer::started().await;
    let (state, other, bucket, now) =
        (server.gateway(), server.gateway(), slow(20), Instant::now());
    state.take("p", "k", bucket, 1, now, client).await.unwrap();
    other.take("p", "k", bucket, 10, now, client).await.unwrap();
    server.query::<()>("CONFIG RESETSTAT");

    let calls = [2; 6].map(|cost| state.take("p", "k", bucket, cost, now, client));
    let outcomes = futures_util::future::try_join_all(calls).await.unwrap();
    assert_eq!(
        Vec::from_iter(outcomes.iter().map(|it| (it.allowed, it.remaining))),
        [(true, 7), (true, 5), (true, 3), (true, 1), (false, 1), (false, 1)]
    );
    assert!(server.query::<String>("INFO commandstats").contains("cmdstat_evalsha:calls=1,"));
    assert_eq!(other.take("p", "k", bucket, 1, now, client).await.unwrap().remaining, 0);
}

#[tokio::test]
async fn a_caller_that_redis_has_refused_is_refused_at_once_until_it_could_pass() {
    let server = RedisServer::started().await;
    let (state, other, bucket) = (server.gateway(), server.gateway(), slow(5));
    let began = Instant::now();
    let take_at =
        |cost, ms| state.take("p", "k", bucket, cost, began + Duration::from_millis(ms), client);
    assert!(take_at(1, 0).await.unwrap().allowed);
    other.take("p", "k", bucket, 2, began, client).await.unwrap();

    let by_redis = take_at(3, 0).await.unwrap();
    let locally = ready(take_at(3, 0)).unwrap();
    assert_eq!([by_redis, locally].map(|it| (it.allowed, it.remaining)), [(false, 2); 2]);
    assert!(by_redis.retry_after_ms.abs_diff(locally.retry_after_ms) <= 1);
    assert!(take_at(2, 0).await.unwrap().allowed, "a refusal costs no tokens");

    server.query::<()>("FLUSHALL");
    assert!(!ready(take_at(1, 999)).unwrap().allowed);
    assert_eq!(take_at(1, 1000).await.unwrap().remaining, 4);
    assert_eq!(take_at(1, 1000).await.unwrap().remaining, 3);
}

#[tokio::test]
async fn the_stored_format_is_the_documented_one() {
    let server = RedisServer::started().await;
    let state = server.gateway();
    state.take("a:b", "ip:1", slow(5), 1, Instant::now(), client).await.unwrap();
    state.set(StoreId::Shared("s"), "k", b"v", None, ROOMY).await.unwrap();
    state.set(OWN, "k", b"v", Some(600_000), ROOMY).await.unwrap();
    let expected = [
        "test:v1:bucket:a%3Ab:ip:1",
        "test:v1:store:{private:p}:deadlines",
        "test:v1:store:{private:p}:entry:k",
        "test:v1:store:{private:p}:expiring",
        "test:v1:store:{shared:s}:entry:k",
        "test:v1:store:{shared:s}:lasting",
    ];
    assert_eq!(keys(&server), expected);
    assert!(server.query::<String>("GET test:v1:bucket:a%3Ab:ip:1").starts_with("4 1"));
    assert_eq!(
        server.query::<[u64; 2]>("HMGET test:v1:store:{shared:s}:lasting :k total"),
        [130; 2]
    );
}

#[tokio::test]
async fn refilled_buckets_and_expired_or_deleted_entries_leave_nothing_behind() {
    let server = RedisServer::started().await;
    let state = server.gateway();
    take(&state, "k", Bucket { per_second: 20.0, capacity: 1000 }).await;
    state.set(OWN, "brief", b"v", Some(20), ROOMY).await.unwrap();
    state.increment(OWN, "count", 1, Some(30), ROOMY).await.unwrap();
    for (key, ttl) in [("lasting", None), ("long", Some(u64::MAX))] {
        state.set(OWN, key, b"v", ttl, ROOMY).await.unwrap();
        state.delete(OWN, key).await.unwrap();
    }
    eventually(async || server.query::<u64>("DBSIZE") == 0).await;
}

#[tokio::test]
async fn a_gateway_at_its_bucket_limit_creates_no_more_but_shares_those_that_exist() {
    let server = RedisServer::started().await;
    let (full, other) = (server.gateway(), server.gateway());
    full.memory.set_bucket_limit(3);
    for key in 0..50 {
        take(&full, &key.to_string(), slow(5)).await;
    }
    assert_eq!(keys(&server).len(), 3);
    take(&other, "known", slow(5)).await;
    assert_eq!(take(&full, "known", slow(5)).await.remaining, 3);
}

#[tokio::test]
async fn a_bucket_refills_after_the_clock_went_back() {
    let server = RedisServer::started().await;
    let state = server.gateway();
    server.query::<()>("EVAL redis.call('SET',KEYS[1],'0\\0329e15') 1 test:v1:bucket:p:k");
    let bucket = Bucket { per_second: 20.0, capacity: 1 };
    assert!(!take(&state, "k", bucket).await.allowed);
    eventually(async || take(&state, "k", bucket).await.allowed).await;
}

#[tokio::test]
async fn in_an_outage_buckets_go_on_locally_and_stores_fail_until_redis_is_back() {
    let mut server = RedisServer::stopped();
    let state = server.gateway();
    assert!(matches!(state.get(OWN, "k").await, Err(StateError::Unavailable(_))));
    let redis = state.redis.as_ref().unwrap();
    assert_eq!(
        (redis.client.primaries.are_reachable(), redis.client.failed_calls.get()),
        (false, 1)
    );
    server.start().await;
    eventually(async || redis.client.primaries.are_reachable()).await;
    assert_eq!((state.get(OWN, "k").await, redis.client.failed_calls.get()), (Ok(None), 1));

    take(&server.gateway(), "k", slow(3)).await;
    assert_eq!(take(&state, "k", slow(3)).await.remaining, 1);
    server.stop();
    assert!(take(&state, "k", slow(3)).await.allowed);
    assert!(!take(&state, "k", slow(3)).await.allowed);
    assert!(matches!(state.delete(OWN, "k").await, Err(StateError::Unavailable(_))));

    server.start().await;
    eventually(async || take(&state, "k", slow(3)).await.allowed).await;
    assert!(keys(&server).contains(&"test:v1:bucket:p:k".into()));
}

#[tokio::test]
async fn after_one_timeout_calls_stop_waiting_for_a_frozen_redis() {
    let server = RedisServer::started().await;
    let state = server.gateway_with(PASSWORD, "300ms");
    server.signal(Signal::STOP);
    assert!(matches!(state.get(OWN, "k").await, Err(StateError::TimedOut(_))));
    assert!(matches!(ready(state.get(OWN, "k")), Err(StateError::Unavailable(_))));
    assert!(ready(take(&state, "k", slow(1))).allowed);
    server.signal(Signal::CONT);
    eventually(async || state.get(OWN, "k").await.is_ok()).await;
}

#[tokio::test]
async fn a_closed_idle_connection_and_flushed_scripts_fail_no_call() {
    let server = RedisServer::started().await;
    let state = server.gateway();
    assert_eq!(state.increment(OWN, "n", 1, None, ROOMY).await, Ok(1));
    server.query::<()>("SCRIPT FLUSH");
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    assert_eq!(tasks(), 1);
    server.query::<()>("CLIENT KILL TYPE normal");
    eventually(async || tasks() == 0).await;
    assert_eq!(state.increment(OWN, "n", 1, None, ROOMY).await, Ok(2));
}

#[tokio::test]
async fn a_redis_out_of_memory_still_reads_and_deletes() {
    let server = RedisServer::started().await;
    let state = server.gateway();
    state.set(OWN, "k", b"v", None, ROOMY).await.unwrap();
    server.query::<()>("CONFIG SET maxmemory 1");
    let refused = state.set(OWN, "more", b"v", None, ROOMY).await;
    assert!(matches!(&refused, Err(StateError::Unavailable(why)) if why.contains("OOM")));
    assert!(take(&state, "k", slow(1)).await.allowed);
    assert!(!take(&state, "k", slow(1)).await.allowed);
    assert_eq!(state.get(OWN, "k").await.unwrap().unwrap(), b"v");
    assert_eq!(state.delete(OWN, "k").await, Ok(()));
}

#[tokio::test]
async fn no_error_shows_the_password() {
    let server = RedisServer::started().await;
    let state = server.gateway_with("hunter2", "30s");
    let error = state.get(OWN, "k").await.unwrap_err().to_string();
    assert!(error.contains("WRONGPASS") && !error.contains("hunter2"), "{error}");
    assert!(ready(state.get(OWN, "k")).is_err(), "calls do not each try the password again");
    for (url, cause) in
        [("rediss://:hunter2@[::1]#insecure", "verified"), ("redis://:hunter2@[::1]/x", "URL")]
    {
        let config = config::read(&format!("url = '{url}'"), "gateway.toml".as_ref()).unwrap();
        let error = Redis::new(&config).err().unwrap().to_string();
        assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn an_outage_does_not_outlive_the_runtime_that_noticed_it() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let mut server = RedisServer::stopped();
    let state = server.gateway();
    assert!(runtime().block_on(state.get(OWN, "k")).is_err());
    runtime().block_on(async {
        server.start().await;
        assert_eq!(state.get(OWN, "k").await, Ok(None));
    });
}
