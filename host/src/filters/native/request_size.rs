//! `request-size`: refuses a body past a size, whether or not its length is declared.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http_body::{Body as _, Frame, SizeHint};
use serde::Deserialize;

use super::Native;
use crate::config::{ConfigError, Settings, Size};
use crate::exchange::{Body, Exchange, Failure, Kind, Request, Verdict};

#[derive(Deserialize)]
struct RequestSize {
    max: Size,
}

/// Breaks in place of the frame that passes the limit, so that no reader sees a clean end.
struct Counted {
    body: Body,
    max: Size,
    seen: u64,
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Native>, ConfigError> {
    Ok(Arc::new(settings.read::<RequestSize>()?))
}

impl Native for RequestSize {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        let Request { head, body } = &mut exchange.request;
        let declared =
            head.headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        if body.size_hint().lower().max(declared.unwrap_or(0)) > self.max.0 {
            return Err(too_large(self.max));
        }
        if body.length().is_none() && body.as_whole().is_none() {
            *body = Body::stream(Counted { body: std::mem::take(body), max: self.max, seen: 0 });
        }
        Ok(Verdict::Proceed)
    }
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
