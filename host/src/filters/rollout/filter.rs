//! An entry whose plugin has a candidate: a filter that wraps the two versions.
//!
//! Each request is given to one version, which runs all its hooks. With a share, that is the candidate
//! for some requests. With a shadow it is always the current version, and a sample of its request
//! hooks is replayed to the candidate elsewhere.

use super::Trial;
use crate::chain::{Call, Context, Filter, Hook, Interests, PluginInfo};
use crate::exchange::{ExchangeCell, Facts, Failure, Kind, Verdict};
use crate::sandbox::PluginFilter;

pub(in crate::filters) struct RolloutFilter {
    pub(in crate::filters) current: PluginFilter,
    pub(in crate::filters) candidate: PluginFilter,
    pub(in crate::filters) trial: Trial,
}

impl Filter for RolloutFilter {
    fn call<'a>(
        &'a self,
        hook: Hook,
        exchange: &'a mut ExchangeCell,
        mut context: Context<'a>,
    ) -> Call<'a> {
        if hook == Hook::Request && self.trial.takes_request(draw(&exchange.facts)) {
            context.set_flag();
        }
        Call::Waiting(Box::pin(self.run(hook, exchange, context)))
    }

    fn may_wait(&self) -> bool {
        true
    }

    /// The hooks that either version wants. A shadow serves no requests, so its hooks are ignored.
    fn interests(&self) -> Interests {
        let current = self.current.interests();
        let other = if self.trial.is_shadow() { current } else { self.candidate.interests() };
        Interests {
            response: current.response || other.response,
            complete: current.complete || other.complete,
            attempt: current.attempt || other.attempt,
            message: current.message.or(other.message),
        }
    }

    fn plugin(&self) -> Option<PluginInfo<'_>> {
        self.current.plugin()
    }

    fn current_version(&self) -> Option<&dyn Filter> {
        Some(&self.current)
    }
}

impl RolloutFilter {
    async fn run(
        &self,
        hook: Hook,
        exchange: &mut ExchangeCell,
        mut context: Context<'_>,
    ) -> Result<Verdict, Failure> {
        let is_candidate = context.has_flag();
        let version = if is_candidate { &self.candidate } else { &self.current };
        let result = if hook == Hook::Request && self.trial.samples_request(draw(&exchange.facts)) {
            let (shadow, candidate) = (&self.trial.shadow, &self.candidate.0);
            Box::pin(shadow.observe(&version.0, candidate, context.placement, exchange)).await
        } else {
            version.0.run(hook, context.placement, exchange).await
        };
        if result.as_ref().is_err_and(|failure| failure.kind != Kind::ClientLeft) {
            self.trial.count_failure(is_candidate);
        }
        let trial = self.trial.clone();
        let count_failure = move || trial.count_failure(is_candidate);
        version.start_streams(hook, result?, exchange, &mut context, count_failure).await
    }
}

/// A number from 0 to 100 that is fixed for the request, so that a plugin listed twice runs the
/// same version both times. It is rehashed to be independent of the draw that chose the route.
fn draw(facts: &Facts) -> f64 {
    fastrand::Rng::with_seed(!facts.draw).f64() * 100.0
}
