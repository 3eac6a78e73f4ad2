//! Runs a route's filters in order, and back again.
//!
//! The chain knows a filter only by the [`Filter`] trait. On the way in, it asks each step's `when`
//! and `unless`, runs the request hook, and stops at the first filter that answers or fails. It notes
//! in the request's [`Progress`] which steps are owed the later hooks, so that those run for exactly
//! the filters that the request reached, even if the client leaves in between.

mod conditions;
mod dry_run;
mod filter;
mod overview;
mod path_edits;
mod placement;
mod progress;
mod recheck;
mod repeated;
mod step;
pub(crate) mod template;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use self::conditions::Evaluator;
pub(crate) use self::dry_run::{DryRun, FilterPrediction, Prospect};
pub(crate) use self::filter::{Call, Filter, Hook, Interests, PluginInfo};
pub(crate) use self::overview::FilterOverview;
pub(crate) use self::path_edits::EditedPath;
pub(crate) use self::placement::Placement;
use self::progress::StepSet;
pub(crate) use self::progress::{BodyNotes, Context, Progress};
pub(crate) use self::recheck::ServedRoute;
use self::recheck::{Latest, Recheck};
pub(crate) use self::repeated::AttemptHooks;
pub(crate) use self::step::Step;
pub(crate) use self::template::Template;
use crate::exchange::{Ending, Exchange, ExchangeCell, FilterFacts, Position, RouteFacts};
use crate::runtime::batching;
use crate::runtime::carryover::Inherit;

pub(crate) struct Chain {
    steps: Vec<Step>,
    /// What plugins can learn of each step.
    facts: Arc<[FilterFacts]>,
    latest: Latest,
    has_conditions: bool,
    /// The steps that want `Hook::Attempt`.
    attempt_steps: StepSet,
}

impl Inherit for Chain {
    /// The entries that the served chain has too keep their counts.
    fn inherit(mut self, served: &Arc<Self>) -> Arc<Self> {
        let mut unclaimed = Vec::from_iter(&served.steps);
        for step in &mut self.steps {
            let Placement { id, name, .. } = &*step.placement;
            let is_same = |it: &&Step| it.placement.id == *id && it.placement.name == *name;
            if let Some(index) = unclaimed.iter().position(is_same) {
                step.placement = unclaimed.remove(index).placement.clone();
            }
        }
        Arc::new(Self { latest: served.latest.clone(), ..self })
    }
}

impl Chain {
    pub(crate) fn new(mut steps: Vec<Step>) -> Self {
        let mut last_plugin: Option<Arc<Placement>> = None;
        for step in &mut steps {
            if step.filter.plugin().is_some() {
                let last = last_plugin.replace(step.placement.clone());
                step.is_batched = last.is_none_or(|last| last.name != step.placement.name);
            }
        }
        let mut attempt_steps = StepSet::default();
        (0..steps.len())
            .filter(|it| steps[*it].interests.attempt)
            .for_each(|it| attempt_steps.add(it));
        let facts = steps.iter().map(|Step { filter, placement, guards, .. }| {
            let plugin = filter.plugin().map(|plugin| (&*placement.name, plugin.settings));
            FilterFacts::new(&placement.id, plugin, !guards.is_empty())
        });
        Self {
            facts: facts.collect(),
            latest: Latest::default(),
            attempt_steps,
            has_conditions: steps.iter().any(|step| !step.guards.is_empty()),
            steps,
        }
    }

    /// Its loggers, for requests that the gateway answers without asking the filters. A logger is a
    /// plugin that has `on-complete`, and does not say who the caller is.
    pub(crate) fn loggers(&self) -> Self {
        let is_logger = |step: &&Step| {
            step.filter.plugin().is_some_and(|it| it.has_completion_hook && !it.names_callers)
        };
        let observer = |step: &Step| Step { only_observes: true, ..step.clone() };
        Self::new(self.steps.iter().filter(is_logger).map(observer).collect())
    }

    /// Adds a filter at each end of a chain that has room for them.
    pub(crate) fn surround(&mut self, first: Arc<dyn Filter>, last: Arc<dyn Filter>) {
        let own = std::mem::take(&mut self.steps);
        let steps = [Step::unlisted(first)].into_iter().chain(own).chain([Step::unlisted(last)]);
        *self = Self::new(steps.collect());
    }

    /// Called when the chain is about to serve. Open streams are judged by it for as long as the
    /// result is kept.
    pub(crate) fn activate(self: &Arc<Self>, facts: Option<Arc<RouteFacts>>) -> Arc<ServedRoute> {
        let served = Arc::new(ServedRoute { chain: self.clone(), facts });
        *self.latest.lock() = Arc::downgrade(&served);
        served
    }

    pub(crate) fn has<T: Filter>(&self) -> bool {
        self.steps.iter().any(|step| step.filter.downcast_ref::<T>().is_some())
    }

    pub(crate) fn filters(&self) -> impl Iterator<Item = &dyn Filter> {
        self.steps.iter().map(|step| &*step.filter)
    }

    pub(crate) fn placements(&self) -> impl Iterator<Item = &Arc<Placement>> {
        self.steps.iter().map(|step| &step.placement)
    }

    pub(crate) fn has_plugins(&self) -> bool {
        self.steps.iter().any(|step| step.filter.plugin().is_some())
    }

    /// Leaves a response in the exchange if a filter answers or fails the request.
    pub(crate) async fn on_request(&self, exchange: &mut ExchangeCell, progress: &mut Progress) {
        if self.steps.is_empty() {
            return;
        }
        let mut evaluator = self.has_conditions.then(|| Box::new(Evaluator::new(exchange)));
        let mut now = Instant::now();
        for (index, step) in self.steps.iter().enumerate() {
            exchange.trail.begin(index, Hook::Request.name(), now);
            if evaluator.as_mut().is_some_and(|it| !it.admits(&step.guards, exchange)) {
                now = exchange.trail.end(Ending::Skipped);
                continue;
            }
            step.placement.stats.local().calls.add(1);
            // Before the hook, during which the client may leave.
            if step.interests.complete {
                progress.owed_completion.add(index);
            }
            if step.is_batched {
                batching::yield_to_batch().await;
            }
            step.prepare(exchange);
            let result = self.call(index, Hook::Request, exchange, progress).result().await;
            if let Some(secret) = exchange.to_recheck.take() {
                let (latest, placement) = (self.latest.clone(), step.placement.clone());
                exchange.credentials.add(Arc::new(Recheck { latest, placement, secret }));
            }
            now = step.note_ending(&result, exchange);
            if !step.apply(result, exchange) {
                return;
            }
            progress.passed.add(index);
            if step.interests.response {
                progress.owed_response.add(index);
            }
        }
    }

    /// Runs on every filter that let the request proceed, whatever the response has become. It stops
    /// at a filter that asks to forward the request again.
    pub(crate) async fn on_response(&self, exchange: &mut ExchangeCell, progress: &mut Progress) {
        let mut now = Instant::now();
        for (index, step) in self.steps.iter().enumerate().rev() {
            if progress.owed_response.has(index) {
                exchange.trail.begin(index, Hook::Response.name(), now);
                if step.is_batched {
                    batching::yield_to_batch().await;
                }
                step.prepare(exchange);
                let result = self.call(index, Hook::Response, exchange, progress).result().await;
                now = step.note_ending(&result, exchange);
                if !step.apply(result, exchange) {
                    exchange.forward_again = None;
                } else if exchange.forward_again.is_some() {
                    return;
                }
            }
        }
    }

    /// The exchange's streaming bodies must have been dropped.
    pub(crate) async fn on_complete(&self, exchange: &mut ExchangeCell, mut progress: Progress) {
        for task in std::mem::take(&mut progress.body_tasks) {
            let notes = task.await;
            exchange.facts.grpc_status = exchange.facts.grpc_status.or(notes.grpc_status);
            for (name, value) in notes.attributes.iter() {
                // The hook has ended, so an attribute past the limit is dropped without an error.
                let _ = exchange.attributes.set(name.to_owned().into(), value.into());
            }
        }
        for index in 0..self.steps.len() {
            if progress.owed_completion.has(index) {
                // The filter has logged its failure, and the response has already been sent.
                let _ = self.call(index, Hook::Complete, exchange, &mut progress).result().await;
            }
        }
    }

    fn call<'a>(
        &'a self,
        index: usize,
        hook: Hook,
        exchange: &'a mut ExchangeCell,
        progress: &'a mut Progress,
    ) -> Call<'a> {
        let context = self.enter(index, exchange, progress);
        self.steps[index].filter.call(hook, exchange, context)
    }

    /// Notes in the exchange which step runs, and gives the context for its hook.
    fn enter<'a>(
        &'a self,
        index: usize,
        exchange: &mut Exchange,
        progress: &'a mut Progress,
    ) -> Context<'a> {
        match &mut exchange.facts.position {
            Some(position) => position.index = index,
            none => *none = Some(Position { chain: self.facts.clone(), index }),
        }
        Context { placement: &self.steps[index].placement, index, progress }
    }
}
