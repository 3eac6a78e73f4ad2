//! `compress`: compresses responses for the clients that take that.
//!
//! Wherever its entry is listed, it acts after every response hook. So no filter is handed a body
//! that it would have to decompress again.

mod encoder;

use std::sync::Arc;

use gatewright_rules::framing;
use http::header::{
    ACCEPT_RANGES, AUTHORIZATION, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE,
    CONTENT_TYPE, COOKIE, ETAG, IF_NONE_MATCH,
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;

use super::settings::List;
use crate::chain::{Call, Context, Filter, Hook, Interests};
use crate::config::schema::schema_from;
use crate::config::{ConfigError, Count, Settings, Size};
use crate::exchange::headers::{has_token, is_grpc};
use crate::exchange::negotiation::{self, Encoding};
use crate::exchange::{Exchange, ExchangeCell, Response, Verdict, memory};

const USUAL_ENCODINGS: [Encoding; 3] = [Encoding::Zstd, Encoding::Br, Encoding::Gzip];
const USUAL_TYPES: [&str; 12] = [
    "text/*",
    "*+json",
    "*+xml",
    "application/javascript",
    "application/json",
    "application/wasm",
    "application/x-javascript",
    "application/x-ndjson",
    "application/xml",
    "application/yaml",
    "font/otf",
    "font/ttf",
];
/// Such a stream stays open for hours, and would hold an encoder's memory for as long.
const EVENTS: &str = "text/event-stream";

/// Compresses responses with zstd, Brotli or gzip.
#[derive(Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Compression {
    /// The first that a client likes best is used. Default: zstd, br and gzip.
    encodings: List<Encoding>,
    /// Media types such as application/json, text/* or *+xml. Default: text, JSON, XML, scripts,
    /// Wasm and uncompressed fonts.
    types: List<TypePattern>,
    /// A body that is known to be shorter is sent as it is. Default: 1KiB.
    min_size: Size,
    /// From 1 to 9. Default: 5.
    #[serde(with = "Count::<1, 9>")]
    gzip_level: usize,
    /// From 1 to 6. Default: 4.
    #[serde(with = "Count::<1, 6>")]
    br_level: usize,
    /// From 1 to 9. Default: 3.
    #[serde(with = "Count::<1, 9>")]
    zstd_level: usize,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct TypePattern(String);
schema_from!(TypePattern, String::json_schema);

/// The filter only chooses its settings, so that a route's entry overrides a default.
pub(crate) struct CompressFilter(Arc<Compression>);

impl Default for Compression {
    fn default() -> Self {
        let (encodings, types) = Default::default();
        Self {
            encodings,
            types,
            min_size: Size(1 << 10),
            gzip_level: 5,
            br_level: 4,
            zstd_level: 3,
        }
    }
}

impl TryFrom<String> for TypePattern {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let rest = text.strip_suffix("/*").or(text.strip_prefix("*+"));
        if rest.unwrap_or(&text).contains(['*', ' ', ';', ','])
            || rest.is_none() && !text.contains('/')
        {
            return Err(
                "expected a media type such as \"application/json\", \"text/*\" or \"*+xml\"",
            );
        }
        Ok(Self(text.to_ascii_lowercase()))
    }
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    Ok(Arc::new(CompressFilter(Arc::new(settings.read()?))))
}

impl Filter for CompressFilter {
    fn call<'a>(&'a self, _: Hook, _: &'a mut ExchangeCell, mut context: Context<'a>) -> Call<'a> {
        context.set_shared(self.0.clone());
        Call::Done(Ok(Verdict::Proceed))
    }

    fn interests(&self) -> Interests {
        Interests::NONE
    }
}

impl Compression {
    pub(crate) fn apply(&self, exchange: &mut Exchange) {
        let account = exchange.account().clone();
        let Exchange { unfiltered_headers: Some(request), response: Some(response), facts, .. } =
            exchange
        else {
            return;
        };
        if response.status == StatusCode::NOT_MODIFIED {
            return repeat_validator(request, &mut response.headers);
        }
        let is_head = facts.method == Method::HEAD;
        if !self.covers(response, is_head) {
            return;
        }
        let Response { headers, body, .. } = response;
        negotiation::add_vary(headers, "Accept-Encoding");
        let offered = if self.encodings.is_empty() { &USUAL_ENCODINGS } else { &*self.encodings };
        let Some(&encoding) = Encoding::accepted(request, offered).first() else { return };
        if has_token(request, &CACHE_CONTROL, "no-transform")
            || may_be_probe(request)
            || memory::is_short()
        {
            return;
        }
        framing::describe_new_body(headers, None);
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static(encoding.name()));
        headers.remove(ACCEPT_RANGES);
        headers.remove("repr-digest");
        weaken_tag(headers);
        let plain = std::mem::take(body);
        if !is_head {
            let level = match encoding {
                Encoding::Zstd => self.zstd_level,
                Encoding::Br => self.br_level,
                Encoding::Gzip => self.gzip_level,
            };
            *body = encoder::encode(plain, encoding, level as u8, &account);
        }
    }

    fn covers(&self, Response { status, headers, body, .. }: &Response, is_head: bool) -> bool {
        let stated = || headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        let length = body.length().filter(|length| !is_head || *length > 0).or_else(stated);
        let media_type =
            headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()?.split(';').next());
        !framing::is_bodiless(*status)
            && *status != StatusCode::PARTIAL_CONTENT
            && length.is_none_or(|length| length >= self.min_size.0.max(1))
            && ![CONTENT_ENCODING, CONTENT_RANGE].iter().any(|name| headers.contains_key(name))
            && !has_token(headers, &CACHE_CONTROL, "no-transform")
            && !is_grpc(headers)
            && media_type.is_some_and(|it| self.covers_type(&it.trim().to_ascii_lowercase()))
    }

    fn covers_type(&self, media_type: &str) -> bool {
        let fits = |pattern: &str| match (pattern.strip_suffix('*'), pattern.strip_prefix('*')) {
            (Some(start), _) => media_type.starts_with(start) && media_type != EVENTS,
            (_, Some(end)) => media_type.ends_with(end),
            _ => media_type == pattern,
        };
        match &*self.types {
            [] => USUAL_TYPES.into_iter().any(fits),
            listed => listed.iter().any(|pattern| fits(&pattern.0)),
        }
    }
}

/// Whether another site has had a browser send this with its user's credentials. The compressed
/// size could then tell that site a secret in the response (BREACH).
fn may_be_probe(request: &HeaderMap) -> bool {
    request.get("sec-fetch-site").is_some_and(|site| site == "cross-site")
        && [COOKIE, AUTHORIZATION].iter().any(|name| request.contains_key(name))
}

/// A strong tag promises the same bytes, which no longer holds.
fn weaken_tag(headers: &mut HeaderMap) {
    if let Some(weak) = weak_tag(headers) {
        headers.insert(ETAG, weak);
    }
}

fn weak_tag(headers: &HeaderMap) -> Option<HeaderValue> {
    let strong =
        headers.get(ETAG).map(HeaderValue::as_bytes).filter(|it| !it.starts_with(b"W/"))?;
    [b"W/", strong].concat().try_into().ok()
}

/// A 304 has to repeat the tag and the `Vary` of the response that the client holds.
fn repeat_validator(request: &HeaderMap, response: &mut HeaderMap) {
    negotiation::add_vary(response, "Accept-Encoding");
    if weak_tag(response)
        .is_some_and(|weak| negotiation::members(request, &IF_NONE_MATCH).any(|it| weak == it))
    {
        weaken_tag(response);
    }
}
