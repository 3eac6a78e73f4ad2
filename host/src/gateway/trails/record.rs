//! What is kept of a request. It holds no query, body or header's value.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use http::HeaderMap;

use super::Answer;
use crate::chain::{Chain, Placement};
use crate::exchange::{
    CacheStatus, Exchange, Fact, Outcome, Property, RequestId, RouteFacts, Trail, Try,
};

const MAX_TEXT_BYTES: usize = 512;
/// A shorter value could stand in a reason by chance.
const DISTINCT_BYTES: usize = 8;

pub(crate) struct Record {
    pub(crate) id: RequestId,
    pub(super) arrived: SystemTime,
    pub(super) started: Instant,
    pub(super) ended: Instant,
    pub(super) method: Box<str>,
    pub(super) path: Box<str>,
    pub(super) route: Option<Arc<RouteFacts>>,
    pub(super) answer: Option<Answer>,
    pub(super) grpc_status: Option<u64>,
    pub(super) outcome: Outcome,
    pub(super) client_ip: IpAddr,
    /// The consumer, the issuer and the subject.
    pub(super) caller: [Option<Box<str>>; 3],
    pub(super) trace_id: Option<Box<str>>,
    pub(super) refused_by: Option<Cow<'static, str>>,
    pub(super) reason: Option<Cow<'static, str>>,
    pub(super) fell_back: bool,
    pub(super) from_cache: bool,
    pub(super) upstream_time: Option<Duration>,
    pub(super) trail: Trail,
    pub(super) filters: Vec<Arc<Placement>>,
    pub(super) tries: Vec<Try>,
}

impl Record {
    pub(super) fn of(exchange: &Exchange, chain: &Chain, answer: Option<Answer>) -> Self {
        let (facts, caller, ended) = (&exchange.facts, exchange.caller(), Instant::now());
        let (mut trail, mut reason) = (exchange.trail.clone(), facts.reason.clone());
        let mut tries = facts.try_log.tries_so_far(facts.upstream.as_ref());
        let failures = tries.iter_mut().filter_map(|it| it.outcome.as_mut()?.as_mut().err());
        for text in trail.reasons_mut().chain(&mut reason).chain(failures.map(|it| &mut it.cause)) {
            hide_values(text, &exchange.request.head.headers);
        }
        Self {
            id: facts.id,
            arrived: facts.arrived,
            started: facts.started,
            ended,
            method: cut(facts.method.as_str()).into(),
            path: cut(facts.target.path()).into(),
            route: facts.route.clone(),
            answer,
            grpc_status: Property::GrpcStatus.of(exchange).and_then(Fact::into_count),
            outcome: facts.outcome.unwrap_or(Outcome::ClientLeft),
            client_ip: facts.client_ip,
            caller: [caller.consumer, caller.issuer, caller.subject]
                .map(|it| Some(cut(it?).into())),
            trace_id: facts.trace_id().map(Into::into),
            refused_by: facts.refused_by.clone(),
            reason,
            fell_back: facts.fell_back,
            from_cache: facts.cache.is_some_and(CacheStatus::is_answer),
            upstream_time: facts.try_log.time_waited(|| ended),
            trail,
            filters: chain.placements().cloned().collect(),
            tries,
        }
    }

    /// With the allocator's overhead, and its place in the store.
    pub(super) fn bytes(&self) -> usize {
        let texts =
            self.caller.iter().flatten().chain([&self.method, &self.path]).map(|it| it.len());
        size_of::<Self>()
            + 256
            + texts.sum::<usize>()
            + self.reason.as_ref().map_or(0, |reason| reason.len())
            + self.trail.bytes()
            + size_of_val(&*self.filters)
            + self.tries.len() * (size_of::<Try>() + 128)
    }
}

fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT_BYTES)]
}

/// A reason may quote the request, as CORS does an origin. Each such value gives way to its header's name.
fn hide_values(reason: &mut Cow<'static, str>, headers: &HeaderMap) {
    // A fixed text quotes nothing.
    let Cow::Owned(text) = reason else { return };
    for (name, value) in headers {
        // These hold the client's address, which is shown anyway.
        if name.as_str().contains("forwarded") {
            continue;
        }
        let words = str::from_utf8(value.as_bytes()).unwrap_or_default().split([' ', ';', '=']);
        for word in words.filter(|word| word.len() >= DISTINCT_BYTES) {
            // A long value may have been quoted only in part.
            let start = &word[..word.floor_char_boundary(4 * DISTINCT_BYTES)];
            if text.contains(start) {
                *text = text.replace(word, &format!("[{name}]"));
                if let Some(at) = text.find(start) {
                    text.replace_range(at.., &format!("[{name}]…"));
                }
            }
        }
    }
    text.truncate(cut(text).len());
    text.shrink_to_fit();
}
