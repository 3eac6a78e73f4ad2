use std::time::Duration;

use futures_util::FutureExt;
use proptest::prelude::*;

use super::*;

fn owner(route: &str, client: u32) -> Owner {
    Owner::new(route, ClientId::of_caller(client))
}

fn fill(limit: &FairLimit, owner: Owner) -> Vec<Permit> {
    std::iter::from_fn(|| limit.acquire(owner, 1)).collect()
}

fn revoked(permits: &[Permit]) -> Vec<usize> {
    (0..permits.len()).filter(|index| permits[*index].is_revoked()).collect()
}

#[test]
fn an_ipv6_client_is_its_network() {
    let id = |text: &str| ClientId::of_address(text.parse().unwrap());
    assert_eq!(id("2001:db8:0:1::1"), id("2001:db8:0:1:ffff::2"));
    assert_ne!(id("2001:db8:0:1::1"), id("2001:db8:0:2::1"));
    assert_eq!(id("::ffff:192.0.2.1"), id("192.0.2.1"));
    assert_ne!(id("::ffff:192.0.2.1"), id("::ffff:192.0.2.2"));
}

#[test]
fn one_client_may_take_all_until_another_asks() {
    let limit = FairLimit::new(100);
    let mut heavy = fill(&limit, owner("a", 1));
    assert_eq!(heavy.len(), 100);

    let mut light = vec![limit.acquire(owner("a", 2), 1).unwrap()];
    assert_eq!(revoked(&heavy), [0]);
    assert!(limit.acquire(owner("b", 1), 1).is_none());
    while let Some(permit) = limit.acquire(owner("a", 2), 1) {
        light.push(permit);
        heavy.retain(|permit| !permit.is_revoked());
    }
    assert_eq!((heavy.len(), light.len()), (50, 50));
}

#[test]
fn holdings_are_summed_by_client_and_by_route() {
    let limit = FairLimit::new(100);
    let _held = [("a", 1, 1), ("b", 1, 2), ("a", 2, 4)]
        .map(|(route, client, amount)| limit.acquire(owner(route, client), amount));
    assert_eq!(limit.held_by(owner("a", 1)), (3, 5));
    assert_eq!(limit.held_by(owner("c", 3)), (0, 0));
}

#[test]
fn idle_permits_go_first_and_irrevocable_ones_never() {
    let limit = FairLimit::new(8);
    let heavy = fill(&limit, owner("a", 1));
    heavy[0].set_revocable(false);
    heavy[5].set_idle(true);
    let _first = limit.acquire(owner("a", 2), 1).unwrap();
    assert_eq!(revoked(&heavy), [5]);
    let _second = limit.acquire(owner("a", 2), 1).unwrap();
    assert_eq!(revoked(&heavy), [1, 5]);
}

#[test]
fn idle_permits_are_found_behind_many_busy_ones() {
    let limit = FairLimit::new(1000);
    let heavy = fill(&limit, owner("a", 1));
    heavy[500..600].iter().for_each(|permit| permit.set_idle(true));
    let _light = limit.acquire(owner("a", 2), 1).unwrap();
    assert!(matches!(revoked(&heavy)[..], [500..600]));
}

#[test]
fn above_a_lowered_capacity_a_newcomer_revokes_only_what_it_takes() {
    let limit = FairLimit::new(100);
    let heavy = fill(&limit, owner("a", 1));
    limit.set_capacity(10);
    let _light = limit.acquire(owner("a", 2), 1).unwrap();
    assert_eq!(revoked(&heavy), [0]);
}

#[tokio::test]
async fn a_newcomer_can_wait_until_revoked_permits_are_dropped() {
    let limit = FairLimit::new(8);
    let heavy = fill(&limit, owner("a", 1));
    let _light = limit.acquire(owner("a", 2), 1).unwrap();
    assert!(limit.wait_for_revoked(1).now_or_never().is_some());
    assert!(limit.wait_for_revoked(0).now_or_never().is_none());
    drop(heavy);
    assert!(limit.wait_for_revoked(0).now_or_never().is_some());
}

#[test]
fn a_route_that_many_clients_fill_gives_way_to_another() {
    let limit = FairLimit::new(64);
    let slow = Vec::from_iter((0..64).map(|it| limit.acquire(owner("slow", it), 1).unwrap()));
    assert!(limit.acquire(owner("slow", 100), 1).is_none());
    assert_eq!(fill(&limit, owner("other", 100)).len(), 4);
    assert_eq!(revoked(&slow), [0, 1, 2, 3]);
}

#[tokio::test]
async fn waiting_clients_take_turns() {
    let queue = FairQueue::new(1, 8, Duration::from_secs(60));
    let mut place = queue.acquire(owner("a", 1)).await;
    let mut waiting = Vec::from([1, 1, 1, 2].map(|it| (it, queue.acquire(owner("a", it)).boxed())));
    let mut order = Vec::new();
    while !waiting.is_empty() {
        waiting.retain_mut(|(client, wait)| match wait.now_or_never() {
            Some(permit) => {
                order.push(*client);
                place = permit;
                false
            }
            None => true,
        });
        place = None;
    }
    assert!(order[..2].contains(&2), "{order:?}");
}

#[tokio::test]
async fn a_light_client_gets_past_a_full_queue_for_places_that_never_come_free() {
    let queue = FairQueue::new(4, 2, Duration::from_secs(60));
    let heavy = fill(&queue.places, owner("a", 1));
    let mut waiting = [(); 3].map(|()| queue.acquire(owner("a", 1)).boxed());
    let is_refused = waiting.each_mut().map(|wait| wait.now_or_never().is_some());
    assert_eq!(is_refused, [false, false, true]);

    let _light = queue.acquire(owner("a", 2)).await.unwrap();
    assert_eq!(revoked(&heavy), [0]);
    assert!(waiting[0].as_mut().await.is_none());
}

proptest! {
    #[test]
    fn the_sum_is_that_of_the_valid_permits(
        steps in prop::collection::vec((0..6_u8, 0..4_u32, 0..12_usize), 0..200),
    ) {
        let (limit, mut held) = (FairLimit::new(32), Vec::<(Permit, usize)>::new());
        for (step, client, amount) in steps {
            let who = owner(["a", "b"][amount % 2], client);
            let index = amount % held.len().max(1);
            match (step, held.get_mut(index)) {
                (0, Some(_)) => drop(held.swap_remove(index)),
                (1, Some((permit, has))) => *has += amount * usize::from(permit.grow(amount)),
                (2, Some((permit, has))) => {
                    permit.shrink(amount);
                    *has = has.saturating_sub(amount);
                }
                (3, Some((permit, _))) => permit.set_owner(who),
                _ => held.extend(limit.acquire(who, amount).map(|permit| (permit, amount))),
            }
            let valid = held.iter().filter(|(permit, _)| !permit.is_revoked());
            prop_assert_eq!(limit.used(), valid.map(|(_, has)| has).sum::<usize>());
            prop_assert!(limit.used() <= 32);
        }
        drop(held);
        prop_assert_eq!(fill(&limit, owner("a", 0)).len(), 32);
    }
}
