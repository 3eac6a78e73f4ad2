//! Limits how many requests each caller has in flight.

#[cfg(test)]
mod tests;

use gatewright_plugin_common::key::{Keys, Kind};
use gatewright_sdk::prelude::*;
use serde::Deserialize;

/// Answers 429 to a caller who has too many requests in flight.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Settings {
    /// How many requests a caller may have in flight. Required.
    max: u32,
    /// Who is counted: the first present of consumer, subject, header:NAME, ip and route. Default:
    /// consumer, subject, ip.
    #[cfg_attr(test, schemars(with = "Option<Vec<String>>"))]
    key: Option<Vec<Kind>>,
    /// A name under which routes share their count.
    bucket: Option<String>,
}

struct ConcurrencyLimit {
    max: u32,
    keys: Keys,
}

#[filter]
impl Filter for ConcurrencyLimit {
    fn configure(Settings { max, key, bucket }: Settings) -> Result<Self> {
        if max == 0 {
            return Err(Error::setting("max", "no request could pass; make it at least 1"));
        }
        // The key leaves `max` out, so that requests in flight still count when it changes.
        Ok(Self { max, keys: Keys::new(key, bucket, "")? })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let entry = exchange.property("filter.id").unwrap_or_default();
        if Leases::new(self.max).take(&self.keys.of(exchange, &entry).0)? {
            return Ok(Verdict::Proceed);
        }
        let why = format!("the caller is at its limit of {} in flight", self.max);
        let refusal = Reply::problem(exchange, StatusCode::TOO_MANY_REQUESTS, Some(&why));
        Ok(refusal.with_header("retry-after", "1").with_reason(why).into())
    }
}
