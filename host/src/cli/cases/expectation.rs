//! What a case expects, as it is written.

use std::collections::BTreeMap;

use http::HeaderName;
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use crate::config::{ConfigError, Located, from_node};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Expect {
    pub(super) route: Option<Texts>,
    pub(super) refused_by: Option<Texts>,
    /// A part of the refusal's reason.
    pub(super) reason: Option<String>,
    /// A part of the cause of a filter's failure. `false` for no failure in any hook.
    pub(super) failure: Option<Texts>,
    pub(super) response: Option<Presence>,
    pub(super) forwarded: Option<Presence>,
    /// All of the filter's own calls, in order.
    pub(super) calls: Option<Vec<Message>>,
    pub(super) attributes: BTreeMap<String, Texts>,
    pub(super) stores: BTreeMap<String, BTreeMap<String, Texts>>,
    /// For each, some line has these fields.
    pub(super) logs: Vec<Map<String, Value>>,
    pub(super) metrics: Vec<Metric>,
    /// A part of the text with which the settings are refused.
    pub(super) refusal: Option<String>,
}

/// A table, or `true` for any message, or `false` for none.
pub(super) enum Presence {
    Any,
    Absent,
    Like(Box<Message>),
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Message {
    pub(super) status: Option<u16>,
    pub(super) upstream: Option<String>,
    pub(super) method: Option<String>,
    pub(super) path: Option<String>,
    pub(super) headers: BTreeMap<String, Texts>,
    pub(super) text: Option<String>,
    pub(super) text_includes: Vec<String>,
    pub(super) json: Option<Value>,
    pub(super) json_includes: Option<Value>,
    pub(super) trailers: BTreeMap<String, Texts>,
    /// The WebSocket messages that arrived, and the status with which the socket was closed.
    pub(super) messages: Option<Vec<Value>>,
    pub(super) close: Option<u16>,
}

/// All the values under one name. `false` stands for none.
#[derive(PartialEq, Deserialize)]
#[serde(try_from = "Value")]
pub(super) struct Texts(pub(super) Vec<String>);

#[derive(Deserialize)]
pub(super) struct Metric {
    pub(super) name: String,
    #[serde(default)]
    pub(super) labels: BTreeMap<String, String>,
    /// A counter's value, or the sum of the observations.
    pub(super) value: f64,
}

impl Expect {
    pub(super) fn is_empty(&self) -> bool {
        self.refusal.is_none() && !self.is_about_a_request()
    }

    pub(super) fn has_response_trailers(&self) -> bool {
        self.response.as_ref().and_then(Presence::table).is_some_and(|it| !it.trailers.is_empty())
    }

    fn is_about_a_request(&self) -> bool {
        let says_something = |presence: &Presence| presence.table() != Some(&Message::default());
        self.response.iter().chain(&self.forwarded).any(says_something)
            || self.calls.is_some()
            || [&self.route, &self.refused_by, &self.failure].iter().any(|it| it.is_some())
            || self.reason.is_some()
            || !self.attributes.is_empty()
            || self.stores.values().any(|entries| !entries.is_empty())
            || self.logs.iter().any(|fields| !fields.is_empty())
            || !self.metrics.is_empty()
    }

    /// Refuses what could never be checked.
    pub(super) fn checked(expect: Located<Self>) -> Result<Self, ConfigError> {
        let refuse = |cause: &str, fix| Err(expect.location.error(cause).with_fix(fix));
        let response = expect.response.as_ref().and_then(Presence::table);
        let forwarded = expect.forwarded.as_ref().and_then(Presence::table);
        let requests = || forwarded.into_iter().chain(expect.calls.iter().flatten());
        if expect.refusal.is_some() && expect.is_about_a_request() {
            return refuse("after a refusal no request is sent", "expect the rest in another case");
        }
        if response.is_some_and(|it| [&it.upstream, &it.method, &it.path] != [&None; 3]) {
            let cause = "a response has no upstream, method or path";
            return refuse(cause, "expect those under `forwarded`");
        }
        if requests().any(|request| request.status.is_some()) {
            return refuse("a request has no status", "expect it under `response`");
        }
        let mut names =
            requests().chain(response).flat_map(|it| it.headers.keys().chain(it.trailers.keys()));
        if let Some(name) = names.find(|name| HeaderName::try_from(*name).is_err()) {
            return refuse(&format!("{name:?} is not a header name"), "correct it");
        }
        Ok(expect.value)
    }
}

impl Presence {
    fn table(&self) -> Option<&Message> {
        match self {
            Self::Like(message) => Some(message),
            Self::Any | Self::Absent => None,
        }
    }
}

impl<'de> Deserialize<'de> for Presence {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_node(deserializer, |node| match node.read() {
            Ok(true) => Ok(Self::Any),
            Ok(false) => Ok(Self::Absent),
            Err(_) if node.is_table() => node.read().map(Self::Like),
            Err(_) => Err(node.wrong_type("a table, true or false")),
        })
    }
}

impl TryFrom<Value> for Texts {
    type Error = &'static str;

    fn try_from(written: Value) -> Result<Self, Self::Error> {
        match written {
            Value::Bool(false) => Ok(Self(Vec::new())),
            Value::String(text) => Ok(Self(vec![text])),
            list => serde_json::from_value(list)
                .map(Self)
                .map_err(|_| "expected a string, a list of strings, or false for none"),
        }
    }
}
