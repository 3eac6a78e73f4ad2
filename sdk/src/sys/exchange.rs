//! The running hook's exchange: from its briefing, or else from the gateway.

use std::sync::LazyLock;

use gatewright_rules::briefing::{Action, Topic};

use super::bindings::gatewright::filter::briefing::current_exchange;
use super::bindings::gatewright::filter::http::{self, Side};
use super::bindings::gatewright::filter::types::Error;
use super::briefing::{self, prefetched};
use crate::message::{Fields, into_text};

static RAW: LazyLock<http::Exchange> = LazyLock::new(current_exchange);

#[derive(Debug)]
pub(crate) struct Exchange;

fn to_read() -> &'static http::Exchange {
    briefing::apply_edits();
    &RAW
}

fn to_edit() -> &'static http::Exchange {
    briefing::end();
    &RAW
}

fn header_topic(side: Side) -> Topic {
    match side {
        Side::Request => Topic::RequestHeader,
        Side::Response => Topic::ResponseHeader,
    }
}

/// A malformed value is left to the gateway, for its error.
#[inline(always)]
fn defer_header(action: Action, side: Side, name: &str, value: &[u8]) -> bool {
    is_printable(value) && briefing::defer(action, header_topic(side), name, value)
}

/// Whether all bytes are in 0x20..0x7f, looking at eight at a time.
fn is_printable(bytes: &[u8]) -> bool {
    const EACH: u64 = u64::MAX / 0xff;
    let is_good = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        (word.wrapping_sub(0x20 * EACH) | word.wrapping_add(EACH) | word) & (0x80 * EACH) == 0
    };
    match bytes.last_chunk() {
        Some(end) => is_good(end) && bytes.as_chunks().0.iter().all(is_good),
        None => bytes.iter().all(|byte| (0x20..0x7f).contains(byte)),
    }
}

/// Methods that a briefing has no part in.
macro_rules! passed_on {
    ($($access:ident $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        pub(crate) fn $name(&self, $($argument: $type),*) -> $result {
            $access().$name($($argument),*)
        }
    )*};
}

impl Exchange {
    passed_on! {
        to_read scheme() -> String;
        to_read authority() -> String;
        to_read status() -> Option<u16>;
        to_read headers(side: Side) -> Fields;
        to_read path_param(name: &str) -> Option<String>;
        to_read elapsed() -> u64;
        to_edit set_method(method: &str) -> Result<(), Error>;
        to_edit set_authority(authority: &str) -> Result<(), Error>;
        to_edit set_path(path: &str) -> Result<(), Error>;
        to_edit set_query(query: Option<&str>) -> Result<(), Error>;
        to_edit set_status(status: u16) -> Result<(), Error>;
        to_edit set_upstream(name: &str) -> Result<(), Error>;
        to_edit body(side: Side) -> Result<Vec<u8>, Error>;
        to_edit set_body(side: Side, body: &[u8]) -> Result<(), Error>;
        to_edit stream_body(side: Side, state: &[u8]) -> Result<(), Error>;
        to_edit stream_response_to_end(state: &[u8]) -> Result<(), Error>;
        to_edit stream_reply(state: &[u8]) -> Result<(), Error>;
        to_edit trailers(side: Side) -> Result<Fields, Error>;
        to_edit forward(upstream: &str, target: Option<&str>, body: Option<&[u8]>) -> Result<(), Error>;
        to_read set_reason(reason: &str) -> Result<(), Error>;
        to_read end_streams_after(ms: u64) -> Result<(), Error>;
    }

    pub(crate) fn set_trailers(&self, side: Side, trailers: &Fields) -> Result<(), Error> {
        to_edit().set_trailers(side, &Vec::from_iter(trailers))
    }

    pub(crate) fn caller(&self) -> crate::Caller {
        let http::Caller { consumer, issuer, subject } = to_read().caller();
        crate::Caller { consumer, issuer, subject }
    }

    pub(crate) fn method(&self) -> String {
        prefetched(Topic::Method, "").flatten().unwrap_or_else(|| to_read().method())
    }

    pub(crate) fn path(&self) -> String {
        prefetched(Topic::Path, "").flatten().unwrap_or_else(|| to_read().path())
    }

    pub(crate) fn normalized_path(&self) -> String {
        prefetched(Topic::NormalizedPath, "")
            .flatten()
            .unwrap_or_else(|| to_read().normalized_path())
    }

    pub(crate) fn query(&self) -> Option<String> {
        prefetched(Topic::Query, "").unwrap_or_else(|| to_read().query())
    }

    pub(crate) fn client_ip(&self) -> String {
        prefetched(Topic::ClientIp, "").flatten().unwrap_or_else(|| to_read().client_ip())
    }

    pub(crate) fn route_id(&self) -> String {
        prefetched(Topic::RouteId, "").flatten().unwrap_or_else(|| to_read().route_id())
    }

    pub(crate) fn property(&self, name: &str) -> Option<String> {
        prefetched(Topic::Property, name).unwrap_or_else(|| to_read().property(name))
    }

    pub(crate) fn attribute(&self, name: &str) -> Option<String> {
        prefetched(Topic::Attribute, name).unwrap_or_else(|| to_read().attribute(name))
    }

    pub(crate) fn header(&self, side: Side, name: &str) -> Option<Vec<u8>> {
        match prefetched(header_topic(side), name) {
            Some(line) => line.map(String::into_bytes),
            None => to_read().header(side, name),
        }
    }

    pub(crate) fn header_text(&self, side: Side, name: &str) -> Option<String> {
        prefetched(header_topic(side), name)
            .unwrap_or_else(|| to_read().header(side, name).map(into_text))
    }

    pub(crate) fn header_texts(&self, side: Side, name: &str) -> Vec<String> {
        match prefetched(header_topic(side), name) {
            Some(Some(line)) => vec![line],
            Some(None) => Vec::new(),
            None => to_read().header_values(side, name).into_iter().map(into_text).collect(),
        }
    }

    pub(crate) fn set_attribute(&self, name: &str, value: &str) -> Result<(), Error> {
        match briefing::defer(Action::Set, Topic::Attribute, name, value.as_bytes()) {
            true => Ok(()),
            false => to_edit().set_attribute(name, value),
        }
    }

    pub(crate) fn set_header(&self, side: Side, name: &str, value: &[u8]) -> Result<(), Error> {
        match defer_header(Action::Set, side, name, value) {
            true => Ok(()),
            false => to_edit().set_header(side, name, value),
        }
    }

    pub(crate) fn append_header(&self, side: Side, name: &str, value: &[u8]) -> Result<(), Error> {
        match defer_header(Action::Append, side, name, value) {
            true => Ok(()),
            false => to_edit().append_header(side, name, value),
        }
    }

    pub(crate) fn remove_header(&self, side: Side, name: &str) -> Result<(), Error> {
        match defer_header(Action::Remove, side, name, &[]) {
            true => Ok(()),
            false => to_edit().remove_header(side, name),
        }
    }
}
