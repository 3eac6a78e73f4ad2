//! Chooses the endpoint for a try.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Call;
use super::endpoint::Endpoint;
use super::endpoint_health::EndpointHealth;
use super::endpoint_set::Member;
use crate::config::balancing::{Balance, HashOn};
use crate::exchange::Caller;
use crate::matching::cookies;

/// 2⁶⁴ divided by the golden ratio. Its multiples spread over the range more evenly than any others.
const GOLDEN_STEP: u64 = 0x9e37_79b9_7f4a_7c15;
/// The lowest latency that `least-time` assumes. With zero, an unmeasured endpoint would win
/// however many requests it has in flight.
const LEAST_LATENCY: Duration = Duration::from_micros(100);

pub(super) struct Balancer {
    rule: Balance,
    turn: AtomicU64,
}

/// What a choice depends on, besides the endpoints.
pub(super) struct PickCriteria<'a> {
    /// The request's hash, under `balance = "hash"`.
    pub(super) affinity: Option<u64>,
    pub(super) tried: &'a [Arc<Endpoint>],
    pub(super) now: Instant,
}

impl Balancer {
    pub(super) fn new(rule: Balance) -> Self {
        Self { rule, turn: AtomicU64::new(0) }
    }

    /// Prefers endpoints that this call has not tried, and within each group those that are not
    /// ejected. Returns None only if no endpoint is usable.
    pub(super) fn choose<'a>(
        &self,
        members: &'a [Member],
        criteria: &PickCriteria<'_>,
        is_usable: impl Fn(&EndpointHealth) -> bool + Copy,
    ) -> Option<&'a Member> {
        if let [only] = members {
            return is_usable(&only.endpoint.health).then_some(only);
        }
        let healthy = members.iter().filter(move |it| is_usable(&it.endpoint.health));
        let untried = healthy.clone().filter(|it| !criteria.has_tried(&it.endpoint));
        let in_service = |it: &&Member| !it.endpoint.health.is_ejected(criteria.now);
        self.among(untried.clone().filter(in_service), criteria)
            .or_else(|| self.among(untried, criteria))
            .or_else(|| self.among(healthy.clone().filter(in_service), criteria))
            .or_else(|| self.among(healthy, criteria))
    }

    fn among<'a>(
        &self,
        members: impl Iterator<Item = &'a Member> + Clone,
        criteria: &PickCriteria<'_>,
    ) -> Option<&'a Member> {
        let first = members.clone().next()?;
        let load = |it: &Member| (it.endpoint.health.in_flight.load(Relaxed) + 1) as f64;
        let chosen = match (self.rule, criteria.affinity) {
            // Rendezvous hashing: an endpoint that comes or goes moves only its own keys.
            (Balance::Hash, Some(key)) => least(members, |it| distance(key, it.endpoint.seed)),
            (Balance::LeastConnections, _) => least(self.rotated(members, criteria), load),
            (Balance::LeastTime, _) => least(self.rotated(members, criteria), |it| {
                it.endpoint.health.latency(criteria.now).max(LEAST_LATENCY).as_secs_f64() * load(it)
            }),
            (Balance::Random, _) => at_fraction(members, fastrand::u64(..)),
            _ if members.clone().all(|it| it.weight == first.weight) => {
                self.rotated(members, criteria).next()
            }
            _ => at_fraction(members, self.next_turn(criteria).wrapping_mul(GOLDEN_STEP)),
        };
        // `members` is iterated more than once, and another worker may eject an endpoint in
        // between.
        chosen.or(Some(first))
    }

    /// Advances the round robin. A retry picks at random instead: advancing would skip an endpoint,
    /// and give the failing one more than its share.
    fn next_turn(&self, criteria: &PickCriteria<'_>) -> u64 {
        if criteria.tried.is_empty() { self.turn.fetch_add(1, Relaxed) } else { fastrand::u64(..) }
    }

    fn rotated<'a, I: Iterator<Item = &'a Member> + Clone>(
        &self,
        members: I,
        criteria: &PickCriteria<'_>,
    ) -> impl Iterator<Item = &'a Member> + use<'a, I> {
        let start = (self.next_turn(criteria) % members.clone().count().max(1) as u64) as usize;
        members.clone().skip(start).chain(members.take(start))
    }
}

impl PickCriteria<'_> {
    pub(super) fn has_tried(&self, endpoint: &Arc<Endpoint>) -> bool {
        self.tried.iter().any(|tried| Arc::ptr_eq(tried, endpoint))
    }
}

/// The member with the lowest cost per weight. The first wins a tie.
fn least<'a>(
    members: impl Iterator<Item = &'a Member>,
    cost: impl Fn(&Member) -> f64,
) -> Option<&'a Member> {
    let costed = members.map(|it| (cost(it) / f64::from(it.weight), it));
    costed.min_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, it)| it)
}

/// The one at `fraction` / 2⁶⁴ of the way through the weights.
fn at_fraction<'a>(
    mut members: impl Iterator<Item = &'a Member> + Clone,
    fraction: u64,
) -> Option<&'a Member> {
    let total: u128 = members.clone().map(|it| u128::from(it.weight)).sum();
    let (point, mut sum) = ((u128::from(fraction) * total) >> 64, 0);
    members.find(|it| {
        sum += u128::from(it.weight);
        point < sum
    })
}

/// Hashes the first of `sources` for which the call has a value.
pub(crate) fn affinity(sources: &[HashOn], call: &Call<'_>) -> Option<u64> {
    let of = |value: &[u8]| (!value.is_empty()).then(|| stable_hash(value));
    let caller = || Caller::of(call.attributes, call.client_ip);
    sources.iter().find_map(|source| match (source, call.client_ip) {
        (HashOn::Header(name), _) => of(call.head.headers.get(name)?.as_bytes()),
        (HashOn::Cookie(name), _) => {
            of(cookies(&call.head.headers).find(|(known, _)| known == name)?.1.as_bytes())
        }
        (HashOn::Attribute(name), _) => of(call.attributes.get(name)?.as_bytes()),
        (HashOn::Consumer, _) => of(caller().consumer?.as_bytes()),
        (HashOn::Subject, _) => {
            let Caller { issuer, subject, .. } = caller();
            of([issuer.unwrap_or_default(), subject?].join("\n").as_bytes())
        }
        (HashOn::Caller, _) => of(&caller().digest()),
        (HashOn::Ip, IpAddr::V4(ip)) => of(&ip.octets()),
        (HashOn::Ip, IpAddr::V6(ip)) => of(&ip.octets()),
    })
}

/// For rendezvous hashing: a key goes to the candidate whose distance, divided by its weight, is least.
pub(crate) fn distance(key: u64, candidate: u64) -> f64 {
    let draw = (mix(key ^ candidate) >> 11) as f64 / (1_u64 << 53) as f64;
    -draw.ln()
}

/// FNV-1a. Every gateway and every release must agree on it, which no hash table's hasher promises.
pub(crate) fn stable_hash(bytes: &[u8]) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    mix(bytes.iter().fold(0xcbf2_9ce4_8422_2325, step))
}

/// SplitMix64's finalizer, after which every bit depends on every other.
fn mix(bits: u64) -> u64 {
    let bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}
