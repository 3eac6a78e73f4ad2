//! `remove-json-fields`: takes fields out of a JSON response as it streams by.

mod events;
mod format;
mod opening;
mod remover;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, IF_RANGE, RANGE};
use http_body::{Body as _, Frame};
use schemars::JsonSchema;
use serde::Deserialize;

use self::events::Events;
use self::format::Format;
use self::opening::Opening;
use self::remover::Remover;
use super::settings::{List, nothing_to_do};
use crate::chain::Filter;
use crate::config::{ConfigError, Settings};
use crate::exchange::coding::Codings;
use crate::exchange::memory::Account;
use crate::exchange::{Body, Exchange, Failure, Kind, ResponseSource, Side, Verdict};

/// Takes fields out of the upstream's JSON answer.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct Keys {
    /// Their names. Required.
    fields: List<String>,
    /// Also out of the objects inside other objects. Default: false.
    nested: bool,
}

struct RemoveJsonFields(Arc<Keys>);

struct FilteredBody {
    body: Body,
    remover: Remover,
    finder: Finder,
    account: Account,
}

/// Picks the bytes that are JSON.
enum Finder {
    Whole(Opening),
    Events(Events),
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    let keys: Keys = settings.read()?;
    if keys.fields.is_empty() {
        return Err(nothing_to_do(settings, "remove-json-fields", "`fields`"));
    }
    Ok(Arc::new(RemoveJsonFields(Arc::new(keys))))
}

impl Filter for RemoveJsonFields {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        // A partial response could start after a field's name, and so leak its value. A compressed
        // text response could not be recognized as JSON.
        for name in [RANGE, IF_RANGE, ACCEPT_ENCODING] {
            if exchange.request.head.headers.remove(&name).is_some() {
                exchange.trail.note_header(Side::Request, &name);
            }
        }
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &mut Exchange) -> Result<(), Failure> {
        let account = exchange.account().clone();
        let Some(response) = &mut exchange.response else { return Ok(()) };
        let is_service_data = match response.source {
            ResponseSource::Upstream => true,
            // A plugin's own successful reply may hold data that it stored or fetched, so filter it
            // too.
            _ => response.status.is_success() && !exchange.facts.fell_back,
        };
        let format = Format::of(&response.headers);
        let passes = match format {
            Format::NoData => true,
            // No compression was asked for, so this is a file that is stored compressed.
            Format::Text => response.headers.contains_key(CONTENT_ENCODING),
            Format::OtherData => !response.status.is_success(),
            Format::Unnamed | Format::Events | Format::Json => false,
        };
        if !is_service_data || passes {
            return Ok(());
        }
        if response.body.is_end_stream() {
            // For HEAD, the length that a GET would have is not known.
            response.headers.remove(CONTENT_LENGTH);
            return Ok(());
        }
        if format == Format::OtherData {
            let cause = "the answer is data in another format than JSON, which `remove-json-fields` \
                         cannot read; if it holds none of the fields, exempt its path with `unless`";
            return Err(Failure::new(Kind::BadResponse, cause));
        }
        let codings = Codings::of(&response.headers, Side::Response)?;
        let body = codings.decode(std::mem::take(&mut response.body), &account);
        let finder = match format {
            Format::Events => Finder::Events(Events::default()),
            Format::Json => Finder::Whole(Opening::Json),
            _ => Finder::Whole(Opening::default()),
        };
        let filtered =
            FilteredBody { body, remover: Remover::new(self.0.clone()), finder, account };
        exchange.replace_body(Side::Response, Body::stream(filtered));
        Ok(())
    }
}

impl FilteredBody {
    /// Gives the bytes of the next chunk that are to be kept.
    fn pass(&mut self, piece: &[u8]) -> Result<Vec<u8>, &'static str> {
        let Self { finder, remover, .. } = self;
        let (mut bytes, mut kept) = (piece.iter().copied(), Vec::with_capacity(piece.len()));
        match finder {
            Finder::Events(events) => {
                bytes.try_for_each(|it| events.take(it, remover, &mut kept))?
            }
            Finder::Whole(Opening::Json) => bytes.try_for_each(|it| remover.take(it, &mut kept))?,
            Finder::Whole(Opening::Other) => kept.extend_from_slice(piece),
            Finder::Whole(opening) => {
                bytes.try_for_each(|it| opening.take(it, remover, &mut kept))?
            }
        }
        Ok(kept)
    }
}

impl http_body::Body for FilteredBody {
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
            return Poll::Ready(self.remover.end().err().map(|cause| Err(refuse(cause))));
        };
        match frame?.into_data().map(|data| self.pass(&data)) {
            Ok(Ok(kept)) if kept.is_empty() => {
                // Gives other requests a turn while a long field is dropped.
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Ok(kept) => {
                Poll::Ready(Some(kept.map(|it| Frame::data(self.account.hold(it))).map_err(refuse)))
            }
            Err(trailers) => {
                Poll::Ready(Some(self.remover.end().map(|()| trailers).map_err(refuse)))
            }
        }
    }
}
