//! `when` and `unless`: whether a filter runs for a request.

use std::sync::Arc;

use super::Prospect;
use crate::config::{Alternatives, ResolvedFilter};
use crate::exchange::{Exchange, RequestHead};
use crate::matching::Condition;

/// A filter's own conditions, and those of the chain entries that brought it in.
#[derive(Clone, Default)]
pub(super) struct Guards(Vec<Guard>);

#[derive(Clone)]
struct Guard {
    alternatives: Alternatives,
    is_unless: bool,
}

/// Decides for one request, on the request as it arrived.
pub(super) struct Evaluator<'a> {
    arrived: RequestHead,
    /// The guards of the step before, and whether each let it run.
    decided: Vec<(&'a Guard, bool)>,
}

impl Guards {
    pub(super) fn of(filter: &ResolvedFilter) -> Self {
        let guard =
            |is_unless| move |it: &Alternatives| Guard { alternatives: it.clone(), is_unless };
        let when = filter.when.iter().map(guard(false));
        Self(when.chain(filter.unless.iter().map(guard(true))).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.0.iter().flat_map(|guard| guard.alternatives.iter())
    }

    /// Whether the filter runs for a request that arrived with this head.
    pub(super) fn admit(&self, arrived: &RequestHead, exchange: &Exchange) -> bool {
        self.0.iter().all(|guard| guard.admits(arrived, exchange))
    }

    /// Whether the filter would run, and if that is not sure, why. No attribute is set.
    pub(super) fn predict(
        &self,
        arrived: &RequestHead,
        exchange: &Exchange,
        may_have_attributes: bool,
    ) -> (Prospect, Option<String>) {
        let mut prospect = (Prospect::Runs, None);
        for guard in &self.0 {
            let key = if guard.is_unless { "unless" } else { "when" };
            let admits = guard.admits(arrived, exchange);
            if may_have_attributes && guard.depends_on_attributes(arrived, exchange) {
                prospect = (Prospect::Depends, Some(format!("`{key}` asks for an attribute")));
            } else if !admits && guard.is_unless {
                return (Prospect::Skipped, Some("`unless` holds".into()));
            } else if !admits {
                let reasons: Vec<_> = arrived.viewed(&exchange.facts, |request| {
                    guard.alternatives.iter().filter_map(|it| it.explain(request)).collect()
                });
                let reason = format!("`when` does not hold, as {}", reasons.join(", and "));
                return (Prospect::Skipped, Some(reason));
            }
        }
        prospect
    }
}

impl<'a> Evaluator<'a> {
    pub(super) fn new(exchange: &Exchange) -> Self {
        Self { arrived: exchange.request.head.clone(), decided: Vec::new() }
    }

    /// Must be asked about each step in turn. A chain entry's guard is decided once for all its
    /// members, or an attribute set by the first could let a request skip the second.
    pub(super) fn admits(&mut self, guards: &'a Guards, exchange: &Exchange) -> bool {
        let decide = |guard: &'a Guard| {
            let is_same = |other: &Guard| Arc::ptr_eq(&other.alternatives, &guard.alternatives);
            let earlier = self.decided.iter().find(|(other, _)| is_same(other));
            (guard, earlier.map_or_else(|| guard.admits(&self.arrived, exchange), |it| it.1))
        };
        self.decided = guards.0.iter().map(decide).collect();
        self.decided.iter().all(|(_, admits)| *admits)
    }
}

impl Guard {
    /// Whether the only alternatives that can hold are ones that ask for an attribute.
    fn depends_on_attributes(&self, arrived: &RequestHead, exchange: &Exchange) -> bool {
        let mut sure = self.alternatives.iter().filter(|it| !it.asks_for_attributes());
        !self.one_holds(&mut sure, arrived, exchange)
            && arrived.viewed(&exchange.facts, |request| {
                self.alternatives.iter().any(|it| it.hangs_on_attributes(request, self.is_unless))
            })
    }

    /// Where backends could read the request in several ways, the filter runs if it would for any.
    fn admits(&self, arrived: &RequestHead, exchange: &Exchange) -> bool {
        self.one_holds(&mut self.alternatives.iter(), arrived, exchange) != self.is_unless
    }

    fn one_holds<'a>(
        &self,
        conditions: &mut impl Iterator<Item = &'a Condition>,
        arrived: &RequestHead,
        exchange: &Exchange,
    ) -> bool {
        let attribute = |name: &str| exchange.attributes.get(name);
        arrived.viewed(&exchange.facts, |request| match self.is_unless {
            true => conditions.any(|it| it.holds_in_every_reading(request, &attribute)),
            false => conditions.any(|it| it.holds_in_any_reading(request, &attribute)),
        })
    }
}
