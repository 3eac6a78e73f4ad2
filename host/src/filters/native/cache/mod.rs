//! `cache`: answers a GET from memory, if the upstream has lately answered the same one.

mod recording;
mod rules;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{AGE, CONTENT_LENGTH};
use http::{HeaderMap, StatusCode};
use quick_cache::Weighter;
use serde::Deserialize;

use self::rules::{Key, Variant};
use super::Native;
use crate::config::{ConfigError, Settings, Size, Time};
use crate::exchange::{Exchange, Failure, Response, Source, Verdict};

/// For the heads of requests that await their answers. One that is pushed out is only not stored.
const ASKED_BYTES: u64 = 8 << 20;
const BYTES_PER_ITEM: usize = 256;

#[derive(Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Keys {
    ttl: Time,
    size: Size,
    max_body: Size,
}

struct Cache {
    keys: Keys,
    answers: Arc<quick_cache::sync::Cache<Key, Arc<Answer>, ByBytes>>,
    /// By the request's id. Later filters may edit the request, so it is noted on the way in.
    asked: quick_cache::sync::Cache<String, (Key, HeaderMap), ByBytes>,
}

struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    body: Bytes,
    variant: Variant,
    received: Instant,
    lifetime: Duration,
}

#[derive(Clone)]
struct ByBytes;

impl Default for Keys {
    fn default() -> Self {
        Self { ttl: Time(Duration::from_secs(300)), size: Size(64 << 20), max_body: Size(1 << 20) }
    }
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Native>, ConfigError> {
    let keys: Keys = settings.read()?;
    if keys.size.0 == 0 {
        return Err(settings.location().error("size: a cache needs more than 0B"));
    }
    // The library makes a shard for every 32 items that it is told to expect. With one shard, an
    // answer may take any part of the size.
    let answers = quick_cache::sync::Cache::with_weighter(32, keys.size.0, ByBytes);
    let asked = quick_cache::sync::Cache::with_weighter(32, ASKED_BYTES, ByBytes);
    Ok(Arc::new(Cache { keys, answers: Arc::new(answers), asked }))
}

impl Native for Cache {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        let Some(key) = rules::key(exchange) else { return Ok(Verdict::Proceed) };
        let headers = &exchange.request.head.headers;
        let will_do = |answer: &Arc<Answer>| {
            answer.received.elapsed() < answer.lifetime
                && answer.variant.suits(headers)
                && !rules::wants_fresh(headers)
        };
        if let Some(answer) = self.answers.get(&key).filter(will_do) {
            return Ok(Verdict::Reply(Box::new(answer.response())));
        }
        self.asked.insert(exchange.facts.id.as_str().into(), (key, rules::detached(headers)));
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &mut Exchange) -> Result<(), Failure> {
        if let Some((_, (key, asked))) = self.asked.remove(exchange.facts.id.as_str())
            && !exchange.facts.fell_back
            && let Some(response) = &mut exchange.response
            && let Some(lifetime) = rules::lifetime(response, self.keys.ttl.0)
            && let Some(variant) = Variant::of(&response.headers, &asked)
        {
            let (status, headers) = (response.status, rules::detached(&response.headers));
            let (answers, received) = (self.answers.clone(), Instant::now());
            recording::start(&mut response.body, self.keys.max_body.0, move |body| {
                let answer = Answer { status, headers, body, variant, received, lifetime };
                answers.insert(key, Arc::new(answer));
            });
        }
        Ok(())
    }
}

impl Answer {
    fn response(&self) -> Response {
        let mut headers = self.headers.clone();
        let age = rules::age(&headers).saturating_add(self.received.elapsed());
        headers.insert(AGE, age.as_secs().into());
        headers.insert(CONTENT_LENGTH, self.body.len().into());
        // Earlier filters must treat it as they treated the original.
        let source = Source::Upstream;
        Response { source, ..Response::local(self.status, headers, self.body.clone()) }
    }
}

impl Weighter<Key, Arc<Answer>> for ByBytes {
    fn weight(&self, _: &Key, answer: &Arc<Answer>) -> u64 {
        bytes_of(&answer.headers) + answer.body.len() as u64
    }
}

impl Weighter<String, (Key, HeaderMap)> for ByBytes {
    fn weight(&self, _: &String, (_, headers): &(Key, HeaderMap)) -> u64 {
        bytes_of(headers)
    }
}

fn bytes_of(headers: &HeaderMap) -> u64 {
    let lines = headers.iter().map(|(name, value)| 64 + name.as_str().len() + value.len());
    (BYTES_PER_ITEM + lines.sum::<usize>()) as u64
}
