//! The behaviour that memory and Redis have in common, run against both.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::StateError::{Invalid, TooLarge};
use super::redis::test_server::RedisServer;
use super::store::ENTRY_OVERHEAD;
use super::*;

pub(super) const OWN: StoreId<'_> = StoreId::Private("p");
pub(super) const ROOMY: u64 = u64::MAX;
const LONG: Option<u64> = Some(600_000);

/// A bucket that does not noticeably refill during a test.
pub(super) fn slow(capacity: u64) -> Bucket {
    Bucket { per_second: 1e-4, capacity }
}

pub(super) fn client() -> ClientId {
    ClientId::of_caller("a client")
}

pub(super) async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds().await {
        assert!(Instant::now() < deadline, "the condition never held");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

pub(super) fn ready<T>(future: impl Future<Output = T> + Send) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("the call had to wait"),
    }
}

macro_rules! in_memory_and_in_redis {
    ($($test:ident,)*) => {$(
        mod $test {
            use super::*;

            #[tokio::test]
            async fn in_memory() {
                $test(&State::new(Memory::new(), None)).await;
            }

            #[tokio::test]
            async fn in_redis() {
                let server = RedisServer::started().await;
                $test(&server.gateway()).await;
                server.assert_no_script_failed();
            }
        }
    )*};
}

in_memory_and_in_redis! {
    a_bucket_gives_its_capacity_and_then_says_when_to_retry,
    a_bucket_refills_within_a_second,
    extreme_buckets_work_and_senseless_ones_are_refused,
    values_come_back_as_they_were_set,
    namespaces_cannot_reach_into_each_other,
    arguments_past_the_limits_are_refused,
    increment_is_exact_over_the_whole_range,
    a_counter_expires_from_its_creation_and_a_set_starts_anew,
    swap_writes_only_over_the_expected_value,
    a_full_store_refuses_growth_but_not_shrinking,
    expired_entries_free_their_room,
}

async fn a_bucket_gives_its_capacity_and_then_says_when_to_retry(state: &State) {
    let take =
        async |cost| state.take("p", "k", slow(5), cost, Instant::now(), client).await.unwrap();
    let allowed = |remaining| Outcome { allowed: true, remaining, retry_after_ms: 0 };
    assert_eq!(take(0).await, allowed(5));
    assert_eq!(take(6).await, Outcome { allowed: false, remaining: 5, retry_after_ms: u64::MAX });
    assert_eq!(take(3).await, allowed(2));
    let refused = take(3).await;
    assert_eq!((refused.allowed, refused.remaining), (false, 2));
    assert!((9_000_000..=10_000_000).contains(&refused.retry_after_ms), "{refused:?}");
    assert_eq!(take(2).await, allowed(0));
    assert_eq!(take(0).await, allowed(0));
}

async fn a_bucket_refills_within_a_second(state: &State) {
    let bucket = Bucket { per_second: 1000.0, capacity: 1_000_000 };
    let take =
        async |cost| state.take("p", "k", bucket, cost, Instant::now(), client).await.unwrap();
    let start = Instant::now();
    assert!(take(1_000_000).await.allowed);
    eventually(async || !take(0).await.remaining.is_multiple_of(1000)).await;
    let remaining = take(0).await.remaining;
    assert!(u128::from(remaining) <= start.elapsed().as_millis() + 1);
}

async fn extreme_buckets_work_and_senseless_ones_are_refused(state: &State) {
    let take = async |key: &str, per_second, capacity, cost| {
        let outcome =
            state.take("p", key, Bucket { per_second, capacity }, cost, Instant::now(), client);
        outcome.await.map(|outcome| outcome.allowed)
    };
    assert_eq!(take("never", 5e-324, 1, 1).await, Ok(true));
    assert_eq!(take("never", 5e-324, 1, 1).await, Ok(false));
    assert_eq!(take("vast", f64::MAX, u64::MAX, 1 << 50).await, Ok(true));
    assert_eq!(take("vast", f64::MAX, u64::MAX - 1, u64::MAX).await, Ok(false));
    for (rate, capacity) in [(0.0, 1), (-1.0, 1), (f64::NAN, 1), (f64::INFINITY, 1), (1.0, 0)] {
        assert!(matches!(take("k", rate, capacity, 1).await, Err(Invalid(_))));
    }
    assert_eq!(take(&"k".repeat(512), 1.0, 1, 1).await, Ok(true));
    assert!(matches!(take(&"k".repeat(513), 1.0, 1, 1).await, Err(TooLarge(_))));
}

async fn values_come_back_as_they_were_set(state: &State) {
    for (key, value) in [("", &b"\0\xff\r\n"[..]), ("total", b""), ("é {x}", &[7; 1 << 20])] {
        assert_eq!(state.get(OWN, key).await, Ok(None));
        state.set(OWN, key, value, Some(u64::MAX), ROOMY).await.unwrap();
        assert_eq!(state.get(OWN, key).await.unwrap().unwrap(), value);
        state.delete(OWN, key).await.unwrap();
        assert_eq!(state.get(OWN, key).await, Ok(None));
        state.delete(OWN, key).await.unwrap();
    }
}

async fn namespaces_cannot_reach_into_each_other(state: &State) {
    let places = [
        (StoreId::Private("a"), "k"),
        (StoreId::Shared("a"), "k"),
        (StoreId::Private("a"), "b}:entry:k"),
        (StoreId::Private("a}:entry:b"), "k"),
    ];
    for (store, key) in places {
        assert_eq!(state.increment(store, key, 1, None, ROOMY).await, Ok(1));
    }
    for (plugin, key) in [("a", "b:k"), ("a:b", "k"), ("ab", ":k"), ("a", "k")] {
        assert!(state.take(plugin, key, slow(1), 1, Instant::now(), client).await.unwrap().allowed);
    }
}

async fn arguments_past_the_limits_are_refused(state: &State) {
    let (key, value) = ("k".repeat(513), vec![0; (1 << 20) + 1]);
    assert!(matches!(state.get(OWN, &key).await, Err(TooLarge(_))));
    assert!(matches!(state.set(OWN, &key, b"", None, ROOMY).await, Err(TooLarge(_))));
    assert!(matches!(state.set(OWN, "k", &value, None, ROOMY).await, Err(TooLarge(_))));
    assert!(matches!(state.swap(OWN, "k", None, &value, None, ROOMY).await, Err(TooLarge(_))));
    assert!(matches!(state.set(OWN, "k", b"", Some(0), ROOMY).await, Err(Invalid(_))));
    assert_eq!(state.get(OWN, "k").await, Ok(None));
}

async fn increment_is_exact_over_the_whole_range(state: &State) {
    let add = async |by| state.increment(OWN, "n", by, None, ROOMY).await;
    assert_eq!(add(i64::MAX - 1).await, Ok(i64::MAX - 1));
    assert_eq!(add(1).await, Ok(i64::MAX));
    assert_eq!(add(1).await, Err(store::overflow()));
    assert_eq!(add(i64::MIN).await, Ok(-1));
    assert_eq!(add(-i64::MAX).await, Ok(i64::MIN));
    assert_eq!(add(-1).await, Err(store::overflow()));
    assert_eq!(state.get(OWN, "n").await.unwrap().unwrap(), b"-9223372036854775808");
    for text in ["", "x", "1.5", "+1", "01", " 1", "-0", "9223372036854775808"] {
        state.set(OWN, "n", text.as_bytes(), None, ROOMY).await.unwrap();
        assert_eq!(add(1).await, Err(store::not_a_number()), "{text:?}");
    }
}

async fn a_counter_expires_from_its_creation_and_a_set_starts_anew(state: &State) {
    state.set(OWN, "set", b"old", Some(20), ROOMY).await.unwrap();
    state.set(OWN, "set", b"new", None, ROOMY).await.unwrap();
    state.increment(OWN, "lasting", 1, None, ROOMY).await.unwrap();
    state.increment(OWN, "lasting", 1, Some(1), ROOMY).await.unwrap();
    state.increment(OWN, "window", 1, Some(50), ROOMY).await.unwrap();
    eventually(async || state.increment(OWN, "window", 1, LONG, ROOMY).await == Ok(1)).await;
    assert_eq!(state.get(OWN, "set").await.unwrap().unwrap(), b"new");
    assert_eq!(state.get(OWN, "lasting").await.unwrap().unwrap(), b"2");
}

async fn swap_writes_only_over_the_expected_value(state: &State) {
    let swap = async |old: Option<&str>, new: &str| {
        state.swap(OWN, "k", old.map(str::as_bytes), new.as_bytes(), None, ROOMY).await.unwrap()
    };
    assert!(!swap(Some(""), "a").await);
    assert!(swap(None, "").await);
    assert!(!swap(None, "b").await);
    assert!(swap(Some(""), "c").await);
    assert!(!swap(Some("d"), "e").await);
    assert_eq!(state.get(OWN, "k").await.unwrap().unwrap(), b"c");
}

async fn a_full_store_refuses_growth_but_not_shrinking(state: &State) {
    let quota = 2 * (ENTRY_OVERHEAD + 3);
    let full = store::full(quota);
    state.set(OWN, "a", b"99", LONG, quota).await.unwrap();
    state.set(OWN, "b", b"xx", None, quota).await.unwrap();
    assert_eq!(state.set(OWN, "c", b"", None, quota).await, Err(full.clone()));
    assert_eq!(state.swap(OWN, "b", Some(b"xx"), b"xxx", None, quota).await, Err(full.clone()));
    assert_eq!(state.increment(OWN, "a", 1, None, quota).await, Err(full.clone()));
    assert_eq!(state.increment(OWN, "c", 1, None, quota).await, Err(full));
    assert_eq!(state.get(OWN, "c").await, Ok(None));
    assert_eq!(state.increment(OWN, "a", -1, None, 0).await, Ok(98));
    state.set(OWN, "b", b"x", LONG, 0).await.unwrap();
    assert_eq!(state.increment(OWN, "a", 2, None, quota).await, Ok(100));
    state.delete(OWN, "a").await.unwrap();
    state.set(OWN, "c", b"xxx", None, quota).await.unwrap();
    state.set(StoreId::Private("other"), "a", b"", None, quota).await.unwrap();
}

async fn expired_entries_free_their_room(state: &State) {
    state.set(OWN, "a", b"", LONG, ROOMY).await.unwrap();
    for key in 0..200 {
        state.set(OWN, &key.to_string(), b"v", Some(200), ROOMY).await.unwrap();
    }
    let room_for_two = 2 * (ENTRY_OVERHEAD + 1);
    eventually(async || state.set(OWN, "b", b"", None, room_for_two).await.is_ok()).await;
    assert!(state.set(OWN, "c", b"", None, room_for_two).await.is_err());
}

#[test]
fn memory_never_waits() {
    let state = State::new(Memory::new(), None);
    assert!(ready(state.take("p", "k", slow(1), 1, Instant::now(), client)).unwrap().allowed);
    ready(state.set(OWN, "k", b"1", LONG, ROOMY)).unwrap();
    assert_eq!(ready(state.increment(OWN, "k", 1, None, ROOMY)), Ok(2));
    assert_eq!(ready(state.swap(OWN, "k", Some(b"2"), b"3", None, ROOMY)), Ok(true));
    ready(state.delete(OWN, "k")).unwrap();
    assert_eq!(ready(state.get(OWN, "k")), Ok(None));
}

#[test]
fn past_the_limit_new_keys_share_a_bucket_and_known_ones_keep_theirs() {
    let memory = Memory::new();
    memory.set_bucket_limit(1);
    let state = State::new(memory, None);
    let take =
        |plugin, key| ready(state.take(plugin, key, slow(2), 1, Instant::now(), client)).unwrap();
    let allowed = ["known", "a", "b", "c", "known"].map(|key| take("p", key).allowed);
    assert_eq!(allowed, [true, true, true, false, true]);
    assert!(take("other", "c").allowed);
}
