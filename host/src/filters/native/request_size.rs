//! `request-size`: refuses a header or a body past a size, whether or not its length is declared.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body::{Body as _, Frame, SizeHint};
use schemars::JsonSchema;
use serde::Deserialize;

use super::settings::nothing_to_do;
use crate::chain::Filter;
use crate::config::{ConfigError, Settings, Size};
use crate::exchange::{Body, Exchange, Failure, Kind, Request, Verdict};

/// Answers 413 to a request whose body is too large.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RequestSize {
    /// The largest body, such as 5MiB.
    max: Option<Size>,
    /// The largest header, with its name and all its lines. A larger one gets 431.
    max_header: Option<Size>,
}

/// A body that fails instead of yielding the frame that exceeds the limit, so it never ends
/// cleanly.
struct Counted {
    body: Body,
    max: Size,
    seen: u64,
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    match settings.read()? {
        RequestSize { max: None, max_header: None } => {
            Err(nothing_to_do(settings, "request-size", "`max` or `max-header`"))
        }
        filter => Ok(Arc::new(filter)),
    }
}

impl Filter for RequestSize {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        let Request { head, body } = &mut exchange.request;
        self.max_header.map_or(Ok(()), |max| check_headers(&head.headers, max))?;
        let Some(max) = self.max else { return Ok(Verdict::Proceed) };
        let declared =
            head.headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        if body.size_hint().lower().max(declared.unwrap_or(0)) > max.0 {
            return Err(too_large(max));
        }
        if body.length().is_none() && body.as_whole().is_none() {
            *body = Body::stream(Counted { body: std::mem::take(body), max, seen: 0 });
        }
        Ok(Verdict::Proceed)
    }
}

fn check_headers(headers: &HeaderMap, max: Size) -> Result<(), Failure> {
    for name in headers.keys() {
        let values: usize = headers.get_all(name).iter().map(|value| value.len()).sum();
        if (name.as_str().len() + values) as u64 > max.0 {
            let cause = format!("a header is larger than {max} (request-size)");
            return Err(Failure::new(Kind::TooManyHeaders, cause));
        }
    }
    Ok(())
}

fn too_large(max: Size) -> Failure {
    Failure::new(Kind::BodyTooLarge, format!("the body is larger than {max} (request-size)"))
}

impl http_body::Body for Counted {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let next = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(Ok(frame)) = &next {
            self.seen += frame.data_ref().map_or(0, Bytes::len) as u64;
        }
        Poll::Ready(if self.seen > self.max.0 { Some(Err(too_large(self.max))) } else { next })
    }

    fn is_end_stream(&self) -> bool {
        self.seen <= self.max.0 && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        // An exact size, once the rest is in memory, would let a reader skip the count.
        let mut hint = SizeHint::new();
        hint.set_lower(self.body.size_hint().lower());
        hint
    }
}
