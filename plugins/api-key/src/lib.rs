//! Admits requests that carry a known API key, and names their consumer.

mod keys;
#[cfg(test)]
mod tests;

use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::keys::{Consumer, KeySetting, Keys};

const CONSUMER_HEADER: &str = "x-consumer";

#[derive(Deserialize)]
struct Settings {
    headers: Option<Vec<HeaderName>>,
    keys: Option<Vec<KeySetting>>,
    #[serde(default)]
    optional: bool,
}

struct ApiKey {
    headers: Vec<HeaderName>,
    keys: Keys,
    optional: bool,
}

#[filter]
impl Filter for ApiKey {
    fn configure(settings: Settings) -> Result<Self> {
        let headers = match settings.headers {
            Some(headers) => headers,
            None => vec!["ApiKey".parse()?, "X-API-Key".parse()?],
        };
        if headers.is_empty() {
            return Err(Error::setting("headers", "name a header, or remove the setting"));
        }
        let keys = settings.keys.context(
            r#"the setting `keys` is missing; add `keys = [{ name = "app", key = "${APP_KEY}" }]`"#,
        )?;
        let keys = Keys::new(keys)?;
        gatewright_sdk::reserve_header(CONSUMER_HEADER)?;
        Ok(Self { headers, keys, optional: settings.optional })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let presented = self.take_keys(exchange)?;
        if presented.is_empty() && self.optional {
            return Ok(Verdict::Proceed);
        }
        let consumer = match self.identify(&presented) {
            Ok(consumer) => consumer,
            Err(reason) => return Ok(refuse(exchange, &[("reason", reason)])),
        };
        if !consumer.may_call(|| exchange.property("route.service")) {
            let reason = ("reason", "the key is not for this service");
            return Ok(refuse(exchange, &[reason, ("consumer", &consumer.name)]));
        }
        exchange.set_attribute("consumer", &consumer.name)?;
        exchange.request().set_header(CONSUMER_HEADER, &consumer.name)?;
        Ok(Verdict::Proceed)
    }
}

impl ApiKey {
    /// Removes every key from the request, so that none reaches a backend or a log.
    fn take_keys(&self, exchange: &Exchange) -> Result<Vec<String>> {
        let mut keys = Vec::new();
        for header in &self.headers {
            let values = exchange.request().header_values(header);
            if values.is_empty() {
                continue;
            }
            exchange.request().remove_header(header)?;
            if keys.is_empty() {
                keys = values;
            } else {
                keys.extend(values);
            }
        }
        Ok(keys)
    }

    fn identify(&self, presented: &[String]) -> Result<&Consumer, &'static str> {
        let (key, others) = presented.split_first().ok_or("the request has no key")?;
        if others.iter().any(|other| other != key) {
            return Err("the request has several different keys");
        }
        self.keys.find(key).ok_or("the key is unknown")
    }
}

/// Only the log learns why: the answer must not help anyone to find a good key.
fn refuse(exchange: &Exchange, why: &[(&str, &str)]) -> Verdict {
    log::info("API key refused", why);
    Reply::problem(exchange, StatusCode::UNAUTHORIZED, None)
        .with_header("www-authenticate", "ApiKey")
        .into()
}
