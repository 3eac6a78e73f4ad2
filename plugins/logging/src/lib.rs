//! Gives each request a correlation id, and logs one line when it is over.

mod fields;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use gatewright_sdk::log::{Level, PreparedLine, Value};
use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::fields::Field;

const ID_ATTRIBUTE: &str = "correlation-id";
const MAX_ID: usize = 128;
const USUAL_FIELDS: &[(&str, Value)] = &[
    ("method", Value::Property("request.method")),
    // Queries carry tokens and keys often enough that none is logged.
    ("path", Value::Property("request.path")),
    ("status", Value::Property("response.status")),
    ("duration_ms", Value::Property("request.duration-ms")),
    ("bytes", Value::Property("response.bytes")),
    ("client_ip", Value::Property("client.ip")),
    ("correlation_id", Value::Attribute(ID_ATTRIBUTE)),
    ("consumer", Value::Attribute("consumer")),
    ("subject", Value::Attribute("subject")),
    ("subject_issuer", Value::Attribute("subject.issuer")),
    ("upstream", Value::Property("upstream.name")),
    ("outcome", Value::Property("request.outcome")),
    ("refused_by", Value::Property("request.refused-by")),
    ("reason", Value::Property("request.reason")),
    ("upstream_ms", Value::Property("request.upstream-ms")),
    ("filters_ms", Value::Property("request.filters-ms")),
];

/// Logs a line for each request, and passes a correlation id both ways.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Settings {
    /// Carries the id. Default: X-Correlation-ID.
    header: Option<HeaderName>,
    /// More fields for the line: each a fixed string, or where to find its value.
    #[serde(default)]
    fields: BTreeMap<String, Field>,
}

struct Logging {
    header: HeaderName,
    line: PreparedLine,
    fields: BTreeMap<String, Field>,
}

#[filter]
impl Filter for Logging {
    fn configure(settings: Settings) -> Result<Self> {
        let header = settings.header.map_or_else(|| "X-Correlation-ID".parse(), Ok)?;
        fields::check_header(&header).context("header")?;
        fields::check(&settings.fields)?;
        let usual = USUAL_FIELDS.iter().filter(|(name, _)| !settings.fields.contains_key(*name));
        Ok(Self {
            header,
            line: PreparedLine::new("request", &Vec::from_iter(usual.copied())),
            fields: settings.fields,
        })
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
        let extras: Vec<_> = self
            .fields
            .iter()
            .filter_map(|(name, field)| Some((name, field.read(exchange)?)))
            .collect();
        let extras = extras.iter().map(|(name, value)| (name.as_str(), Value::Text(value)));
        self.line.write(Level::Info, &Vec::from_iter(extras));
        Ok(())
    }
}

/// Backends put the id in their own logs and pages, so it holds nothing that needs escaping.
fn is_plain_id(id: &str) -> bool {
    (1..=MAX_ID).contains(&id.len())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/+=@".contains(&byte))
}
