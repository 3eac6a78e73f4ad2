//! The request to a key service, made from its template.

use gatewright_sdk::prelude::*;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::Settings;
use crate::consumer::is_header_text;
use crate::keys::sha256;

const MAX_KEY: usize = 512;

pub(super) struct Question {
    method: Method,
    target: String,
    headers: Vec<(HeaderName, String)>,
    json: Option<Value>,
    has_key_in_path: bool,
}

/// What `{key}`, `{sha256}` and `{service}` stand for.
struct Values<'a>([(&'static str, &'a str); 3]);

impl Question {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let Settings { path, json, .. } = settings;
        let method = match (&settings.method, json) {
            (Some(name), _) => name.to_ascii_uppercase().parse().context("manager.method")?,
            (None, Some(_)) => Method::POST,
            (None, None) => Method::GET,
        };
        let unfilled = Values::new("", "", "").fill(path, str::to_owned);
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"{}#".contains(&byte);
        if !path.starts_with('/') || !unfilled.bytes().all(is_plain) {
            let why = r#"expected a path such as "/keys/{key}?service={service}", percent-encoded, with no other placeholder than {key}, {sha256} and {service}"#;
            return Err(Error::setting("manager.path", why));
        }
        let header = |(name, value): (&String, &String)| {
            let place = format!("manager.headers.{name}");
            if !is_header_text(value) {
                return Err(Error::setting(place, "expected printable ASCII on one line"));
            }
            Ok((name.parse::<HeaderName>().context(place)?, value.clone()))
        };
        let has_key = |text: &String| text.contains("{key}") || text.contains("{sha256}");
        let body = json.as_ref().map(Value::to_string);
        if !settings.headers.values().chain([path]).chain(&body).any(has_key) {
            let why =
                "the service would not learn the key; put {key} in `path`, `headers` or `json`";
            return Err(Error::setting("manager", why));
        }
        Ok(Self {
            method,
            target: path.clone(),
            headers: settings.headers.iter().map(header).collect::<Result<_>>()?,
            json: json.clone(),
            has_key_in_path: path.split('?').next().is_some_and(|it| it.contains("{key}")),
        })
    }

    /// Some servers decode a path before they resolve it, so that such a key could lead to another
    /// resource, whose 200 would read as a yes.
    pub(super) fn can_carry(&self, key: &str) -> bool {
        let leads_elsewhere = || {
            key.contains(['%', ';'])
                || key.split(['/', '\\']).any(|it| matches!(it, "" | "." | ".."))
        };
        is_header_text(key) && key.len() <= MAX_KEY && !(self.has_key_in_path && leads_elsewhere())
    }

    pub(super) fn about(&self, key: &str, service: &str) -> Result<Call> {
        let hash = hex::encode(sha256(key));
        let values = Values::new(key, &hash, service);
        let mut call = Call::new(self.method.clone(), values.fill(&self.target, encode));
        for (name, value) in &self.headers {
            call = call.with_header(name, values.fill(value, str::to_owned));
        }
        if call.header("accept").is_none() {
            call = call.with_header("accept", "application/json, */*;q=0.1");
        }
        match &self.json {
            Some(json) => call.with_json(&values.fill_json(json)),
            None => Ok(call),
        }
    }
}

impl<'a> Values<'a> {
    fn new(key: &'a str, hash: &'a str, service: &'a str) -> Self {
        Self([("{key}", key), ("{sha256}", hash), ("{service}", service)])
    }

    /// In one pass, so that a placeholder inside a key stays text.
    fn fill(&self, template: &str, escape: fn(&str) -> String) -> String {
        let (mut filled, mut rest) = (String::new(), template);
        while let Some(start) = rest.find('{') {
            filled.push_str(&rest[..start]);
            rest = &rest[start..];
            let known = self.0.iter().find(|(name, _)| rest.starts_with(name));
            filled.push_str(&known.map_or("{".into(), |(_, value)| escape(value)));
            rest = &rest[known.map_or(1, |(name, _)| name.len())..];
        }
        filled + rest
    }

    fn fill_json(&self, template: &Value) -> Value {
        match template {
            Value::String(text) => self.fill(text, str::to_owned).into(),
            Value::Array(items) => items.iter().map(|item| self.fill_json(item)).collect(),
            Value::Object(fields) => {
                fields.iter().map(|(name, value)| (name.clone(), self.fill_json(value))).collect()
            }
            other => other.clone(),
        }
    }
}

fn encode(text: &str) -> String {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// For an error that may quote the request.
pub(super) fn without_key(text: &str, key: &str) -> String {
    text.replace(&encode(key), "***").replace(key, "***")
}
