//! What a key service's answer means. One that is not understood is an error, never a yes.

use gatewright_sdk::prelude::*;
use serde::Deserialize;
use serde_json::Value;

use crate::consumer::{Consumer, is_consumer_name};
use crate::keys::sha256;

/// Where the service says yes.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub(super) enum Form {
    #[default]
    Json,
    Status,
}

/// Where an object has each fact: a name, or names joined by dots.
#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(super) struct Fields {
    /// The field that says yes or no. Default: allowed.
    allowed: String,
    /// The field that names the consumer. Default: consumer.
    consumer: String,
    /// The field with the key's rate. Default: rate.
    rate: String,
    /// The field with the key's burst. Default: burst.
    burst: String,
}

impl Default for Fields {
    fn default() -> Self {
        let [allowed, consumer, rate, burst] =
            ["allowed", "consumer", "rate", "burst"].map(String::from);
        Self { allowed, consumer, rate, burst }
    }
}

/// `None` is a no.
pub(super) fn read(
    reply: &Reply,
    form: Form,
    fields: &Fields,
    key: &str,
) -> Result<Option<Consumer>> {
    match reply.status().as_u16() {
        200..=299 => {}
        400 | 401 | 403 | 404 | 410 | 422 => return Ok(None),
        status => return Err(format!("the key service answered with status {status}").into()),
    }
    let body: Value = reply.json().unwrap_or_default();
    let field = |path: &str| {
        path.split('.').try_fold(&body, |value, name| value.get(name)).filter(|it| !it.is_null())
    };
    match if body.is_boolean() { Some(&body) } else { field(&fields.allowed) } {
        Some(Value::Bool(true)) => {}
        Some(Value::Bool(false)) => return Ok(None),
        None if form == Form::Status => {}
        _ => {
            return Err(format!(
                "the key service's answer is neither a JSON boolean nor an object with the \
                 boolean `{}`; set `manager.fields.allowed`, or `manager.answer = \"status\"`",
                fields.allowed
            )
            .into());
        }
    }
    let unfit = |path, form| Error::from(format!("the key service's `{path}` is not {form}"));
    let name = match field(&fields.consumer) {
        None => hex::encode(sha256(key)),
        Some(Value::String(name)) if is_consumer_name(name) => name.clone(),
        Some(Value::Number(id)) => id.to_string(),
        Some(_) => return Err(unfit(&fields.consumer, "1 to 128 printable ASCII characters")),
    };
    let count = |value: &Value| value.as_u64().filter(|count| *count > 0);
    let rate = field(&fields.rate).map(|rate| {
        let text = rate.as_str().filter(|text| text.contains('/')).map(String::from);
        text.or_else(|| count(rate).map(|count| format!("{count}/s"))).ok_or_else(|| {
            unfit(&fields.rate, r#"a rate such as "100/m", or a whole number above 0"#)
        })
    });
    let burst = field(&fields.burst)
        .map(|burst| count(burst).ok_or_else(|| unfit(&fields.burst, "a whole number above 0")));
    Ok(Some(Consumer {
        rate: rate.transpose()?,
        burst: burst.transpose()?,
        ..Consumer::named(name)
    }))
}
