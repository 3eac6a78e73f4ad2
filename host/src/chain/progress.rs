//! What the chain and its filters remember of one request.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;

use super::Placement;
use crate::exchange::Attributes;

type BodyTask = Pin<Box<dyn Future<Output = BodyNotes> + Send + Sync>>;

/// What work on a body leaves for the completion hooks.
#[derive(Default)]
pub(crate) struct BodyNotes {
    pub(crate) attributes: Attributes,
    /// From trailers that the client may not get.
    pub(crate) grpc_status: Option<u8>,
}

/// How far one request has come through a chain.
#[derive(Default)]
pub(crate) struct Progress {
    /// The steps that have let the request proceed.
    pub(super) passed: StepSet,
    pub(super) owed_response: StepSet,
    pub(super) owed_completion: StepSet,
    /// The filters' own state, with the step that owns each value. None stands for the whole chain.
    states: Vec<(Option<usize>, Box<dyn Any + Send + Sync>)>,
    pub(super) body_tasks: Vec<BodyTask>,
    /// See [`Context::set_flag`].
    pub(super) flags: StepSet,
    /// Whether a filter reads the response on after its client has left.
    pub(crate) outlives_client: bool,
}

/// Some of a chain's steps, of which there are at most 64.
#[derive(Clone, Copy, Default)]
pub(super) struct StepSet(u64);

/// What a hook is given beside the exchange: its entry, and its state for this request.
pub(crate) struct Context<'a> {
    pub(crate) placement: &'a Arc<Placement>,
    pub(super) index: usize,
    pub(super) progress: &'a mut Progress,
}

impl StepSet {
    pub(super) fn add(&mut self, index: usize) {
        self.0 |= 1 << index;
    }

    pub(super) fn has(self, index: usize) -> bool {
        self.0 & 1 << index != 0
    }

    pub(super) fn within(self, other: Self) -> Option<Self> {
        Some(Self(self.0 & other.0)).filter(|both| both.0 != 0)
    }
}

impl Progress {
    pub(crate) fn is_owed_response(&self) -> bool {
        self.owed_response.0 != 0
    }

    pub(crate) fn is_owed_completion(&self) -> bool {
        self.owed_completion.0 != 0
    }

    /// What a filter has left with [`Context::set_shared`].
    pub(crate) fn take_shared<T: Any>(&mut self) -> Option<T> {
        self.take(None)
    }

    fn set<T: Any + Send + Sync>(&mut self, owner: Option<usize>, value: T) {
        self.take::<T>(owner);
        self.states.push((owner, Box::new(value)));
    }

    fn take<T: Any>(&mut self, owner: Option<usize>) -> Option<T> {
        let place = self.states.iter().position(|(it, value)| *it == owner && value.is::<T>())?;
        self.states.swap_remove(place).1.downcast().ok().map(|value| *value)
    }
}

impl Context<'_> {
    /// Keeps a value for this entry's later hooks. An entry can keep one of each type, so a filter
    /// that wraps another does not disturb it.
    pub(crate) fn set_state<T: Any + Send + Sync>(&mut self, value: T) {
        self.progress.set(Some(self.index), value);
    }

    pub(crate) fn state<T: Any>(&self) -> Option<&T> {
        let mut own = self.progress.states.iter().filter(|(owner, _)| *owner == Some(self.index));
        own.find_map(|(_, value)| value.downcast_ref())
    }

    /// Sets this entry's one bit of state. Unlike a value, it is also there in `Hook::Attempt`.
    pub(crate) fn set_flag(&mut self) {
        self.progress.flags.add(self.index);
    }

    pub(crate) fn has_flag(&self) -> bool {
        self.progress.flags.has(self.index)
    }

    /// Keeps the upstream's call counted until the work on its body has ended.
    pub(crate) fn outlive_client(&mut self) {
        self.progress.outlives_client = true;
    }

    /// Takes back what an earlier filter has left with [`Self::set_shared`].
    pub(crate) fn take_shared<T: Any>(&mut self) -> Option<T> {
        self.progress.take(None)
    }

    /// Leaves a value for the gateway, in place of any of its type that an earlier filter left.
    pub(crate) fn set_shared<T: Any + Send + Sync>(&mut self, value: T) {
        self.progress.set(None, value);
    }

    /// Has `Hook::Response` run for this request, whatever the filter's interests.
    pub(crate) fn ask_for_response(&mut self) {
        self.progress.owed_response.add(self.index);
    }

    /// Has every filter's `Hook::Complete` wait for work on a body, and see the attributes that it gives.
    pub(crate) fn finish_before_completion(
        &mut self,
        task: impl Future<Output = BodyNotes> + Send + Sync + 'static,
    ) {
        self.progress.body_tasks.push(Box::pin(task));
    }
}
