//! One filter in one route's chain, with what its entry says beside the settings.

use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;

use super::conditions::Guards;
use super::{Filter, Interests, Placement};
use crate::config::{OnError, ResolvedFilter};
use crate::exchange::{Ending, Exchange, Failure, Kind, Verdict};

#[derive(Clone)]
pub(crate) struct Step {
    pub(super) filter: Arc<dyn Filter>,
    pub(super) placement: Arc<Placement>,
    pub(super) guards: Guards,
    pub(super) interests: Interests,
    pub(super) on_error: OnError,
    /// Whether it can refuse a request, or keep something from either side.
    pub(super) may_protect: bool,
    /// It sees the request, and cannot answer or fail it.
    pub(super) only_observes: bool,
    /// Whether a busy worker runs its requests through this step together. That pays for a plugin,
    /// unless the plugin before it is the same, whose code is still in the caches.
    pub(super) is_batched: bool,
}

impl Step {
    pub(crate) fn new(filter: Arc<dyn Filter>, entry: &ResolvedFilter, may_protect: bool) -> Self {
        let (id, name) = (entry.entry.id.shown(), entry.entry.name.shown());
        // A native filter fails only to refuse a request, and a refusal must stand.
        let on_error =
            if filter.plugin().is_some() { *entry.entry.on_error } else { OnError::Fail };
        Self {
            placement: Arc::new(Placement { id, name, ..Placement::default() }),
            guards: Guards::of(entry),
            on_error,
            may_protect,
            ..Self::unlisted(filter)
        }
    }

    /// For a filter that has no entry in the configuration.
    pub(super) fn unlisted(filter: Arc<dyn Filter>) -> Self {
        Self {
            interests: filter.interests(),
            filter,
            placement: Arc::default(),
            guards: Guards::default(),
            on_error: OnError::Fail,
            may_protect: false,
            only_observes: false,
            is_batched: false,
        }
    }

    /// Called before a hook whose edits may have to be undone.
    pub(super) fn prepare(&self, exchange: &mut Exchange) {
        if self.on_error == OnError::Continue {
            exchange.set_checkpoint();
        }
    }

    /// Ends the hook's run in the trail, and gives the time.
    #[inline]
    pub(super) fn note_ending(
        &self,
        result: &Result<Verdict, Failure>,
        exchange: &mut Exchange,
    ) -> Instant {
        let ending = match result {
            Ok(Verdict::Proceed) => Ending::Proceeded,
            Ok(Verdict::Reply(reply)) => self.note_reply(reply.status, exchange),
            Err(failure) => self.note_failure(failure, exchange),
        };
        exchange.trail.end(ending)
    }

    /// A redirect to a login is a refusal too, which is known by its having a reason.
    #[cold]
    fn note_reply(&self, status: StatusCode, exchange: &mut Exchange) -> Ending {
        let Exchange { facts, trail, .. } = exchange;
        if status.as_u16() >= 400 {
            facts.reason.get_or_insert("the filter gave no reason".into());
        }
        match facts.reason.clone().filter(|_| !self.only_observes) {
            Some(reason) => {
                trail.give_reason(reason);
                facts.refused_by = Some(self.placement.id.clone().into());
                Ending::Refused
            }
            None => {
                (facts.refused_by, facts.reason) = (None, None);
                Ending::Answered
            }
        }
    }

    #[cold]
    fn note_failure(&self, failure: &Failure, exchange: &mut Exchange) -> Ending {
        exchange.trail.give_reason(failure.cause.clone());
        match failure.kind {
            Kind::ClientLeft => Ending::Failed,
            _ if self.on_error == OnError::Continue || self.only_observes => Ending::Ignored,
            kind if kind.status().is_client_error() => Ending::Refused,
            _ => Ending::Failed,
        }
    }

    /// Names this filter as the one that has failed the request.
    pub(super) fn take_blame(&self, failure: &Failure, exchange: &mut Exchange) {
        if failure.kind != Kind::ClientLeft {
            exchange.facts.refused_by = Some(self.placement.id.clone().into());
        }
    }

    /// Undoes a failed hook, if its entry says that the request goes on without it.
    #[inline]
    pub(super) fn recover(
        &self,
        result: Result<Verdict, Failure>,
        exchange: &mut Exchange,
    ) -> Result<Verdict, Failure> {
        let checkpoint = exchange.checkpoint.take().filter(|_| self.on_error == OnError::Continue);
        match (result, checkpoint) {
            (Err(_), Some(checkpoint)) => {
                exchange.restore(*checkpoint);
                Ok(Verdict::Proceed)
            }
            (result, _) => result,
        }
    }

    /// Applies a hook's result to the exchange, and tells whether the request goes on.
    pub(super) fn apply(&self, result: Result<Verdict, Failure>, exchange: &mut Exchange) -> bool {
        match self.recover(result, exchange) {
            Ok(Verdict::Proceed) => return true,
            _ if self.only_observes => return true,
            Ok(Verdict::Reply(response)) => exchange.respond(*response),
            Err(failure) => {
                exchange.fail(&failure);
                self.take_blame(&failure, exchange);
            }
        }
        false
    }
}
