//! Counts the usage that an event stream reports as it flows, and charges it to the consumer.

use gatewright_sdk::prelude::*;
use gatewright_sdk::settings::Duration;
use serde::Deserialize;

/// Carries the usage from `on_body` to `on_complete`.
const USAGE: &str = "usage-quota.tokens";
/// Longer lines pass through unread, so that memory stays flat.
const MAX_LINE: usize = 64 << 10;

#[derive(Deserialize)]
struct UsageQuota {
    tokens: u32,
    per: Duration,
}

/// `data: {"usage": {"total_tokens": 42}}`, where the number is the total so far.
#[derive(Deserialize)]
struct Event {
    usage: Usage,
}

#[derive(Deserialize)]
struct Usage {
    total_tokens: u32,
}

#[filter]
impl Filter for UsageQuota {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let used: i64 = Store::own().get_json(&account(exchange)?)?.unwrap_or(0);
        if used >= self.tokens.into() {
            let detail = Some("the quota is used up");
            return Ok(Reply::problem(exchange, StatusCode::TOO_MANY_REQUESTS, detail).into());
        }
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        let content_type = exchange.response().header("content-type").unwrap_or_default();
        if content_type.starts_with("text/event-stream") {
            exchange.response().stream_body("")?;
        }
        Ok(Verdict::Proceed)
    }

    fn on_body(&self, body: &BodyStream) -> Result<()> {
        let mut line = Vec::new();
        while let Some(chunk) = body.read()? {
            for piece in chunk.split_inclusive(|byte| *byte == b'\n') {
                line.extend(piece.iter().take(MAX_LINE - line.len()));
                if piece.ends_with(b"\n") {
                    // Noted before the write, which fails if the client has left.
                    if let Some(tokens) = usage_in(&line) {
                        body.set_attribute(USAGE, &tokens.to_string())?;
                    }
                    line.clear();
                }
            }
            body.write(chunk)?;
        }
        Ok(())
    }

    fn on_complete(&self, exchange: &Exchange) -> Result<()> {
        if let Some(tokens) = exchange.attribute(USAGE) {
            let tokens: u32 = tokens.parse()?;
            Store::own().increment(&account(exchange)?, tokens.into(), Some(*self.per))?;
            metrics::count("tokens", &[], tokens.into());
        }
        Ok(())
    }
}

fn account(exchange: &Exchange) -> Result<String> {
    exchange.attribute("consumer").context("there is no consumer; put api-key before this filter")
}

fn usage_in(line: &[u8]) -> Option<u32> {
    let event: Event = serde_json::from_slice(line.strip_prefix(b"data:")?).ok()?;
    Some(event.usage.total_tokens)
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Outcome, Request, json};

    use super::*;

    const EVENTS: [&str; 4] = [
        "data: {\"text\":\"Hi\"}\n\ndata: {\"usage\":{\"total_",
        "tokens\":30}}\r\n\r\n",
        "data: {\"usage\":{\"total_tokens\":60}}\n\n",
        "data: [DONE]\n\n",
    ];

    fn chat(consumer: &str) -> Request {
        Request::post("/chat")
            .with_attribute("consumer", consumer)
            .answered_with(
                Reply::new(StatusCode::OK).with_header("content-type", "text/event-stream"),
            )
            .answered_in_chunks(EVENTS)
    }

    fn run(host: &Host, request: Request) -> Outcome {
        host.configure::<UsageQuota>(json!({ "tokens": 100, "per": "1h" })).unwrap().run(request)
    }

    #[test]
    fn the_stream_passes_as_it_came_and_its_last_total_is_charged() {
        let host = Host::new();
        assert_eq!(run(&host, chat("shop")).chunks(), EVENTS.map(str::as_bytes));
        assert_eq!(host.stored("own", "shop").unwrap(), b"60");
        assert_eq!(host.counter("tokens", &[]), 60);
    }

    #[test]
    fn a_client_that_leaves_pays_for_what_was_reported_until_then() {
        let host = Host::new();
        run(&host, chat("shop").abandoned_after(2));
        assert_eq!(host.stored("own", "shop").unwrap(), b"30");
    }

    #[test]
    fn a_used_up_quota_stops_that_consumer_until_the_period_ends() {
        let host = Host::new();
        assert_eq!([200, 200, 429], [(); 3].map(|()| run(&host, chat("shop")).status()));
        assert_eq!(run(&host, chat("till")).status(), 200);
        assert_eq!(run(host.advance(*Duration::from_secs(3600)), chat("shop")).status(), 200);
    }

    #[test]
    fn an_overlong_line_does_not_hide_the_next() {
        let host = Host::new();
        let long = "x".repeat(MAX_LINE * 2);
        run(&host, chat("shop").answered_in_chunks([&long, &long, "\n", EVENTS[2]]));
        assert_eq!(host.stored("own", "shop").unwrap(), b"60");
    }

    #[test]
    fn a_request_without_a_consumer_fails() {
        assert_eq!(run(&Host::new(), Request::post("/chat")).status(), 500);
    }
}
