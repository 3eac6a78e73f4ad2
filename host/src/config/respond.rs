//! `respond` and `redirect`: the answers that a route gives by itself.

use bytes::Bytes;
use gatewright_rules::headers::is_framing;
use http::StatusCode;
use http::header::{CONTENT_TYPE, EXPECT, HeaderMap, HeaderValue};
use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::names::{Entries, Header};
use super::node::Node;
use super::{ConfigError, Located};

const MAX_HEADERS: usize = 100;

pub(super) type Headers = Entries<Located<Header>, Vec<Located<String>>>;

#[derive(Clone)]
pub(crate) struct Respond {
    pub(crate) status: StatusCode,
    /// With `Content-Type` if there is a body, and never with `Content-Length`.
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RespondTable {
    /// The answer's status. Default: 200.
    pub(super) status: Option<Located<i64>>,
    /// The answer's headers.
    #[serde(default)]
    pub(super) headers: Headers,
    /// A body, sent as text/plain.
    pub(super) text: Option<Located<String>>,
    /// A body, sent as application/json.
    #[schemars(with = "serde_json::Value")]
    pub(super) json: Option<Node>,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Redirect {
    /// A template for the Location. Required.
    pub(crate) to: Located<String>,
    /// 301, 302, 303, 307 or 308. Default: 302.
    #[serde(default = "found", deserialize_with = "redirect_status")]
    #[schemars(with = "u16")]
    pub(crate) status: StatusCode,
    /// Add the request's query to the Location. Default: false.
    #[serde(default)]
    pub(crate) keep_query: bool,
}

impl RespondTable {
    pub(crate) fn check(self) -> Result<Respond, ConfigError> {
        self.check_or(StatusCode::OK)
    }

    pub(super) fn check_or(self, default_status: StatusCode) -> Result<Respond, ConfigError> {
        let status = self.status.as_ref().map_or(Ok(default_status), final_status)?;
        let mut headers = header_map(self.headers)?;
        let (body, content_type, location) = match (self.text, self.json) {
            (None, None) => return Ok(Respond { status, headers, body: Bytes::new() }),
            (Some(text), None) => (text.value, "text/plain; charset=utf-8", text.location),
            (None, Some(json)) => (json.to_json(), "application/json", json.location),
            (Some(_), Some(json)) => {
                let error = json.location.error("an answer cannot have both text and json");
                return Err(error.with_fix("keep one of them"));
            }
        };
        if matches!(status.as_u16(), 204 | 205 | 304) {
            let error = location.error("an answer with this status cannot have a body");
            return Err(error.with_fix("remove the body, or change the status"));
        }
        headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(content_type));
        Ok(Respond { status, headers, body: body.into() })
    }
}

impl Redirect {
    pub(super) fn check(self) -> Result<Self, ConfigError> {
        if self.to.is_empty() || self.to.contains(char::is_control) {
            return Err(self.to.location.error("to: expected a URL or a path, on one line"));
        }
        Ok(self)
    }
}

fn found() -> StatusCode {
    StatusCode::FOUND
}

fn redirect_status<'de, D: Deserializer<'de>>(deserializer: D) -> Result<StatusCode, D::Error> {
    let status = status_code(i64::deserialize(deserializer)?);
    let status = status.filter(|it| matches!(it.as_u16(), 301 | 302 | 303 | 307 | 308));
    status.ok_or_else(|| D::Error::custom("must be 301, 302, 303, 307 or 308"))
}

/// Any status that can end an exchange.
pub(crate) fn final_status(written: &Located<i64>) -> Result<StatusCode, ConfigError> {
    let status = status_code(written.value).filter(|it| (200..=599).contains(&it.as_u16()));
    status.ok_or_else(|| written.location.error("status: must be from 200 to 599"))
}

fn status_code(number: i64) -> Option<StatusCode> {
    StatusCode::from_u16(number.try_into().ok()?).ok()
}

fn header_map(entries: Headers) -> Result<HeaderMap, ConfigError> {
    let mut headers = HeaderMap::new();
    for (Located { value: Header(name), location }, values) in entries.0 {
        if is_framing(&name) && name != EXPECT {
            let error = location.error(format!("the gateway sets {name} itself"));
            return Err(error.with_fix("remove the header"));
        }
        if headers.len() + values.len() > MAX_HEADERS {
            return Err(location.error(format!("an answer has at most {MAX_HEADERS} headers")));
        }
        for text in values {
            let value = HeaderValue::from_str(&text).map_err(|_| {
                text.location
                    .error("a header's value cannot hold a line break or a control character")
            })?;
            headers.append(&name, value);
        }
    }
    Ok(headers)
}
