//! A response's head, and what it says of its body and its connection (RFC 9112 §6.3, §9.3).

use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{Buf, Bytes};
use gatewright_rules::framing::is_bodiless;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use httparse::{ParserConfig, Status};

use super::body::Decoder;
use super::inbox;
use crate::exchange::{Failure, Kind, headers};

pub(super) const MAX_HEADERS: usize = 100;
/// Leaves room for headers that filters add. The server also reuses this map for its next request.
const LEAST_CAPACITY: usize = 24;

pub(super) struct Head {
    pub(super) status: StatusCode,
    /// Without hop-by-hop headers, except for the `Upgrade` of a 426.
    pub(super) headers: HeaderMap,
    pub(super) decoder: Decoder,
    pub(super) keeps_alive: bool,
    /// The `timeout` of its `Keep-Alive` header.
    pub(super) idle_timeout: Option<Duration>,
    pub(super) offers_websocket: bool,
}

/// What the hop-by-hop headers say.
#[derive(Default)]
struct Hop {
    close: bool,
    keep_alive: bool,
    idle_timeout: Option<Duration>,
    websocket: bool,
    /// Whether every coding is `chunked`, and how many there are.
    codings: Option<(bool, usize)>,
    /// The other headers that `Connection` names.
    named: Vec<HeaderName>,
}

pub(super) fn malformed(cause: impl std::fmt::Display) -> Failure {
    Failure::new(Kind::BadResponse, format!("the response is malformed: {cause}"))
}

/// A proxy removes white space before a header's colon (RFC 9112 §5.1), and may take several
/// spaces in the status line for one (§4).
pub(super) fn parser() -> ParserConfig {
    let mut parser = ParserConfig::default();
    parser.allow_spaces_after_header_name_in_responses(true);
    parser.allow_multiple_spaces_in_response_status_delimiters(true);
    parser
}

impl Head {
    /// Removes a response head from the start of `unread`. None if the head is still incomplete.
    pub(super) fn parse(unread: &mut Bytes, method: &Method) -> Result<Option<Self>, Failure> {
        if unread.is_empty() {
            return Ok(None);
        }
        let mut lines = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut []);
        let length =
            match parser().parse_response_with_uninit_headers(&mut parsed, unread, &mut lines) {
                Ok(Status::Complete(length)) if length <= inbox::MAX_BYTES => length,
                Ok(Status::Partial) if unread.len() <= inbox::MAX_BYTES => return Ok(None),
                Ok(_) => return Err(malformed("its head is longer than 256 KiB")),
                Err(httparse::Error::TooManyHeaders) => {
                    return Err(malformed("it has over 100 headers"));
                }
                Err(error) => return Err(malformed(error)),
            };
        let status = StatusCode::from_u16(parsed.code.unwrap_or(0)).map_err(malformed)?;
        let is_old = parsed.version == Some(0);
        let mut headers = HeaderMap::with_capacity(parsed.headers.len().max(LEAST_CAPACITY));
        let mut hop = Hop::default();
        // RFC 9110 §15.5.22: a 426 has to say which protocol the client needs.
        let is_for_client =
            |name: &HeaderName| status == StatusCode::UPGRADE_REQUIRED && name == UPGRADE;
        for line in &*parsed.headers {
            let name = HeaderName::from_bytes(line.name.as_bytes()).map_err(malformed)?;
            if headers::is_hop_by_hop(&name) && !is_for_client(&name) {
                hop.read(&name, line.value);
            } else {
                headers.append(name, value_in(unread, line.value)?);
            }
        }
        unread.advance(length);
        hop.named
            .iter()
            .filter(|name| !is_for_client(name))
            .for_each(|name| drop(headers.remove(name)));

        let has_no_body = method == Method::HEAD || is_bodiless(status);
        // With both `Transfer-Encoding` and `Content-Length`, the body's end is ambiguous, so the
        // connection is not reused.
        let is_in_doubt = hop.codings.is_some() && headers.remove(CONTENT_LENGTH).is_some();
        let decoder = match hop.codings {
            Some(_) if is_old => return Err(malformed("HTTP/1.0 has no Transfer-Encoding")),
            Some((false, _) | (_, 0 | 2..)) => {
                return Err(Failure::new(Kind::BadResponse, "unsupported Transfer-Encoding"));
            }
            _ if has_no_body => Decoder::Length(0),
            Some(_) => Decoder::ChunkSize,
            None => stated_length(&headers)?.map_or(Decoder::UntilClose, Decoder::Length),
        };
        let keeps_alive = (!is_old || hop.keep_alive)
            && !(hop.close || is_in_doubt || decoder == Decoder::UntilClose);
        let Hop { idle_timeout, websocket: offers_websocket, .. } = hop;
        Ok(Some(Self { status, headers, decoder, keeps_alive, idle_timeout, offers_websocket }))
    }

    /// Whether another head follows.
    pub(super) fn is_interim(&self) -> bool {
        self.status.is_informational() && self.status != StatusCode::SWITCHING_PROTOCOLS
    }
}

impl Hop {
    fn read(&mut self, name: &HeaderName, value: &[u8]) {
        let mut tokens = headers::tokens_in(value);
        if name == CONNECTION {
            for token in tokens {
                if token.eq_ignore_ascii_case(b"keep-alive") {
                    self.keep_alive = true;
                } else if token.eq_ignore_ascii_case(b"close") {
                    self.close = true;
                } else {
                    self.named.extend(headers::named_by_connection(token));
                }
            }
        } else if name == TRANSFER_ENCODING {
            let (only_chunked, count) = self.codings.get_or_insert((true, 0));
            for token in tokens {
                *only_chunked &= token.eq_ignore_ascii_case(b"chunked");
                *count += 1;
            }
        } else if name == UPGRADE {
            self.websocket |= tokens.any(|token| token.eq_ignore_ascii_case(b"websocket"));
        } else if name == "keep-alive" {
            self.idle_timeout = tokens.filter_map(stated_timeout).chain(self.idle_timeout).min();
        }
    }
}

/// Reads `timeout=5`, which is in seconds.
fn stated_timeout(parameter: &[u8]) -> Option<Duration> {
    let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
    let seconds = value.trim().trim_matches('"').parse().ok()?;
    name.trim().eq_ignore_ascii_case("timeout").then_some(Duration::from_secs(seconds))
}

/// `value` is a part of `bytes`.
pub(super) fn value_in(bytes: &Bytes, value: &[u8]) -> Result<HeaderValue, Failure> {
    HeaderValue::from_maybe_shared(bytes.slice_ref(value)).map_err(malformed)
}

/// Parses `Content-Length`. Repeated values are accepted if they are all equal.
fn stated_length(headers: &HeaderMap) -> Result<Option<u64>, Failure> {
    let lines = headers.get_all(CONTENT_LENGTH).into_iter();
    let mut stated = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    stated.try_fold(None, |earlier, text| match number(text.trim_ascii()) {
        Some(length) if earlier.is_none_or(|earlier| earlier == length) => Ok(Some(length)),
        _ => Err(malformed("its Content-Length is not one number")),
    })
}

/// Parses up to 18 digits, which cannot overflow. A sign is refused.
fn number(text: &[u8]) -> Option<u64> {
    let digit = |byte: &u8| char::from(*byte).to_digit(10).map(u64::from);
    let text = Some(text).filter(|text| (1..=18).contains(&text.len()))?;
    text.iter().try_fold(0, |sum, byte| Some(sum * 10 + digit(byte)?))
}
