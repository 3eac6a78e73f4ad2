//! Runs `on-body` in a task of its own, between a body and its receiver.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Frame;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use wasmtime::component::Resource;

use super::PluginEntry;
use super::bindings::http as wit;
use super::fault::{Busy, Fault};
use super::host::{BodyStream, HookCall, Phase, Scope, StreamItem};
use super::serving::Serving;
use crate::chain::{self, BodyNotes, Placement};
use crate::exchange::coding::Codings;
use crate::exchange::{Body, Exchange, ExchangeCell, Failure, Kind, Side};
use crate::runtime::fair_share::{Owner, Permit};

/// A hook's request to run `on-body`.
#[derive(Clone, PartialEq)]
pub(super) struct StreamRequest {
    pub(super) state: Vec<u8>,
    /// Whether it may read on after the receiver has left.
    pub(super) reads_to_end: bool,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct StreamRequests {
    /// Indexed by `Side`.
    pub(super) sides: [Option<StreamRequest>; 2],
    pub(super) reply: Option<StreamRequest>,
}

/// Passes this side's body through `filter`. `on_failure` is called if `on-body` fails.
pub(super) async fn start(
    filter: &Arc<PluginEntry>,
    (side, StreamRequest { state, reads_to_end }): (Side, StreamRequest),
    exchange: &mut Exchange,
    context: &mut chain::Context<'_>,
    on_failure: impl FnOnce() + Send + 'static,
) -> Result<(), Failure> {
    let at = context.placement;
    let notes = Arc::<Mutex<BodyNotes>>::default();
    filter.plugin.profile.stats.local().calls.add(1);
    filter.plugin.profile.version.hook_calls.local().add(1);
    // Take the place before the body starts, while a refusal can still be sent as a 503.
    let owner = exchange.owner();
    let place = filter.plugin.pools.local().streams.acquire(owner).await.ok_or_else(|| {
        filter.report((Phase::Body, at), &Busy::Streams.into(), &exchange.facts, &mut None)
    })?;
    let account = exchange.account().clone();
    let Some((headers, body)) = exchange.message_mut(side) else { return Ok(()) };
    let input = Codings::of(headers, side)?.decode(std::mem::take(body), &account);
    let (output, items) = mpsc::channel(1);
    let mut stream = BodyStream::new(side, input, output.clone(), notes.clone(), account);
    if reads_to_end {
        stream.drain = Some(filter.plugin.profile.limits.drain);
        context.outlive_client();
    }
    let (filter, at) = (filter.clone(), at.clone());
    let mut own = ExchangeCell::new(exchange.facts.clone());
    own.caller_credential = exchange.caller_credential.clone();
    let (first_read, is_read) = oneshot::channel();
    let task = tokio::spawn(async move {
        // The body of a refused request is never read from the client.
        let is_wanted = unless_revoked(&place, is_read).await;
        if matches!(is_wanted, Some(Err(_))) && !reads_to_end {
            return;
        }
        let mut span = filter.span(Phase::Body, &at, &mut own.facts);
        let ran = run((&filter, &at), (&place, owner), (side, &state), stream, &mut own).await;
        let end = ran.unwrap_or_else(|fault| {
            on_failure();
            StreamItem::Failed(filter.report((Phase::Body, &at), &fault, &own.facts, &mut span))
        });
        drop((place, span));
        let _ = output.send(end).await;
    });
    exchange.replace_body(side, Body::stream(Output { items, first_read: Some(first_read) }));
    context.finish_before_completion(async move {
        let _ = task.await;
        std::mem::take(&mut *notes.lock())
    });
    Ok(())
}

/// Runs `on-body` and returns the last item for the receiver. `Err` means that the filter failed.
async fn run(
    (filter, at): (&PluginEntry, &Placement),
    (place, owner): (&Permit, Owner),
    (side, state): (Side, &[u8]),
    stream: Box<BodyStream>,
    exchange: &mut ExchangeCell,
) -> Result<StreamItem, Fault> {
    let (wit_side, too_large) = match side {
        Side::Request => (wit::Side::Request, Kind::BodyTooLarge),
        Side::Response => (wit::Side::Response, Kind::BadResponse),
    };
    let (plugin, progress) = (&filter.plugin, stream.progress.clone());
    let available = unless_revoked(
        place,
        plugin.pools.local().take_or_wait(filter.number, owner, filter.patience),
    );
    let available = available.await.ok_or(Busy::Streams)??;
    let (mut instance, configured) = filter.configured_in(available, Some(owner)).await?;
    let memory = instance.memory.clone();
    let (hooks, store) = instance.hooks();
    store.data_mut().stream = Some(stream);
    store.data_mut().begin(Scope::Hook(HookCall {
        phase: Phase::Body,
        recorder: filter.recorder_for(&exchange.facts),
        exchange: exchange.lend(),
    }));
    let body = Resource::new_borrow(0);
    let call = hooks.call_on_body(&mut *store, configured.handle, wit_side, body, state);
    let holding = async {
        let mut call = pin!(memory.watch(call));
        let charged = poll_fn(|cx| {
            let polled = call.as_mut().poll(cx);
            memory.charge_to(owner);
            polled
        });
        unless_revoked(place, charged).await.ok_or(Busy::Streams)?
    };
    let returned = plugin
        .meter(Some(&at.stats), Some(&plugin.profile.version), Some(&progress))
        .run(pin!(holding))
        .await;
    let host = store.data_mut();
    let returned = returned.map_err(|fault| host.explain(fault));
    if let Some(call) = host.end() {
        exchange.give_back(call.exchange);
    }
    let (returned, stream) = (returned?, host.stream.take());
    // The body is finished, so a failure to pool the instance must not abort it.
    if let Ok(serving) = Serving::start(instance, plugin.meter(None, None, None)).await {
        plugin.pools.local().put_back(serving);
    }
    let Some(stream) = stream else { return Ok(StreamItem::End(None)) };
    stream.finish(returned).map_err(|error| Fault::returned(&error, too_large))
}

/// None if a lighter client has taken the stream's place.
async fn unless_revoked<T>(place: &Permit, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        () = place.revoked() => None,
        done = work => Some(done),
    }
}

struct Output {
    items: mpsc::Receiver<StreamItem>,
    /// Starts `on-body`.
    first_read: Option<oneshot::Sender<()>>,
}

impl http_body::Body for Output {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if let Some(first_read) = self.first_read.take() {
            let _ = first_read.send(());
        }
        Poll::Ready(match ready!(self.items.poll_recv(cx)) {
            Some(StreamItem::Data(data)) => Some(Ok(Frame::data(data))),
            Some(StreamItem::End(trailers)) => {
                trailers.map(|trailers| Ok(Frame::trailers(trailers)))
            }
            Some(StreamItem::Failed(failure)) => Some(Err(failure)),
            None => Some(Err(Failure::new(Kind::FilterFailed, "`on-body` was cut off"))),
        })
    }
}
