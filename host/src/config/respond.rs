//! `respond` and `redirect`: the answers that a route gives by itself.

use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use serde::Deserialize;

use super::names::{Entries, Header};
use super::node::Node;
use super::{ConfigError, Located};

const MAX_HEADERS: usize = 100;
/// These describe the connection or the framing, which are the gateway's to choose.
const MANAGED_HEADERS: [&str; 8] = [
    "connection",
    "content-length",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

#[derive(Clone)]
pub(crate) struct Respond {
    pub(crate) status: StatusCode,
    /// With `Content-Type` if there is a body, and never with `Content-Length`.
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

#[derive(Clone, Debug)]
pub(crate) struct Redirect {
    /// A template, not yet parsed.
    pub(crate) to: Located<String>,
    pub(crate) status: StatusCode,
    pub(crate) keep_query: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RespondTable {
    status: Option<Located<i64>>,
    #[serde(default)]
    headers: Entries<Located<Header>, Vec<Located<String>>>,
    text: Option<Located<String>>,
    json: Option<Node>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RedirectTable {
    to: Located<String>,
    status: Option<Located<i64>>,
    #[serde(default)]
    keep_query: bool,
}

impl RespondTable {
    pub(crate) fn has_status(&self) -> bool {
        self.status.is_some()
    }

    pub(crate) fn check(self) -> Result<Respond, ConfigError> {
        self.check_or(StatusCode::OK)
    }

    pub(super) fn check_or(self, default_status: StatusCode) -> Result<Respond, ConfigError> {
        let allowed = |code| (200..=599).contains(&code);
        let status = status(self.status, default_status, allowed, "from 200 to 599")?;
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

impl RedirectTable {
    pub(super) fn check(self) -> Result<Redirect, ConfigError> {
        let allowed = |code| matches!(code, 301 | 302 | 303 | 307 | 308);
        let status = status(self.status, StatusCode::FOUND, allowed, "301, 302, 303, 307 or 308")?;
        if self.to.is_empty() || self.to.contains(char::is_control) {
            return Err(self.to.location.error("to: expected a URL or a path, on one line"));
        }
        Ok(Redirect { to: self.to, status, keep_query: self.keep_query })
    }
}

fn status(
    written: Option<Located<i64>>,
    default: StatusCode,
    allowed: fn(u16) -> bool,
    expected: &str,
) -> Result<StatusCode, ConfigError> {
    let Some(written) = written else { return Ok(default) };
    u16::try_from(written.value)
        .ok()
        .filter(|code| allowed(*code))
        .and_then(|code| StatusCode::from_u16(code).ok())
        .ok_or_else(|| written.location.error(format!("status: must be {expected}")))
}

fn header_map(
    entries: Entries<Located<Header>, Vec<Located<String>>>,
) -> Result<HeaderMap, ConfigError> {
    let mut headers = HeaderMap::new();
    for (Located { value: Header(name), location }, values) in entries.0 {
        if MANAGED_HEADERS.contains(&name.as_str()) {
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
