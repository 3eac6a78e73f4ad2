//! Conditional and range requests (RFC 9110 §13 and §14), for the answers that the gateway holds
//! itself: files, and what is cached.

use std::ops::Range;
use std::time::SystemTime;

use http::header::{
    CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE,
    DATE, ETAG, EXPIRES, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE,
    LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use http_range_header::parse_range_header;
use jiff::fmt::rfc2822::DateTimeParser;

use super::negotiation::members;

/// What a request asks for of a 200 response.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Selection {
    Whole,
    Part(Range<u64>),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

impl Selection {
    /// `length` is None if no range can be served.
    pub(crate) fn of(
        (method, request): (&Method, &HeaderMap),
        response: &HeaderMap,
        length: Option<u64>,
    ) -> Self {
        let own = response.get(ETAG).map(HeaderValue::as_bytes);
        let lists = |name, is_same: fn(&[u8], &[u8]) -> bool| {
            let is_own = |tag: &[u8]| tag == b"*" || own.is_some_and(|own| is_same(own, tag));
            request.contains_key(&name).then(|| members(request, &name).any(is_own))
        };
        let modified = || date(response, &LAST_MODIFIED).or_else(|| date(response, &DATE));
        let is_newer_than = |name| Some(date(request, &name)? < modified()?);
        let has_changed = lists(IF_MATCH, is_strong_match).map(|matches| !matches);
        if has_changed.or_else(|| is_newer_than(IF_UNMODIFIED_SINCE)) == Some(true) {
            return Self::PreconditionFailed;
        }
        let has_changed = lists(IF_NONE_MATCH, is_weak_match).map(|matches| !matches);
        if has_changed.or_else(|| is_newer_than(IF_MODIFIED_SINCE)) == Some(false) {
            return Self::NotModified;
        }
        let is_current = request.get(IF_RANGE).is_none_or(|asked| {
            own.is_some_and(|own| is_strong_match(own, asked.as_bytes()))
                || response.get(LAST_MODIFIED) == Some(asked)
        });
        let range = request.get(RANGE).filter(|_| is_current && method == Method::GET);
        range
            .zip(length)
            .and_then(|(range, length)| Self::in_range(range, length))
            .unwrap_or(Self::Whole)
    }

    /// None for a malformed range, and for several: RFC 9110 lets a server send the whole instead.
    fn in_range(line: &HeaderValue, length: u64) -> Option<Self> {
        let ranges = parse_range_header(line.to_str().ok()?).ok().filter(|it| it.len() == 1)?;
        match ranges.validate(length) {
            Ok(ranges) => ranges.first().map(|it| Self::Part(*it.start()..it.end() + 1)),
            Err(_) => Some(Self::Unsatisfiable),
        }
    }

    /// Turns the headers of the whole 200 response into this answer's. Gives its status, and the
    /// bytes to send.
    pub(crate) fn apply(self, headers: &mut HeaderMap, length: u64) -> (StatusCode, Range<u64>) {
        let (status, bytes, content_range) = match self {
            Self::Whole => (StatusCode::OK, 0..length, None),
            Self::Part(part) => {
                let content_range = format!("bytes {}-{}/{length}", part.start, part.end - 1);
                (StatusCode::PARTIAL_CONTENT, part, Some(content_range))
            }
            Self::NotModified => (StatusCode::NOT_MODIFIED, 0..0, None),
            Self::PreconditionFailed => (StatusCode::PRECONDITION_FAILED, 0..0, None),
            Self::Unsatisfiable => {
                (StatusCode::RANGE_NOT_SATISFIABLE, 0..0, Some(format!("bytes */{length}")))
            }
        };
        headers.insert(CONTENT_LENGTH, (bytes.end - bytes.start).into());
        if let Some(value) = content_range.and_then(|it| it.try_into().ok()) {
            headers.insert(CONTENT_RANGE, value);
        }
        if !status.is_success() {
            let of_content = [CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_TYPE];
            let of_freshness = [CACHE_CONTROL, EXPIRES].into_iter();
            for name in of_freshness.filter(|_| status.is_client_error()).chain(of_content) {
                headers.remove(name);
            }
        }
        (status, bytes)
    }
}

/// None unless the header is there once, and is an HTTP date.
pub(crate) fn date(headers: &HeaderMap, name: &HeaderName) -> Option<SystemTime> {
    let mut lines = headers.get_all(name).iter();
    let line = lines.next().filter(|_| lines.next().is_none())?;
    // httpdate knows HTTP's two obsolete forms. jiff takes what backends really send as well, such
    // as `+0000` or lower case, as RFC 9110 §5.6.7 asks of recipients.
    let lenient = || DateTimeParser::new().relaxed_weekday(true).parse_timestamp(line.as_bytes());
    httpdate::parse_http_date(line.to_str().ok()?).ok().or_else(|| lenient().ok().map(Into::into))
}

pub(crate) fn date_value(time: SystemTime) -> Option<HeaderValue> {
    // httpdate panics outside these years, and a file's time may be anything.
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs();
    (seconds < 253_402_300_800).then(|| httpdate::fmt_http_date(time).try_into().ok())?
}

fn is_strong_match(own: &[u8], other: &[u8]) -> bool {
    own == other && !own.starts_with(b"W/")
}

fn is_weak_match(own: &[u8], other: &[u8]) -> bool {
    own.strip_prefix(b"W/").unwrap_or(own) == other.strip_prefix(b"W/").unwrap_or(other)
}
