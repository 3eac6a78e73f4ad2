//! The headers of W3C Trace Context and of B3.

use http::{HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");
const B3: HeaderName = HeaderName::from_static("b3");
const B3_TRACE: HeaderName = HeaderName::from_static("x-b3-traceid");
const B3_SPAN: HeaderName = HeaderName::from_static("x-b3-spanid");
const B3_PARENT: HeaderName = HeaderName::from_static("x-b3-parentspanid");
const B3_SAMPLED: HeaderName = HeaderName::from_static("x-b3-sampled");
const B3_DEBUG: HeaderName = HeaderName::from_static("x-b3-flags");
static B3_MULTI: [HeaderName; 5] = [B3_TRACE, B3_SPAN, B3_PARENT, B3_SAMPLED, B3_DEBUG];

const SAMPLED: u8 = 1;
const RANDOM_ID: u8 = 2;

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Format {
    W3c,
    B3,
    B3Multi,
}

#[derive(Clone, Copy)]
pub(super) struct Formats {
    w3c: bool,
    b3: bool,
    b3_multi: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) trace: u128,
    pub(super) span: u64,
    pub(super) flags: u8,
}

/// The trace context in a request's headers. B3 may carry only the ids, or only the sampling
/// decision.
#[derive(Default)]
pub(super) struct Caller {
    /// The trace id and the caller's span id.
    pub(super) ids: Option<(u128, u64)>,
    pub(super) sampled: Option<bool>,
    pub(super) other_flags: u8,
    pub(super) state: Vec<HeaderValue>,
}

impl Formats {
    pub(super) fn of(listed: &[Format]) -> Self {
        let [w3c, b3, b3_multi] =
            [Format::W3c, Format::B3, Format::B3Multi].map(|it| listed.contains(&it));
        Self { w3c, b3, b3_multi }
    }

    pub(super) fn with_those_in(self, headers: &HeaderMap) -> Self {
        Self {
            w3c: self.w3c || headers.contains_key(TRACEPARENT),
            b3: self.b3 || headers.contains_key(B3),
            b3_multi: self.b3_multi || B3_MULTI.iter().any(|name| headers.contains_key(name)),
        }
    }
}

impl Position {
    pub(super) fn is_sampled(self) -> bool {
        self.flags & SAMPLED != 0
    }

    /// Calls `take` with each header that encodes this position.
    fn spell(self, formats: Formats, mut take: impl FnMut(HeaderName, HeaderValue)) {
        let mut take = |name, text: String| {
            if let Ok(value) = HeaderValue::try_from(text) {
                take(name, value);
            }
        };
        let Self { trace, span, flags } = self;
        // A 64-bit trace id is propagated as 64 bits.
        let (digits, sampled) = (if trace >> 64 == 0 { 16 } else { 32 }, flags & SAMPLED);
        if formats.w3c {
            take(TRACEPARENT, format!("00-{trace:032x}-{span:016x}-{flags:02x}"));
        }
        if formats.b3 {
            take(B3, format!("{trace:0digits$x}-{span:016x}-{sampled}"));
        }
        if formats.b3_multi {
            take(B3_TRACE, format!("{trace:0digits$x}"));
            take(B3_SPAN, format!("{span:016x}"));
            take(B3_SAMPLED, sampled.to_string());
        }
    }
}

/// Reads the caller's trace context. Malformed headers are ignored, as both specifications require.
pub(super) fn read(headers: &HeaderMap) -> Caller {
    w3c(headers).or_else(|| b3_single(headers)).unwrap_or_else(|| b3_multi(headers))
}

pub(super) fn write(formats: Formats, at: Position, state: &[HeaderValue], to: &mut HeaderMap) {
    if formats.b3_multi {
        to.remove(B3_PARENT);
        to.remove(B3_DEBUG);
    }
    to.remove(TRACESTATE);
    for line in state {
        to.append(TRACESTATE, line.clone());
    }
    at.spell(formats, |name, value| drop(to.insert(name, value)));
}

/// Updates the trace headers from `from` to `to`, except those that a filter changed or removed.
pub(super) fn advance(formats: Formats, from: Position, to: Position, headers: &mut HeaderMap) {
    let mut untouched = Vec::new();
    from.spell(formats, |name, value| {
        untouched.extend((headers.get(&name) == Some(&value)).then_some(name));
    });
    to.spell(formats, |name, value| {
        if untouched.contains(&name) {
            headers.insert(name, value);
        }
    });
}

fn w3c(headers: &HeaderMap) -> Option<Caller> {
    let mut fields = only(headers, &TRACEPARENT)?.split('-');
    let mut field = |digits| number(fields.next()?, digits);
    let (version, trace, span, flags) = (field(2)?, field(32)?, field(16)?, field(2)? as u8);
    // A later version may have more fields.
    let is_well_formed = version != 0xff && (version > 0 || fields.next().is_none());
    (is_well_formed && trace != 0 && span != 0).then(|| Caller {
        ids: Some((trace, span as u64)),
        sampled: Some(flags & SAMPLED != 0),
        other_flags: flags & RANDOM_ID,
        state: headers.get_all(TRACESTATE).iter().cloned().collect(),
    })
}

fn b3_single(headers: &HeaderMap) -> Option<Caller> {
    let mut fields = only(headers, &B3)?.split('-');
    let (ids, sampled) = match (fields.next()?, fields.next(), fields.next()) {
        (alone, None, _) => (None, Some(b3_decision(alone)?)),
        (trace, Some(span), sampled) => (Some(b3_ids(trace, span)?), sampled.and_then(b3_decision)),
    };
    Some(Caller { ids, sampled, ..Caller::default() })
}

fn b3_multi(headers: &HeaderMap) -> Caller {
    let ids = only(headers, &B3_TRACE).zip(only(headers, &B3_SPAN));
    let is_debug = (only(headers, &B3_DEBUG) == Some("1")).then_some(true);
    Caller {
        ids: ids.and_then(|(trace, span)| b3_ids(trace, span)),
        sampled: is_debug.or_else(|| b3_decision(only(headers, &B3_SAMPLED)?)),
        ..Caller::default()
    }
}

fn b3_ids(trace: &str, span: &str) -> Option<(u128, u64)> {
    let (trace, span) = (number(trace, 32).or_else(|| number(trace, 16))?, number(span, 16)?);
    (trace != 0 && span != 0).then_some((trace, span as u64))
}

fn b3_decision(text: &str) -> Option<bool> {
    match text {
        "1" | "d" | "true" => Some(true),
        "0" | "false" => Some(false),
        _ => None,
    }
}

/// The header's value, if it is there once.
fn only<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    let mut lines = headers.get_all(name).iter();
    lines.next().filter(|_| lines.next().is_none())?.to_str().ok()
}

fn number(text: &str, digits: usize) -> Option<u128> {
    let is_hex = text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    u128::from_str_radix(text, 16).ok().filter(|_| is_hex && text.len() == digits)
}
