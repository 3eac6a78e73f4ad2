//! Which requests somebody wants to see.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Record;

/// A request must fit all that are given.
#[derive(Clone, Default, Deserialize, Serialize, JsonSchema, clap::Args)]
pub(crate) struct Selection {
    /// Only this route's requests
    #[arg(long, value_name = "ID")]
    pub(crate) route: Option<String>,
    /// Only those with this status, such as 403 or 5xx
    #[arg(long)]
    #[schemars(with = "Option<String>")]
    pub(crate) status: Option<StatusPattern>,
    /// Only those of this consumer, subject or address
    #[arg(long)]
    pub(crate) caller: Option<String>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "String")]
pub(crate) struct StatusPattern(String);

impl FromStr for StatusPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_lowercase();
        match text.as_bytes() {
            [b'1'..=b'9', b'0'..=b'9', b'0'..=b'9'] | [b'1'..=b'9', b'x', b'x'] => Ok(Self(text)),
            _ => Err("expected a status such as 403, or a class such as 5xx"),
        }
    }
}

impl TryFrom<String> for StatusPattern {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl Selection {
    pub(crate) fn fits(&self, record: &Record) -> bool {
        let is_of_route = |wanted: &String| {
            record.route.as_ref().is_some_and(|it| it.id == *wanted || it.shown_id == *wanted)
        };
        let has_status = |StatusPattern(wanted): &StatusPattern| {
            // The metrics count a client that has left as 499.
            let status = record.answer.as_ref().map_or("499", |answer| answer.counted.as_str());
            status.starts_with(wanted.trim_end_matches('x'))
        };
        let is_of_caller = |wanted: &String| {
            let [consumer, _, subject] = &record.caller;
            consumer.iter().chain(subject).any(|name| **name == **wanted)
                || wanted.parse() == Ok(record.client_ip)
        };
        self.route.as_ref().is_none_or(is_of_route)
            && self.status.as_ref().is_none_or(has_status)
            && self.caller.as_ref().is_none_or(is_of_caller)
    }
}
