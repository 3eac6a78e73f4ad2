//! `remove-json-fields`: takes fields out of a JSON response as it streams by.

mod sieve;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderValue;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, IF_RANGE, RANGE};
use http_body::{Body as _, Frame};
use serde::Deserialize;

use self::sieve::{Fields, Sieve};
use super::Native;
use super::settings::{List, nothing_to_do};
use crate::config::{ConfigError, Settings};
use crate::exchange::coding::Codings;
use crate::exchange::{Body, Exchange, Failure, Kind, Side, Source, Verdict};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Keys {
    fields: List<String>,
    nested: bool,
}

struct RemoveJsonFields(Arc<Fields>);

struct Sieved {
    body: Body,
    sieve: Sieve,
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Native>, ConfigError> {
    let Keys { fields, nested } = settings.read()?;
    if fields.is_empty() {
        return Err(nothing_to_do(settings, "remove-json-fields", "`fields`"));
    }
    Ok(Arc::new(RemoveJsonFields(Arc::new(Fields { names: fields.to_vec(), nested }))))
}

impl Native for RemoveJsonFields {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        // A range could begin behind a field's name.
        exchange.request.head.headers.remove(RANGE);
        exchange.request.head.headers.remove(IF_RANGE);
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &mut Exchange) -> Result<(), Failure> {
        let Some(response) = &mut exchange.response else { return Ok(()) };
        if !matches!(response.source, Source::Upstream)
            || !response.headers.get_all(CONTENT_TYPE).iter().any(is_json)
        {
            return Ok(());
        }
        if response.body.is_end_stream() {
            // For HEAD, the length that a GET would have is not known.
            response.headers.remove(CONTENT_LENGTH);
            return Ok(());
        }
        let codings = Codings::of(&response.headers, Side::Response)?;
        let body = codings.decode(std::mem::take(&mut response.body));
        let sieved = Sieved { body, sieve: Sieve::new(self.0.clone()) };
        exchange.replace_body(Side::Response, Body::stream(sieved));
        Ok(())
    }
}

fn is_json(content_type: &HeaderValue) -> bool {
    let essence = content_type.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default();
    let essence = essence.trim_ascii().to_ascii_lowercase();
    [&b"/json"[..], b"+json", b"/x-ndjson"].iter().any(|end| essence.ends_with(end))
}

impl http_body::Body for Sieved {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let refuse = |cause| {
            Failure::new(Kind::BadResponse, format!("the body {cause} (remove-json-fields)"))
        };
        let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(cx)) else {
            return Poll::Ready(self.sieve.end().err().map(|cause| Err(refuse(cause))));
        };
        match frame?.into_data().map(|data| self.sieve.pass(&data)) {
            Ok(Ok(kept)) if kept.is_empty() => {
                // Gives other requests a turn while a long field is dropped.
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Ok(kept) => Poll::Ready(Some(kept.map(|it| Frame::data(it.into())).map_err(refuse))),
            Err(trailers) => Poll::Ready(Some(self.sieve.end().map(|()| trailers).map_err(refuse))),
        }
    }
}
