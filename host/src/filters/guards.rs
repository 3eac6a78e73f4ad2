//! `when` and `unless`: whether a filter runs for a request.

use std::sync::Arc;

use crate::config::{Alternatives, ResolvedFilter};
use crate::exchange::{Exchange, RequestHead};

/// A filter's own conditions, and those of the chain entries that brought it in.
pub(super) struct Guards(Vec<Guard>);

struct Guard {
    alternatives: Alternatives,
    is_unless: bool,
}

/// Decides for one request, on the request as it arrived.
pub(super) struct Judge<'a> {
    arrived: RequestHead,
    /// The guards of the step before, and whether each let it run.
    decided: Vec<(&'a Guard, bool)>,
}

impl Guards {
    pub(super) fn of(filter: &ResolvedFilter) -> Self {
        let guard =
            |is_unless| move |it: &Alternatives| Guard { alternatives: it.clone(), is_unless };
        Self(
            filter
                .when
                .iter()
                .map(guard(false))
                .chain(filter.unless.iter().map(guard(true)))
                .collect(),
        )
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'a> Judge<'a> {
    pub(super) fn new(exchange: &Exchange) -> Self {
        Self { arrived: exchange.request.head.clone(), decided: Vec::new() }
    }

    /// Must be asked about each step in turn. A chain entry's guard is decided once for all its
    /// members, or an attribute set by the first could let a request skip the second.
    pub(super) fn admits(&mut self, guards: &'a Guards, exchange: &Exchange) -> bool {
        let decide = |guard: &'a Guard| {
            let earlier = self
                .decided
                .iter()
                .find(|(it, _)| Arc::ptr_eq(&it.alternatives, &guard.alternatives));
            (
                guard,
                earlier
                    .map_or_else(|| guard.admits(&self.arrived, exchange), |(_, admits)| *admits),
            )
        };
        self.decided = guards.0.iter().map(decide).collect();
        self.decided.iter().all(|(_, admits)| *admits)
    }
}

impl Guard {
    /// Where backends could read the request in several ways, the filter runs if it would for any.
    fn admits(&self, arrived: &RequestHead, exchange: &Exchange) -> bool {
        let attribute = |name: &str| exchange.attributes.get(name);
        let mut alternatives = self.alternatives.iter();
        arrived.viewed(&exchange.facts, |request| match self.is_unless {
            true => !alternatives.any(|it| it.holds_in_every_reading(request, &attribute)),
            false => alternatives.any(|it| it.holds_in_any_reading(request, &attribute)),
        })
    }
}
