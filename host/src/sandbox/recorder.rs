//! Records the results of a hook's host calls, and replays them to a shadow version.
//!
//! The shadow sees what the current version saw, without touching stores, limiters or upstreams.

use std::any::Any;
use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bindings::{Error, Reply, briefing, limiter};
use super::capture::{Draft, Script, Written};
use super::standing::unless_refused;
use crate::identity::Claims;

/// A recording that exceeds either limit is discarded.
const MAX_CALLS: usize = 64;
const MAX_BYTES: usize = 1 << 20;

/// The store, limiter, token and outbound calls of one `on-request`: each function with its
/// arguments, and its result.
#[derive(Clone, Default)]
pub(crate) struct Recording(Vec<(Arc<str>, Arc<dyn Any + Send + Sync>)>);

#[derive(Default)]
pub(super) enum Recorder {
    #[default]
    Off,
    Recording {
        recording: Recording,
        bytes: usize,
    },
    Replaying {
        recording: Recording,
        missed: bool,
    },
    /// For `plugin capture`.
    Capturing(Arc<Mutex<Draft>>),
    /// For `plugin test`, with the answers that a case gives.
    Scripted(Arc<Script>),
}

impl Recorder {
    pub(super) fn is_replaying(&self) -> bool {
        matches!(self, Self::Replaying { .. })
    }

    pub(super) fn capture(&self, note: impl FnOnce(&mut Draft)) {
        if let Self::Capturing(draft) = self {
            note(&mut draft.lock());
        }
    }

    /// Notes that a replay needs something that was not recorded.
    pub(super) fn miss(&mut self) {
        if let Self::Replaying { missed, .. } = self {
            *missed = true;
        }
    }

    /// Awaits `real`, and records its result if recording. A replay returns the recorded result
    /// instead.
    pub(super) async fn answer<
        T: Recordable,
        E: Written + From<Error> + Clone + Send + Sync + 'static,
    >(
        &mut self,
        call: impl FnOnce() -> String,
        real: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let real = pin!(real);
        let real = unless_refused(real);
        match self {
            Self::Off => real.await,
            Self::Capturing(draft) => {
                let index = draft.lock().note_call(&call());
                let answer = real.await;
                if let Some(index) = index {
                    draft
                        .lock()
                        .note_answer(index, answer.as_ref().map_or(0, T::bytes), || answer.write());
                }
                answer
            }
            Self::Scripted(script) => match Box::pin(script.answer(&call())).await {
                Some(answer) => answer,
                None => real.await,
            },
            Self::Recording { recording: Recording(calls), bytes } => {
                let (call, answer) = (call(), real.await);
                *bytes += call.len() + answer.as_ref().map_or(0, T::bytes);
                if calls.len() < MAX_CALLS && *bytes <= MAX_BYTES {
                    calls.push((call.into(), Arc::new(answer.clone())));
                } else {
                    *self = Self::Off;
                }
                answer
            }
            Self::Replaying { recording: Recording(calls), missed } => {
                let call = call();
                let index = calls.iter().position(|(recorded, _)| **recorded == call);
                let answer = index.and_then(|it| calls.remove(it).1.downcast_ref().cloned());
                *missed |= answer.is_none();
                let why = "the current version did not make this call, so a shadow cannot";
                answer.unwrap_or_else(|| Err(Error::Unavailable(why.into()).into()))
            }
        }
    }
}

/// What a host call may return. `bytes` is what it adds to a recording's size.
pub(super) trait Recordable: Written + Clone + Send + Sync + 'static {
    fn bytes(&self) -> usize {
        0
    }
}

impl Recordable for () {}
impl Recordable for bool {}
impl Recordable for i64 {}
impl Recordable for limiter::Outcome {}

impl Recordable for Arc<Claims> {
    fn bytes(&self) -> usize {
        self.json().len()
    }
}

impl Recordable for Option<briefing::ApiKey> {
    fn bytes(&self) -> usize {
        self.iter().flat_map(|key| key.services.iter().flatten()).map(String::len).sum()
    }
}

impl Recordable for Option<Vec<u8>> {
    fn bytes(&self) -> usize {
        self.as_ref().map_or(0, Vec::len)
    }
}

impl Recordable for Vec<String> {
    fn bytes(&self) -> usize {
        self.iter().map(String::len).sum()
    }
}

impl Recordable for Vec<Result<Reply, Error>> {
    fn bytes(&self) -> usize {
        self.iter().flatten().map(Reply::bytes).sum()
    }
}

impl Recordable for Reply {
    fn bytes(&self) -> usize {
        self.body.len()
            + self.headers.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
    }
}
