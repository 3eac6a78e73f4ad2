//! Limits how often each caller may use a route.

mod key;
mod rate;
#[cfg(test)]
mod tests;

use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::key::{BucketKeys, Kind};
use crate::rate::Rate;

#[derive(Deserialize)]
struct Settings {
    rate: Rate,
    burst: Option<u64>,
    cost: Option<u64>,
    key: Option<Vec<Kind>>,
    bucket: Option<String>,
    consumer_rate: Option<bool>,
}

struct RateLimit {
    limit: Limit,
    cost: u64,
    cost_text: String,
    keys: BucketKeys,
    honours_consumer_rate: bool,
}

/// A bucket's shape, also as the answer's headers spell it.
struct Limit {
    bucket: Bucket,
    rate_text: String,
    burst_text: String,
}

impl Limit {
    fn new(rate: Rate, burst: u64) -> Self {
        Self {
            bucket: Bucket::new(rate.per_second(), burst),
            rate_text: rate.per_second_text(),
            burst_text: burst.to_string(),
        }
    }

    /// The limit that came with the caller's API key, if one did.
    fn of_consumer(exchange: &Exchange, cost: u64) -> Result<Option<Self>> {
        let Some(rate) = exchange.attribute("consumer.rate") else { return Ok(None) };
        let rate = Rate::parse(&rate)
            .context(r#"the attribute `consumer.rate` is not a rate such as "5/s""#)?;
        let burst = match exchange.attribute("consumer.burst") {
            Some(burst) => burst.parse().context("the attribute `consumer.burst`")?,
            None => rate.tokens(),
        };
        // A bucket that is smaller than the cost would never let a request pass.
        Ok(Some(Self::new(rate, burst.max(cost))))
    }
}

#[filter]
impl Filter for RateLimit {
    fn configure(settings: Settings) -> Result<Self> {
        let rate = settings.rate;
        let burst = settings.burst.unwrap_or(rate.tokens());
        let cost = settings.cost.unwrap_or(1);
        if burst == 0 {
            return Err(Error::setting("burst", "no request could pass; make it at least 1"));
        }
        if cost == 0 {
            return Err(Error::setting("cost", "0 would limit nothing; make it at least 1"));
        }
        if cost > burst {
            let why = format!("no request could pass; lower it, or raise `burst` from {burst}");
            return Err(Error::setting("cost", why));
        }
        Ok(Self {
            limit: Limit::new(rate, burst),
            cost,
            cost_text: cost.to_string(),
            keys: BucketKeys::new(settings.key, settings.bucket, rate)?,
            honours_consumer_rate: settings.consumer_rate.unwrap_or(true),
        })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let (key, kind) = self.keys.of(exchange);
        let own = match kind {
            Some(Kind::Consumer) if self.honours_consumer_rate => {
                Limit::of_consumer(exchange, self.cost)?
            }
            _ => None,
        };
        let limit = own.as_ref().unwrap_or(&self.limit);
        let allowance = limit.bucket.take(&key, self.cost)?;
        // Set now, these reach whichever response is sent, without a second hook.
        let response = exchange.response();
        response.set_header("x-ratelimit-remaining", allowance.remaining.to_string())?;
        response.set_header("x-ratelimit-replenish-rate", &limit.rate_text)?;
        response.set_header("x-ratelimit-burst-capacity", &limit.burst_text)?;
        response.set_header("x-ratelimit-requested-tokens", &self.cost_text)?;
        if allowance.allowed {
            return Ok(Verdict::Proceed);
        }
        let seconds = allowance.retry_after.as_millis().div_ceil(1000).max(1);
        let refusal = Reply::problem(exchange, StatusCode::TOO_MANY_REQUESTS, None);
        Ok(refusal.with_header("retry-after", seconds.to_string()).into())
    }
}
