//! `Cache-Control`, of a request or of a response (RFC 9111 §5.2, RFC 5861).

use std::time::Duration;

use http::HeaderMap;
use http::header::CACHE_CONTROL;

use crate::exchange::headers::tokens;
use crate::exchange::negotiation::members;

/// The value to use when a number of seconds is too large (RFC 9111 §1.2.2).
const MAX_SECONDS: u64 = 1 << 31;

/// A malformed number counts as zero, and of a repeated one the first counts.
#[derive(Clone, Copy, Default)]
pub(crate) struct Directives {
    pub(crate) no_store: bool,
    pub(crate) private: bool,
    /// Also if it names headers, which is the safe way to read that.
    pub(super) no_cache: bool,
    pub(super) must_revalidate: bool,
    pub(super) only_if_cached: bool,
    pub(super) max_age: Option<Duration>,
    pub(super) shared_max_age: Option<Duration>,
    pub(super) max_stale: Option<Duration>,
    pub(super) min_fresh: Option<Duration>,
    pub(super) stale_while_revalidate: Option<Duration>,
    pub(super) stale_if_error: Option<Duration>,
}

impl Directives {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let mut all = Self::default();
        // Split at every comma, so that a stray quote cannot hide a restriction.
        for directive in tokens(headers, &CACHE_CONTROL) {
            match &*split(directive).0.trim_ascii_end().to_ascii_lowercase() {
                b"no-store" => all.no_store = true,
                b"private" => all.private = true,
                b"no-cache" => all.no_cache = true,
                b"must-revalidate" | b"proxy-revalidate" => all.must_revalidate = true,
                b"only-if-cached" => all.only_if_cached = true,
                _ => {}
            }
        }
        for (name, value) in members(headers, &CACHE_CONTROL).map(split) {
            let (slot, without_value) = match &*name.to_ascii_lowercase() {
                b"max-age" => (&mut all.max_age, 0),
                b"s-maxage" => (&mut all.shared_max_age, 0),
                b"max-stale" => (&mut all.max_stale, MAX_SECONDS),
                b"min-fresh" => (&mut all.min_fresh, 0),
                b"stale-while-revalidate" => (&mut all.stale_while_revalidate, 0),
                b"stale-if-error" => (&mut all.stale_if_error, 0),
                _ => continue,
            };
            let number = |text| seconds(unquoted(text)).unwrap_or_default();
            slot.get_or_insert(value.map_or(Duration::from_secs(without_value), number));
        }
        all
    }
}

pub(super) fn seconds(digits: &[u8]) -> Option<Duration> {
    let digits = str::from_utf8(digits).ok()?;
    let is_number = !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit());
    is_number.then(|| Duration::from_secs(digits.parse().unwrap_or(MAX_SECONDS).min(MAX_SECONDS)))
}

fn split(directive: &[u8]) -> (&[u8], Option<&[u8]>) {
    let mut parts = directive.splitn(2, |byte| *byte == b'=');
    (parts.next().unwrap_or_default(), parts.next())
}

fn unquoted(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\"")).unwrap_or(text)
}
