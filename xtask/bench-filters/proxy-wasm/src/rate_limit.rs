//! A bucket for each consumer, in the data that Envoy's workers share.

use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::Action;

const CAPACITY: u64 = 1_000_000;
const NANOS_PER_TOKEN: u64 = 1000;

#[derive(Default)]
pub(crate) struct RateLimit {
    remaining: u64,
}

impl RateLimit {
    /// The bucket is kept as the time at which it is full again. Gives the tokens that remain.
    fn take(&self, name: &str) -> Option<u64> {
        let now = crate::now(self).as_nanos() as u64;
        loop {
            let (stored, version) = self.get_shared_data(name);
            let stored = stored.and_then(|it| it.try_into().ok()).map_or(0, u64::from_le_bytes);
            let full_at = stored.max(now) + NANOS_PER_TOKEN;
            let remaining = CAPACITY.checked_sub((full_at - now) / NANOS_PER_TOKEN)?;
            if self.set_shared_data(name, Some(&full_at.to_le_bytes()), version).is_ok() {
                return Some(remaining);
            }
        }
    }
}

impl Context for RateLimit {}

impl HttpContext for RateLimit {
    fn on_http_request_headers(&mut self, _: usize, _: bool) -> Action {
        let consumer = self.get_http_request_header("x-consumer").unwrap_or_default();
        let Some(remaining) = self.take(&consumer) else { return crate::refuse(self, 429) };
        self.remaining = remaining;
        Action::Continue
    }

    fn on_http_response_headers(&mut self, _: usize, _: bool) -> Action {
        self.add_http_response_header("x-ratelimit-remaining", &self.remaining.to_string());
        self.add_http_response_header("x-ratelimit-replenish-rate", "1000000");
        self.add_http_response_header("x-ratelimit-burst-capacity", "1000000");
        self.add_http_response_header("x-ratelimit-requested-tokens", "1");
        Action::Continue
    }
}
