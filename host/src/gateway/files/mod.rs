//! `files`: answers a request from a folder.

mod disk;
mod lookup;
mod streaming;

use std::sync::Arc;

use http::header::{
    ACCEPT_RANGES, ALLOW, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, ETAG, LAST_MODIFIED,
    LOCATION, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use mime_guess::mime;
use percent_encoding::percent_decode_str;

use self::lookup::{Content, Found, OpenFile, Query};
use crate::config;
use crate::exchange::conditional::{self, Selection};
use crate::exchange::negotiation::{self, Encoding};
use crate::exchange::{Body, Exchange, Failure, Kind, Response};
use crate::matching::path;

/// The smallest first, as they usually come out when they are compressed ahead of time.
const PRECOMPRESSED: [Encoding; 3] = [Encoding::Br, Encoding::Zstd, Encoding::Gzip];

pub(super) struct Files(Arc<config::Files>);

impl Files {
    pub(super) fn new(settings: &config::Files) -> Self {
        Self(Arc::new(settings.clone()))
    }

    pub(super) fn shown_root(&self) -> String {
        self.0.root.to_string()
    }

    pub(super) async fn serve(&self, exchange: &mut Exchange) -> Result<Response, Failure> {
        let head = &exchange.request.head;
        if !matches!(head.method, Method::GET | Method::HEAD) {
            let mut response =
                refuse(exchange, StatusCode::METHOD_NOT_ALLOWED, "files are only read");
            response.headers.insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return Ok(response);
        }
        let Some(name) = name_in_root(head.target.path()) else {
            return Ok(refuse(
                exchange,
                StatusCode::NOT_FOUND,
                "no dot file or such name is served",
            ));
        };
        // A missing script must get 404 and not the app's page, but a page's path may have a dot.
        let depends_on_accept =
            self.0.fallback.is_some() && mime_guess::from_path(&name).first().is_some();
        let query = Query {
            name,
            encodings: Encoding::accepted(&head.headers, &PRECOMPRESSED),
            may_fall_back: !depends_on_accept || negotiation::prefers_html(&head.headers),
        };
        let settings = self.0.clone();
        let found = disk::run(exchange.owner(), move || lookup::find(&settings, &query)).await?;
        let found = found.map_err(|cause| {
            Failure::new(Kind::Unavailable, format!("cannot read in {}: {cause}", self.0.root))
        })?;
        let is_missing = !matches!(found, Found::File(_) | Found::Index(_));
        let mut response = match found {
            Found::Index(_) if !exchange.facts.target.path().ends_with('/') => {
                with_slash(exchange)?
            }
            Found::File(file) | Found::Index(file) | Found::Fallback(file) => {
                self.send(file, exchange).await?
            }
            Found::Nothing => refuse(exchange, StatusCode::NOT_FOUND, "there is no such file"),
        };
        if is_missing && depends_on_accept {
            negotiation::add_vary(&mut response.headers, "Accept");
        }
        Ok(response)
    }

    async fn send(&self, file: OpenFile, exchange: &Exchange) -> Result<Response, Failure> {
        let (head, mut headers) = (&exchange.request.head, self.headers(&file, exchange));
        let selection = Selection::of((&head.method, &head.headers), &headers, Some(file.length));
        let (status, range) = selection.apply(&mut headers, file.length);
        let body = match file.content {
            _ if range.is_empty() || head.method == Method::HEAD => Body::default(),
            Content::Whole(bytes) => {
                Body::whole(exchange.charged(bytes).slice(range.start as usize..range.end as usize))
            }
            Content::OnDisk(file) => streaming::start(file, range, exchange).await?,
        };
        Ok(Response { body, ..Response::local(status, headers, "") })
    }

    fn headers(&self, file: &OpenFile, exchange: &Exchange) -> HeaderMap {
        let media_type = mime_guess::from_path(&file.name).first_or_octet_stream();
        let max_age = self.0.max_age.filter(|_| media_type != mime::TEXT_HTML);
        let freshness =
            max_age.map_or("no-cache".into(), |it| format!("max-age={}", it.0.as_secs()));
        let scope = if exchange.caller().is_identified() { "private, " } else { "" };
        let charset = if media_type.type_() == mime::TEXT { "; charset=utf-8" } else { "" };
        let lines = [
            (CONTENT_TYPE, format!("{media_type}{charset}").try_into().ok()),
            (X_CONTENT_TYPE_OPTIONS, Some(HeaderValue::from_static("nosniff"))),
            (CONTENT_ENCODING, file.encoding.map(|it| HeaderValue::from_static(it.name()))),
            (CACHE_CONTROL, format!("{scope}{freshness}").try_into().ok()),
            (ETAG, format!("\"{}\"", file.tag).try_into().ok()),
            (LAST_MODIFIED, conditional::date_value(file.modified)),
            (ACCEPT_RANGES, Some(HeaderValue::from_static("bytes"))),
        ];
        let mut headers =
            lines.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        negotiation::add_vary(&mut headers, "Accept-Encoding");
        headers
    }
}

/// The relative path that a request's path names. It is read as routes read it, so that no spelling
/// reaches a file past the route that guards it. None for a name that is never served.
pub(crate) fn name_in_root(resolved: &str) -> Option<String> {
    let decode = |segment| {
        let name = percent_decode_str(segment).decode_utf8().ok()?;
        (!name.starts_with('.') && !name.contains(['/', '\\', '\0'])).then_some(name)
    };
    let normalized = path::normalize(resolved);
    Some(normalized.split('/').skip(1).map(decode).collect::<Option<Vec<_>>>()?.join("/"))
}

fn refuse(exchange: &mut Exchange, status: StatusCode, reason: &'static str) -> Response {
    exchange.facts.reason = Some(reason.into());
    Response::problem(status, &exchange.facts)
}

/// Redirects to a folder's URL with a slash, against which its page's relative links resolve. The
/// location is relative, so no path can make it lead to another site.
fn with_slash(exchange: &Exchange) -> Result<Response, Failure> {
    let target = &exchange.facts.target;
    let last = target.path().rsplit('/').next().unwrap_or_default();
    let query = target.query().map(|query| format!("?{query}")).unwrap_or_default();
    let location = format!("./{last}/{query}").try_into();
    let location = location.map_err(|cause| Failure::caused_by(Kind::BadRequest, &cause))?;
    Ok(Response::local(
        StatusCode::MOVED_PERMANENTLY,
        HeaderMap::from_iter([(LOCATION, location)]),
        "",
    ))
}
