//! `body-stream`: lets `on-body` read a body from its sender and write it to its receiver.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use gatewright_rules::limits::MAX_CHUNK_BYTES;
use http::HeaderMap;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use wasmtime::component::Resource;

use super::{Host, invalid, too_large};
use crate::exchange::memory::Account;
use crate::exchange::{Attributes, Body, Failure};
use crate::sandbox::bindings::{Error, http as wit};
use crate::sandbox::meter::StreamProgress;

type Handle = Resource<wit::BodyStream>;

/// What the receiver gets. Only `End` is a clean end: a closed channel is a failure.
pub(in crate::sandbox) enum StreamItem {
    Data(Bytes),
    End(Option<HeaderMap>),
    Failed(Failure),
}

pub(in crate::sandbox) struct BodyStream {
    input: Body,
    unread: Bytes,
    /// Set once `read` has reported the end.
    input_ended: bool,
    /// Why the input broke off.
    input_failure: Option<Failure>,
    output: mpsc::Sender<StreamItem>,
    pub(in crate::sandbox) progress: Arc<StreamProgress>,
    notes: Arc<Mutex<Attributes>>,
    account: Account,
}

impl BodyStream {
    pub(in crate::sandbox) fn new(
        input: Body,
        output: mpsc::Sender<StreamItem>,
        notes: Arc<Mutex<Attributes>>,
        account: Account,
    ) -> Box<Self> {
        let (unread, progress) = (Bytes::new(), Arc::default());
        Box::new(Self {
            input,
            unread,
            input_ended: false,
            input_failure: None,
            output,
            progress,
            notes,
            account,
        })
    }

    /// The receiver's last item, given what `on-body` returned. `Err` is the filter's own failure.
    pub(in crate::sandbox) async fn finish(
        mut self,
        returned: Result<(), Error>,
    ) -> Result<StreamItem, Error> {
        match (self.input_failure, returned) {
            // Even if the filter ignored it: a truncated body must not look complete.
            (Some(failure), _) => Ok(StreamItem::Failed(failure)),
            (None, Err(error)) if !self.output.is_closed() => Err(error),
            (None, Ok(())) if self.input_ended => {
                let last = self.input.frame().await;
                Ok(StreamItem::End(last.and_then(|frame| frame.ok()?.into_trailers().ok())))
            }
            (None, _) => Ok(StreamItem::End(None)),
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
            let next = async {
                tokio::select! {
                    biased;
                    () = stream.output.closed() => None,
                    data = poll_fn(|cx| stream.input.poll_data(cx)) => Some(data),
                }
            };
            match wait_for_peer(&stream.progress, next).await.ok_or_else(receiver_gone)? {
                Ok(Some(data)) => stream.unread = data,
                Ok(None) => {
                    stream.input_ended = true;
                    return Ok(None);
                }
                Err(failure) => return Err(Error::from(&*stream.input_failure.insert(failure))),
            }
        }
        let chunk = stream.unread.split_to(stream.unread.len().min(MAX_CHUNK_BYTES));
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
        sent.map_err(|_| receiver_gone())?;
        stream.progress.chunks.fetch_add(1, Relaxed);
        Ok(())
    }

    fn set_attribute(&mut self, _: Handle, name: String, value: String) -> Result<(), Error> {
        self.profile.check_attribute(&name)?;
        self.stream()?.notes.lock().set(name.into(), value).map_err(too_large)
    }

    fn drop(&mut self, _: Handle) -> wasmtime::Result<()> {
        Ok(())
    }
}
