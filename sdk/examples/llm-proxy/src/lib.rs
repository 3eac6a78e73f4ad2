//! Sends a request in OpenAI's format to a provider of its model, and to the next if that one is busy.
//! The tokens that the answer reports are charged to the caller, even if the client leaves first.

use gatewright_sdk::prelude::*;
use gatewright_sdk::settings::{Duration, Secret};
use serde_json::{Value, json};

/// Inside a JSON string the quotes are escaped, so a model cannot write this.
const USAGE_KEY: &[u8] = b"\"total_tokens\"";
/// Room for that key, white space and a number.
const LONGEST_USAGE: usize = 96;

#[derive(serde::Deserialize)]
struct LlmProxy {
    providers: Vec<Provider>,
    tokens: u64,
    per: Duration,
}

#[derive(serde::Deserialize)]
struct Provider {
    upstream: Upstream,
    key: Secret,
    /// The starts of the names of its models.
    models: Vec<String>,
    /// Put before the request's path.
    #[serde(default)]
    prefix: String,
}

#[filter]
impl Filter for LlmProxy {
    fn configure(proxy: Self) -> Result<Self> {
        if proxy.tokens == 0 || proxy.per.is_zero() {
            return Err(Error::setting("tokens", "it and `per` must be above zero"));
        }
        Ok(proxy)
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let refuse = |status, detail| Ok(Reply::problem(exchange, status, Some(detail)).into());
        let allowance = self.bucket().take(&payer(exchange)?, 0)?;
        if !allowance.allowed {
            let seconds = allowance.retry_after.as_secs() + 1;
            let reply =
                Reply::problem(exchange, StatusCode::TOO_MANY_REQUESTS, Some("no tokens are left"));
            return Ok(reply
                .with_header("retry-after", seconds.to_string())
                .with_reason("over quota")
                .into());
        }
        let mut body: Value =
            serde_json::from_slice(&exchange.request().body()?).unwrap_or_default();
        let Some(model) = body["model"].as_str() else {
            return refuse(StatusCode::BAD_REQUEST, "send a JSON object with a `model`");
        };
        let Some(first) = self.providers_of(model).next() else {
            return refuse(StatusCode::NOT_FOUND, "no provider has this model");
        };
        exchange.set_attribute("llm.model", model)?;
        exchange.set_attribute("llm.path", &exchange.path())?;
        exchange.set_upstream(&first.upstream)?;
        exchange.set_path(&format!("{}{}", first.prefix, exchange.path()))?;
        // A stream reports its usage only if it is asked to.
        if body.get("stream").is_some_and(|stream| *stream != false && !stream.is_null()) {
            body["stream_options"] = json!({ "include_usage": true });
        }
        exchange.request().set_json(&body)?;
        exchange.request().remove_header("authorization")?;
        Ok(Verdict::Proceed)
    }

    fn on_attempt(&self, exchange: &Exchange) -> Result<()> {
        let name = exchange.property("upstream.name").unwrap_or_default();
        match self.providers.iter().find(|provider| provider.upstream.name() == name) {
            Some(provider) => exchange
                .request()
                .set_header("authorization", format!("Bearer {}", provider.key.expose())),
            None => Ok(()),
        }
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        let model = exchange.attribute("llm.model").unwrap_or_default();
        let current = exchange.property("upstream.name");
        let mut rest = self
            .providers_of(&model)
            .skip_while(|it| Some(it.upstream.name()) != current.as_deref());
        let is_busy = exchange.status().is_some_and(|it| matches!(it.as_u16(), 429 | 502 | 503));
        match rest.nth(1).filter(|_| is_busy) {
            Some(next) => {
                let path = exchange.attribute("llm.path").unwrap_or_default();
                let query = exchange.query().map(|query| format!("?{query}")).unwrap_or_default();
                exchange.forward(
                    Forward::to(&next.upstream)
                        .with_target(format!("{}{path}{query}", next.prefix)),
                )?;
            }
            None => exchange.response().stream_body_to_end(payer(exchange)?)?,
        }
        Ok(Verdict::Proceed)
    }

    fn on_body(&self, body: &BodyStream) -> Result<()> {
        let mut used = 0;
        let copied = copy_and_count(body, &mut used);
        let payer = str::from_utf8(body.state())?;
        self.bucket().charge(payer, used)?;
        log::values(
            log::Level::Info,
            "tokens used",
            &[("caller", payer.into()), ("tokens", used.into())],
        );
        copied
    }
}

impl LlmProxy {
    fn bucket(&self) -> Bucket {
        Bucket::new(self.tokens as f64 / self.per.as_secs_f64(), self.tokens)
    }

    fn providers_of(&self, model: &str) -> impl Iterator<Item = &Provider> {
        self.providers
            .iter()
            .filter(move |it| it.models.iter().any(|start| model.starts_with(start)))
    }
}

fn payer(exchange: &Exchange) -> Result<String> {
    exchange.caller().consumer.context("no consumer is named; put api-key before this filter")
}

/// Leaves the last total that the answer has stated in `used`.
fn copy_and_count(body: &BodyStream, used: &mut u64) -> Result<()> {
    let mut recent = Vec::new();
    while let Some(chunk) = body.read()? {
        recent.extend(&chunk);
        *used = last_total(&recent).unwrap_or(*used);
        recent.drain(..recent.len().saturating_sub(LONGEST_USAGE));
        body.write(chunk)?;
    }
    Ok(())
}

fn last_total(json: &[u8]) -> Option<u64> {
    let start = json.windows(USAGE_KEY.len()).rposition(|window| window == USAGE_KEY)?;
    let value =
        json[start + USAGE_KEY.len()..].trim_ascii_start().strip_prefix(b":")?.trim_ascii_start();
    let digits = value.iter().take_while(|byte| byte.is_ascii_digit()).count();
    str::from_utf8(&value[..digits]).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Configured, Host, Request};

    use super::*;

    fn proxy(host: &Host) -> Result<Configured<LlmProxy>> {
        let provider = |name: &str| {
            host.upstream(name, |_| Ok(Reply::new(StatusCode::OK).with_text("from the spare")));
            json!({ "upstream": name, "key": format!("the-secret-key-of-{name}"), "models": "gpt" })
        };
        host.configure(json!({ "providers": [provider("main"), provider("spare")], "tokens": 100, "per": "1h" }))
    }

    fn chat() -> Request {
        Request::post("/v1/chat")
            .with_attribute("consumer", "shop")
            .with_json(json!({ "model": "gpt-5" }))
    }

    #[test]
    fn a_busy_provider_is_replaced_and_each_gets_only_its_own_key() -> Result<()> {
        let outcome = proxy(&Host::new())?
            .run(chat().answered_with(Reply::new(StatusCode::TOO_MANY_REQUESTS)));

        let keys =
            Vec::from_iter(outcome.attempts().iter().filter_map(|it| it.header("authorization")));
        assert_eq!(keys, ["Bearer the-secret-key-of-main", "Bearer the-secret-key-of-spare"]);
        assert_eq!(outcome.response().text(), "from the spare");
        Ok(())
    }

    #[test]
    fn a_client_that_leaves_is_charged_into_debt() -> Result<()> {
        let host = Host::new();
        let filter = proxy(&host)?;
        let events = ["data: {}\n\n", r#"data: {"usage":{"total_tok"#, r#"ens": 1"#, "50}}\n\n"];

        filter.run(chat().answered_in_chunks(events).abandoned_after(1));

        assert_eq!(filter.run(chat()).reason(), Some("over quota"));
        host.advance(std::time::Duration::from_secs(1801));
        assert_eq!(filter.run(chat()).status(), 200);
        Ok(())
    }
}
