//! Limits how often each caller may use a route.

mod entry;
mod group;
mod rate;
#[cfg(test)]
mod tests;

use gatewright_sdk::prelude::*;

use crate::entry::{Entry, Settings};
use crate::group::Group;

struct RateLimit(Entry);

#[filter]
impl Filter for RateLimit {
    fn configure(settings: Settings) -> Result<Self> {
        Entry::new(settings).map(Self)
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        if let Some(group) = Group::of(exchange)? {
            return group.on_request(exchange);
        }
        let id = exchange.property("filter.id").unwrap_or_default();
        let taken = self.0.take(exchange, &id, true)?;
        taken.set_headers(exchange)?;
        Ok(taken.verdict(exchange))
    }
}
