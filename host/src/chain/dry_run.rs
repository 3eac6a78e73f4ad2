//! What a chain would do with a request. Native filters run; plugins, which may call out, do not.

use schemars::JsonSchema;
use serde::Serialize;

use super::{Chain, Filter};
use crate::exchange::{Exchange, Failure, Verdict};

#[derive(Default)]
pub(crate) struct DryRun {
    pub(crate) filters: Vec<FilterPrediction>,
    /// A native filter's.
    pub(crate) refusal: Option<Failure>,
    /// Whether the exchange's path is the one that the native filters would leave.
    pub(crate) knows_path: bool,
    /// Whether a plugin would have run.
    pub(crate) may_have_attributes: bool,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct FilterPrediction {
    pub(crate) id: String,
    #[serde(rename = "use")]
    pub(crate) name: String,
    pub(crate) prospect: Prospect,
    pub(crate) reason: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Prospect {
    Runs,
    Skipped,
    /// On an attribute that an earlier plugin may set.
    Depends,
    Refuses,
    NotReached,
}

impl Chain {
    /// Leaves a response in the exchange if a native filter answers.
    pub(crate) fn dry_run(&self, exchange: &mut Exchange) -> DryRun {
        let arrived = exchange.request.head.clone();
        let mut run = DryRun { knows_path: true, ..DryRun::default() };
        for step in &self.steps {
            let (mut prospect, reason) = match run.has_ended(exchange) {
                true => (Prospect::NotReached, None),
                false => step.guards.predict(&arrived, exchange, run.may_have_attributes),
            };
            if matches!(prospect, Prospect::Runs | Prospect::Depends) {
                run.apply(&*step.filter, prospect == Prospect::Runs, exchange);
                prospect = if run.has_ended(exchange) { Prospect::Refuses } else { prospect };
            }
            let (id, name) = (step.placement.id.clone(), step.placement.name.clone());
            run.filters.push(FilterPrediction { id, name, prospect, reason });
        }
        run
    }
}

impl DryRun {
    fn has_ended(&self, exchange: &Exchange) -> bool {
        self.refusal.is_some() || exchange.response.is_some()
    }

    fn apply(&mut self, filter: &dyn Filter, is_sure_to_run: bool, exchange: &mut Exchange) {
        if filter.may_wait() {
            self.may_have_attributes = true;
            return;
        }
        let lacks_values = self.may_have_attributes
            && filter.templates().iter().any(|template| template.asks_for_attributes());
        if is_sure_to_run && !lacks_values {
            match filter.on_request(exchange) {
                Ok(Verdict::Reply(reply)) => exchange.respond(*reply),
                outcome => self.refusal = outcome.err(),
            }
        } else if filter.edits_path() {
            self.knows_path = false;
        }
    }
}
