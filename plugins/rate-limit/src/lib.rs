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
}

struct RateLimit {
    bucket: Bucket,
    cost: u64,
    keys: BucketKeys,
    /// The headers that are the same on every answer.
    headers: [(&'static str, String); 3],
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
            bucket: Bucket::new(rate.per_second(), burst),
            cost,
            keys: BucketKeys::new(settings.key, settings.bucket, rate)?,
            headers: [
                ("x-ratelimit-replenish-rate", rate.per_second_text()),
                ("x-ratelimit-burst-capacity", burst.to_string()),
                ("x-ratelimit-requested-tokens", cost.to_string()),
            ],
        })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let allowance = self.bucket.take(&self.keys.of(exchange), self.cost)?;
        // Set now, these reach whichever response is sent, without a second hook.
        let response = exchange.response();
        response.set_header("x-ratelimit-remaining", allowance.remaining.to_string())?;
        for (name, value) in &self.headers {
            response.set_header(name, value)?;
        }
        if allowance.allowed {
            return Ok(Verdict::Proceed);
        }
        let seconds = allowance.retry_after.as_millis().div_ceil(1000).max(1);
        let refusal = Reply::problem(exchange, StatusCode::TOO_MANY_REQUESTS, None);
        Ok(refusal.with_header("retry-after", seconds.to_string()).into())
    }
}
