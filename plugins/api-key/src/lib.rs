//! Admits requests that carry a known API key, and names their consumer.

mod consumer;
mod keys;
mod manager;
mod stored;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::consumer::{Consumer, Refusal};
use crate::keys::{KeySetting, Keys};
use crate::manager::Manager;

/// Answers 401 unless the request has an API key that is good for the route's service.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Settings {
    /// Where a key may be. Default: ApiKey and X-API-Key.
    headers: Option<Vec<HeaderName>>,
    /// Fixed keys. With neither this nor `manager`, the gateway's own keys count.
    keys: Option<Vec<KeySetting>>,
    /// An existing service that is asked about each key.
    manager: Option<manager::Settings>,
    /// Let a request without a key through, though never one with a bad key. Default: false.
    #[serde(default)]
    optional: bool,
}

struct ApiKey {
    headers: Vec<HeaderName>,
    source: Source,
    optional: bool,
}

/// Who knows the keys.
enum Source {
    Listed(Keys),
    Manager(Box<Manager>),
    Gateway,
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
        let source = match (settings.keys, settings.manager) {
            (Some(keys), None) => Source::Listed(Keys::new(keys)?),
            (None, Some(manager)) => Source::Manager(Box::new(Manager::new(manager)?)),
            (None, None) => Source::Gateway,
            (Some(_), Some(_)) => {
                return Err(Error::setting("manager", "give either `keys` or `manager`, not both"));
            }
        };
        gatewright_plugin_common::consumer::reserve_header()?;
        Ok(Self { headers, source, optional: settings.optional })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let mut presented = self.take_keys(exchange)?;
        if presented.is_empty() {
            presented.extend(exchange.credential_to_recheck());
        }
        if presented.is_empty() && self.optional {
            return Ok(Verdict::Proceed);
        }
        let consumer = match self.identify(&presented, exchange) {
            Ok(consumer) => consumer,
            Err(refusal) => return Ok(refuse(exchange, refusal)),
        };
        // The gateway watches its own keys by itself.
        if let (Source::Listed(_) | Source::Manager(_), [key, ..]) = (&self.source, &presented[..])
        {
            exchange.recheck(key)?;
        }
        gatewright_plugin_common::consumer::set(exchange, &consumer.name)?;
        if let Some(rate) = &consumer.rate {
            exchange.set_attribute("consumer.rate", rate)?;
        }
        if let Some(burst) = consumer.burst {
            exchange.set_attribute("consumer.burst", &burst.to_string())?;
        }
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

    fn identify(
        &self,
        presented: &[String],
        exchange: &Exchange,
    ) -> Result<Cow<'_, Consumer>, Refusal> {
        let (key, others) = presented.split_first().ok_or("the request has no key")?;
        if others.iter().any(|other| other != key) {
            return Err("the request has several different keys".into());
        }
        let service = || exchange.property("route.service");
        let consumer = match &self.source {
            Source::Listed(keys) => Cow::Borrowed(keys.find(key).ok_or("the key is unknown")?),
            Source::Gateway => Cow::Owned(stored::find(key)?),
            Source::Manager(manager) => {
                Cow::Owned(manager.find(key, &service().unwrap_or_default())?)
            }
        };
        match consumer.may_call(service) {
            true => Ok(consumer),
            false => Err(consumer.refused("the key is not for this service")),
        }
    }
}

/// Only the log learns why: the answer must not help anyone to find a good key.
fn refuse(exchange: &Exchange, refusal: Refusal) -> Verdict {
    match refusal {
        Refusal::Bad { reason, consumer } => {
            let mut why = vec![("reason", reason)];
            why.extend(consumer.as_deref().map(|name| ("consumer", name)));
            log::info("API key refused", &why);
            Reply::problem(exchange, StatusCode::UNAUTHORIZED, None)
                .with_header("www-authenticate", "ApiKey")
                .with_reason(reason)
                .into()
        }
        // Not 401, on which a client might throw a good key away.
        Refusal::Unchecked(cause) => {
            let why = [("reason", "the key cannot be checked"), ("cause", &cause)];
            log::warn("API key refused", &why);
            Reply::problem(exchange, StatusCode::SERVICE_UNAVAILABLE, None)
                .with_reason(why[0].1)
                .into()
        }
    }
}
