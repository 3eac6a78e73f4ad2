//! Limits each caller's requests in a calendar day or month.
//!
//! A request is counted before it goes on, which is what makes the count exact. If it then reaches no
//! upstream because it is refused, it is given back.

mod calendar;
#[cfg(test)]
mod tests;

use std::time::Duration;

use gatewright_plugin_common::key::{Keys, Kind};
use gatewright_rules::quota::Quota as Limit;
use gatewright_sdk::prelude::*;
use jiff::Timestamp;
use serde::Deserialize;

use crate::calendar::Calendar;

/// A count outlives its day or month by this much, for gateways whose clocks are behind.
const GRACE: Duration = Duration::from_secs(3600);
const COUNTS: Store = Store::durable();
/// Set once the plan's quota has counted the request.
const PLAN_IS_COUNTED: &str = "quota.plan";
/// The least that any of the route's entries has left.
const REMAINING: &str = "quota.remaining";

/// Answers 429 to a caller who has used up its requests for the day or the month.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Settings {
    /// Such as 1000/day or 50000/month. Without it, only the quotas of plans apply.
    limit: Option<String>,
    /// Where days begin, such as Europe/Berlin. Default: UTC.
    zone: Option<String>,
    /// Who is counted: the first present of consumer, subject, header:NAME, ip and route. Default:
    /// consumer, subject, ip.
    #[cfg_attr(test, schemars(with = "Option<Vec<String>>"))]
    key: Option<Vec<Kind>>,
    /// A name under which routes share their counts.
    bucket: Option<String>,
    /// Whether the quota of an API key's plan takes the place of `limit`. Default: true.
    consumer_quota: Option<bool>,
}

struct Quota {
    limit: Limit,
    calendar: Calendar,
    keys: Keys,
    honours_plans: bool,
}

#[filter]
impl Filter for Quota {
    fn configure(settings: Settings) -> Result<Self> {
        let honours_plans = settings.consumer_quota.unwrap_or(true);
        let limit = match settings.limit {
            Some(limit) => limit.parse().map_err(|why| Error::setting("limit", why))?,
            None if honours_plans => Limit::Unlimited,
            None => return Err(Error::setting("consumer-quota", "give a `limit` too")),
        };
        Ok(Self {
            limit,
            calendar: Calendar::new(settings.zone.as_deref())?,
            // The key leaves the limit out, so that what is used still counts when it changes.
            keys: Keys::new(settings.key, settings.bucket, "")?,
            honours_plans,
        })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        // A browser sends its preflight unasked, and without the caller's credentials.
        if exchange.method() == Method::OPTIONS
            && exchange.request().header("access-control-request-method").is_some()
        {
            return Ok(Verdict::Proceed);
        }
        let (limit, caller) = self.limit_and_caller(exchange)?;
        let Limit::Of { requests, period } = limit else { return Ok(Verdict::Proceed) };
        let now = Timestamp::try_from(gatewright_sdk::now())?;
        let window = self.calendar.window(period, now)?;
        let key = [&window.name, "\n", &caller].concat();
        let seconds_left = (window.end.as_second() - now.as_second()).max(1).unsigned_abs();
        let used = add(&key, 1, Duration::from_secs(seconds_left))?;
        let remaining = requests.checked_sub(used.max(0).unsigned_abs());
        let least = exchange.attribute(REMAINING).and_then(|it| it.parse::<u64>().ok());
        if least.is_none() || remaining < least {
            let (response, remaining) = (exchange.response(), remaining.unwrap_or(0).to_string());
            response.set_header("x-quota-limit", requests.to_string())?;
            response.set_header("x-quota-remaining", &remaining)?;
            response.set_header("x-quota-reset", seconds_left.to_string())?;
            exchange.set_attribute(REMAINING, &remaining)?;
        }
        if remaining.is_none() {
            add(&key, -1, Duration::ZERO)?;
            let why = format!("the quota of {limit} is used up until {}", window.end);
            let refusal = Reply::problem(exchange, StatusCode::TOO_MANY_REQUESTS, Some(&why));
            let refusal = refusal.with_header("retry-after", seconds_left.to_string());
            return Ok(refusal.with_reason(why).into());
        }
        exchange.set_attribute(&counted_attribute(exchange), &key)?;
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        if exchange.property("request.refused-by").is_some()
            && exchange.property("upstream.address").is_none()
            && let Some(key) = exchange.attribute(&counted_attribute(exchange))
            && let Err(cause) = add(&key, -1, Duration::ZERO)
        {
            log::warn("a refused request stays counted", &[("cause", &cause.to_string())]);
        }
        Ok(Verdict::Proceed)
    }
}

impl Quota {
    /// A plan's quota is one count for all routes.
    fn limit_and_caller(&self, exchange: &Exchange) -> Result<(Limit, String)> {
        let entry = exchange.property("filter.id").unwrap_or_default();
        let (key, kind) = self.keys.of(exchange, &entry);
        let is_replaceable = self.honours_plans && *kind == Kind::Consumer;
        let Some(of_plan) = exchange.attribute("consumer.quota").filter(|_| is_replaceable) else {
            return Ok((self.limit, key));
        };
        // A plan that replaces two of the route's entries is counted once.
        if exchange.attribute(PLAN_IS_COUNTED).is_some() {
            return Ok((Limit::Unlimited, key));
        }
        exchange.set_attribute(PLAN_IS_COUNTED, "true")?;
        let consumer = exchange.attribute("consumer").unwrap_or_default();
        let limit = of_plan.parse::<Limit>().context("the attribute `consumer.quota`")?;
        Ok((limit, format!("plan\n{consumer}")))
    }
}

/// Holds the key of the count that this entry has added the request to.
fn counted_attribute(exchange: &Exchange) -> String {
    ["quota.counted.", &exchange.property("filter.position").unwrap_or_default()].concat()
}

/// A store that is full or slow is no fault of the request, so every failure answers 503.
fn add(key: &str, requests: i64, time_left: Duration) -> Result<i64> {
    let unavailable = |cause| Error::new(ErrorKind::Unavailable, format!("cannot count: {cause}"));
    COUNTS.increment(key, requests, Some(time_left + GRACE)).map_err(unavailable)
}
