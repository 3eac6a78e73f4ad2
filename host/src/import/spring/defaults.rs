//! `[defaults]`: the default filters that every route can run before its own.

use std::collections::BTreeSet;

use toml::Value;

use super::filters::{Filters, Step};
use super::output::{Entry, Section};
use super::security::Security;
use super::setting::Setting;

pub(super) struct Defaults {
    /// The default filters before the first one that depends on the route.
    shared: Vec<Step>,
    pub(super) are_all_shared: bool,
    /// Some route lists them itself, and so needs their ids.
    are_skipped: bool,
}

impl Defaults {
    pub(super) fn new(alone: Filters<'_>) -> Self {
        let first_unfit = alone.steps.iter().find(|step| !step.suits_any_route());
        let end = first_unfit.and_then(|step| step.default).unwrap_or(usize::MAX);
        let mut shared = alone.steps;
        shared.retain(|step| step.default < Some(end));
        let are_all_shared = end == usize::MAX && alone.redirect.is_none() && alone.uri.is_none();
        Self { shared, are_all_shared, are_skipped: false }
    }

    /// Takes all the steps of a route. Gives the ids for its `skip`, and the steps that it lists.
    pub(super) fn split_steps(&mut self, mut steps: Vec<Step>) -> (Vec<String>, Vec<Step>) {
        let shared = BTreeSet::from_iter(self.shared.iter().map(|step| step.default));
        let is_shared = |step: &Step| shared.contains(&step.default);
        let in_shared: Vec<&Step> = steps.iter().filter(|step| is_shared(step)).collect();
        let is_same = in_shared.len() == self.shared.len()
            && in_shared.iter().zip(&self.shared).all(|(a, b)| a.entry.value == b.entry.value);
        let may_go_first = |(index, step): (usize, &Step)| {
            let mut earlier = steps[..index].iter().filter(|step| !is_shared(step));
            !is_shared(step) || earlier.all(|earlier| step.commutes_with(earlier))
        };
        if is_same && steps.iter().enumerate().all(may_go_first) {
            steps.retain(|step| !is_shared(step));
            return (Vec::new(), steps);
        }
        self.are_skipped = true;
        let with_value = self.shared.iter().filter(|step| !step.kind().is_empty());
        ((1..=with_value.count()).map(id).collect(), steps)
    }

    pub(super) fn section(
        mut self,
        security: &Security,
        first: Vec<Entry>,
        lacks_login: bool,
        source: Setting<'_>,
    ) -> Section {
        if self.are_skipped {
            let tables = self
                .shared
                .iter_mut()
                .filter(|it| !it.kind().is_empty())
                .filter_map(|it| it.entry.value.as_mut()?.as_table_mut());
            for (index, table) in tables.enumerate() {
                table.insert("id".into(), Value::from(id(index + 1)));
            }
        }
        let mut section = Section::new("[defaults]", source);
        section.is_closed =
            lacks_login || security.is_missing || self.shared.iter().any(|step| step.is_missing);
        section.filters = [first, security.filters.clone()].concat();
        section.filters.extend(self.shared.into_iter().map(|step| step.entry));
        section
    }
}

fn id(number: usize) -> String {
    format!("default-{number}")
}
