//! One entry: its settings, its bucket, and what the client is told of it.

use std::borrow::Cow;

use gatewright_plugin_common::key::{Keys, Kind};
use gatewright_sdk::Allowance;
use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::rate::Rate;

/// Answers 429 to a caller whose bucket is empty.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Settings {
    /// How fast a bucket refills, such as 5/s, 100/m or 1/10s. Required.
    #[cfg_attr(test, schemars(with = "String"))]
    rate: Rate,
    /// How many tokens a bucket holds. Default: the number in `rate`.
    burst: Option<u64>,
    /// The tokens that a request takes. Default: 1.
    cost: Option<u64>,
    /// Who is counted: the first present of consumer, subject, header:NAME, ip and route. Default:
    /// consumer, subject, ip.
    #[cfg_attr(test, schemars(with = "Option<Vec<String>>"))]
    key: Option<Vec<Kind>>,
    /// A name under which routes share their buckets.
    bucket: Option<String>,
    /// Whether an API key's own rate takes the place of this one. Default: true.
    consumer_rate: Option<bool>,
}

pub(crate) struct Entry {
    limit: Limit,
    cost: u64,
    cost_text: String,
    pub(crate) keys: Keys,
    honours_consumer_rate: bool,
}

/// A bucket's size, also as the answer's headers spell it.
#[derive(Clone)]
struct Limit {
    rate: Rate,
    bucket: Bucket,
    rate_text: String,
    burst_text: String,
}

/// What a request found in an entry's bucket.
pub(crate) struct Taken<'a> {
    entry: &'a Entry,
    /// Owned if it is the API key's own.
    limit: Cow<'a, Limit>,
    allowance: Allowance,
}

impl Limit {
    fn new(rate: Rate, burst: u64) -> Self {
        Self {
            rate,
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

impl Entry {
    pub(crate) fn new(settings: Settings) -> Result<Self> {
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
        let size = format!("{}/{:?}", rate.tokens(), rate.period());
        Ok(Self {
            limit: Limit::new(rate, burst),
            cost,
            cost_text: cost.to_string(),
            keys: Keys::new(settings.key, settings.bucket, &size)?,
            honours_consumer_rate: settings.consumer_rate.unwrap_or(true),
        })
    }

    pub(crate) fn rate(&self) -> Rate {
        self.limit.rate
    }

    /// Whether an API key's own rate could take this entry's place for the request.
    pub(crate) fn is_replaceable(&self, exchange: &Exchange) -> bool {
        self.honours_consumer_rate && matches!(self.keys.of(exchange, "").1, Kind::Consumer)
    }

    /// That rate, if the key has one.
    pub(crate) fn consumer_rate(&self, exchange: &Exchange) -> Result<Option<Rate>> {
        let own = Limit::of_consumer(exchange, self.cost)?;
        Ok(own.map(|own| own.rate).filter(|_| self.is_replaceable(exchange)))
    }

    /// Takes the request's cost from the caller's bucket. `name` tells the entry from the route's
    /// others, and with `at_own_rate` a key's own rate takes the entry's place.
    pub(crate) fn take(
        &self,
        exchange: &Exchange,
        name: &str,
        at_own_rate: bool,
    ) -> Result<Taken<'_>> {
        let (mut key, kind) = self.keys.of(exchange, name);
        let own = match kind {
            Kind::Consumer if at_own_rate && self.honours_consumer_rate => {
                Limit::of_consumer(exchange, self.cost)?
            }
            _ => None,
        };
        let limit = match own {
            Some(own) => {
                // On another route, the same named bucket may keep the entry's size.
                key.insert(0, '\n');
                Cow::Owned(own)
            }
            None => Cow::Borrowed(&self.limit),
        };
        let allowance = limit.bucket.take(&key, self.cost)?;
        Ok(Taken { entry: self, limit, allowance })
    }
}

impl Taken<'_> {
    pub(crate) fn is_allowed(&self) -> bool {
        self.allowance.allowed
    }

    /// The requests that are left, and then those that a second adds. Less is tighter.
    pub(crate) fn room(&self) -> (u64, f64) {
        let cost = self.entry.cost;
        (self.allowance.remaining / cost, self.limit.rate.per_second() / cost as f64)
    }

    /// Set now, they reach whichever response is sent, without a second hook.
    pub(crate) fn set_headers(&self, exchange: &Exchange) -> Result<()> {
        let response = exchange.response();
        response.set_header("x-ratelimit-remaining", self.allowance.remaining.to_string())?;
        response.set_header("x-ratelimit-replenish-rate", &self.limit.rate_text)?;
        response.set_header("x-ratelimit-burst-capacity", &self.limit.burst_text)?;
        response.set_header("x-ratelimit-requested-tokens", &self.entry.cost_text)
    }

    pub(crate) fn verdict(&self, exchange: &Exchange) -> Verdict {
        if self.is_allowed() {
            return Verdict::Proceed;
        }
        let seconds = self.allowance.retry_after.as_millis().div_ceil(1000).max(1);
        let refusal = Reply::problem(exchange, StatusCode::TOO_MANY_REQUESTS, None);
        let reason = format!("the caller is over its limit of {} a second", self.limit.rate_text);
        refusal.with_header("retry-after", seconds.to_string()).with_reason(reason).into()
    }
}
