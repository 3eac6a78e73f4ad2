//! Gives each request a correlation id, and logs one line when it is over.

mod fields;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use gatewright_sdk::log::{Level, Value};
use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::fields::Field;

const ID_ATTRIBUTE: &str = "correlation-id";
const MAX_ID: usize = 128;

#[derive(Deserialize)]
struct Settings {
    header: Option<HeaderName>,
    #[serde(default)]
    fields: BTreeMap<String, Field>,
}

struct Logging {
    header: HeaderName,
    fields: BTreeMap<String, Field>,
}

#[filter]
impl Filter for Logging {
    fn configure(settings: Settings) -> Result<Self> {
        let header = settings.header.map_or_else(|| "X-Correlation-ID".parse(), Ok)?;
        fields::check_header(&header).context("header")?;
        fields::check(&settings.fields)?;
        Ok(Self { header, fields: settings.fields })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let id = match <[String; 1]>::try_from(exchange.request().header_values(&self.header)) {
            Ok([id]) if is_plain_id(&id) => id,
            _ => {
                let id = exchange.property("request.id").context("the request has no id")?;
                exchange.request().set_header(&self.header, &id)?;
                id
            }
        };
        exchange.response().set_header(&self.header, &id)?;
        exchange.set_attribute(ID_ATTRIBUTE, &id)?;
        Ok(Verdict::Proceed)
    }

    fn on_complete(&self, exchange: &Exchange) -> Result<()> {
        let method = exchange.property("request.method");
        let target = exchange.property("request.target");
        // Queries carry tokens and keys often enough that none is logged.
        let path = target.as_deref().and_then(|target| target.split('?').next());
        let bytes = exchange.property("response.bytes").and_then(|it| it.parse::<u64>().ok());
        let client_ip = exchange.client_ip().to_string();
        let id = exchange.attribute(ID_ATTRIBUTE);
        let consumer = exchange.attribute("consumer");
        let subject = exchange.attribute("subject");
        let upstream = exchange.property("upstream.name");
        let outcome = exchange.property("request.outcome");
        let extras: Vec<_> = self.fields.values().map(|field| field.read(exchange)).collect();

        let standard = [
            ("method", text(&method)),
            ("path", path.map(Value::Text)),
            ("status", exchange.status().map(|status| status.as_u16().into())),
            ("duration_ms", Some((exchange.elapsed().as_micros() as f64 / 1000.0).into())),
            ("bytes", bytes.map(Value::from)),
            ("client_ip", Some(Value::Text(&client_ip))),
            ("correlation_id", text(&id)),
            ("consumer", text(&consumer)),
            ("subject", text(&subject)),
            ("upstream", text(&upstream)),
            ("outcome", text(&outcome)),
        ];
        let mut line = Vec::with_capacity(standard.len() + extras.len());
        let extras = extras.iter().map(|value| value.as_deref().map(Value::Text));
        let all = standard.into_iter().chain(self.fields.keys().map(String::as_str).zip(extras));
        line.extend(all.filter_map(|(name, value)| Some((name, value?))));
        log::values(Level::Info, "request", &line);
        Ok(())
    }
}

fn text(value: &Option<String>) -> Option<Value<'_>> {
    value.as_deref().map(Value::Text)
}

/// Backends put the id in their own logs and pages, so it holds nothing that needs escaping.
fn is_plain_id(id: &str) -> bool {
    (1..=MAX_ID).contains(&id.len())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/+=@".contains(&byte))
}
