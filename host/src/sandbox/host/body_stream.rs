//! `body-stream`: lets `on-body` read a body from its sender and write it to its receiver.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use gatewright_rules::framing::grpc_status;
use gatewright_rules::limits::MAX_CHUNK_BYTES;
use gatewright_rules::message;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;
use wasmtime::component::Resource;

use super::{Host, invalid, too_large};
use crate::chain::BodyNotes;
use crate::exchange::memory::Account;
use crate::exchange::{Body, Failure, Side};
use crate::sandbox::bindings::{Error, Field, http as wit};
use crate::sandbox::meter::StreamProgress;

type Handle = Resource<wit::BodyStream>;

/// What the receiver gets. Only `End` is a clean end: a closed channel is a failure.
pub(in crate::sandbox) enum StreamItem {
    Data(Bytes),
    End(Option<HeaderMap>),
    Failed(Failure),
}

pub(in crate::sandbox) struct BodyStream {
    side: Side,
    input: Body,
    unread: Bytes,
    /// Set once `read` has reported the end.
    input_ended: bool,
    /// Why the input broke off.
    input_failure: Option<Failure>,
    output: mpsc::Sender<StreamItem>,
    /// Sent in place of the input's.
    own_trailers: Option<HeaderMap>,
    /// How long it may go on after the receiver has left.
    pub(in crate::sandbox) drain: Option<Duration>,
    /// When that time is over.
    drain_ends: Option<Instant>,
    pub(in crate::sandbox) progress: Arc<StreamProgress>,
    notes: Arc<Mutex<BodyNotes>>,
    account: Account,
}

impl BodyStream {
    pub(in crate::sandbox) fn new(
        side: Side,
        input: Body,
        output: mpsc::Sender<StreamItem>,
        notes: Arc<Mutex<BodyNotes>>,
        account: Account,
    ) -> Box<Self> {
        let (unread, progress) = (Bytes::new(), Arc::default());
        Box::new(Self {
            side,
            input,
            unread,
            input_ended: false,
            input_failure: None,
            output,
            own_trailers: None,
            drain: None,
            drain_ends: None,
            progress,
            notes,
            account,
        })
    }

    /// The receiver's last item, given what `on-body` returned. `Err` is the filter's own failure.
    pub(in crate::sandbox) fn finish(
        self,
        returned: Result<(), Error>,
    ) -> Result<StreamItem, Error> {
        match (self.input_failure, returned) {
            // Even if the filter ignored it: a truncated body must not look complete.
            (Some(failure), _) => Ok(StreamItem::Failed(failure)),
            (None, Err(error)) if self.drain.is_some() || !self.output.is_closed() => Err(error),
            (None, Err(_)) => Ok(StreamItem::End(None)),
            (None, Ok(())) => {
                let senders = || self.input.trailers().filter(|_| self.input_ended).cloned();
                Ok(StreamItem::End(self.own_trailers.or_else(senders).filter(|it| !it.is_empty())))
            }
        }
    }

    /// Called once the receiver has left. Gives the time until which the filter may go on.
    fn keep_draining(&mut self) -> Result<Instant, Error> {
        let (drain, now) = (self.drain.ok_or_else(receiver_gone)?, Instant::now());
        let end = *self.drain_ends.get_or_insert(now + drain);
        let over =
            || format!("the body has not ended {drain:?} after its client left (limits.drain)");
        if now < end { Ok(end) } else { Err(Error::TimedOut(over())) }
    }

    async fn next_data(&mut self) -> Result<Result<Option<Bytes>, Failure>, Error> {
        loop {
            let drain_ends = self.output.is_closed().then(|| self.keep_draining()).transpose()?;
            let interrupted = async {
                match drain_ends {
                    Some(end) => tokio::time::sleep_until(end).await,
                    None => self.output.closed().await,
                }
            };
            let next = async {
                tokio::select! {
                    biased;
                    () = interrupted => None,
                    data = poll_fn(|cx| self.input.poll_data(cx)) => Some(data),
                }
            };
            if let Some(data) = wait_for_peer(&self.progress, next).await {
                return Ok(data);
            }
        }
    }
}

fn receiver_gone() -> Error {
    Error::Unavailable("the receiver of the body is gone".into())
}

async fn wait_for_peer<T>(progress: &StreamProgress, transfer: impl Future<Output = T>) -> T {
    progress.waiting.store(true, Relaxed);
    let result = transfer.await;
    progress.waiting.store(false, Relaxed);
    result
}

impl Host {
    fn stream(&mut self) -> Result<&mut BodyStream, Error> {
        self.stream.as_deref_mut().ok_or_else(|| invalid("no body is streaming"))
    }

    /// Resets the per-call limits, so that each chunk gets the budget of a whole call.
    fn next_chunk(&mut self) {
        self.log_output();
        self.telemetry = Default::default();
        if let Some(stream) = &self.stream {
            stream.progress.chunks.fetch_add(1, Relaxed);
        }
    }
}

impl wit::HostBodyStream for Host {
    async fn read(&mut self, _: Handle) -> Result<Option<Vec<u8>>, Error> {
        let stream = self.stream()?;
        while stream.unread.is_empty() {
            if stream.input_ended {
                return Ok(None);
            }
            match stream.next_data().await? {
                Ok(Some(data)) => stream.unread = data,
                Ok(None) => {
                    stream.input_ended = true;
                    stream.notes.lock().grpc_status = stream.input.trailers().and_then(grpc_status);
                    return Ok(None);
                }
                Err(failure) => return Err(Error::from(&*stream.input_failure.insert(failure))),
            }
        }
        let chunk = stream.unread.split_to(stream.unread.len().min(MAX_CHUNK_BYTES));
        let side = stream.side;
        self.scope.call_mut()?.recorder.capture(|draft| draft.note_chunk(side, &chunk));
        self.next_chunk();
        Ok(Some(chunk.into()))
    }

    async fn write(&mut self, _: Handle, chunk: Vec<u8>) -> Result<(), Error> {
        let stream = self.stream()?;
        if chunk.is_empty() {
            return Ok(());
        }
        let data = StreamItem::Data(stream.account.hold(chunk));
        let sent = wait_for_peer(&stream.progress, stream.output.send(data)).await;
        if sent.is_err() {
            stream.keep_draining()?;
        }
        stream.progress.chunks.fetch_add(1, Relaxed);
        Ok(())
    }

    fn set_attribute(&mut self, _: Handle, name: String, value: String) -> Result<(), Error> {
        self.profile.check_attribute(&name)?;
        self.stream()?.notes.lock().attributes.set(name.into(), value).map_err(too_large)
    }

    fn trailers(&mut self, _: Handle) -> Result<Vec<Field>, Error> {
        let stream = self.stream()?;
        if !stream.input_ended {
            return Err(invalid("the trailers come after the body; read it to its end first"));
        }
        Ok(stream.input.trailers().map(message::fields).unwrap_or_default())
    }

    fn set_trailers(&mut self, _: Handle, trailers: Vec<Field>) -> Result<(), Error> {
        self.stream()?.own_trailers = Some(self.trailer_map(&trailers)?);
        Ok(())
    }

    fn drop(&mut self, _: Handle) -> wasmtime::Result<()> {
        Ok(())
    }
}
