//! Finds guards that are lost although no route has lost one: its requests now take another route.

use std::collections::HashSet;

use super::samples::{self, Sample};
use super::{Answer, Change, Filter, Outlined};

/// Where a request ends up.
struct Destination<'a> {
    name: String,
    answer: Answer,
    filters: &'a [Filter],
}

pub(super) fn names(filters: &[Filter]) -> Vec<String> {
    filters
        .iter()
        .filter(|it| it.entry.may_protect)
        .map(|it| format!("`{}`", it.entry.id))
        .collect()
}

/// Routes samples of every route's `match` by both configurations.
pub(super) fn lost_by_routing(old: Outlined, new: Outlined) -> Vec<Change> {
    let conditions = old.0.routes.iter().chain(&new.0.routes).map(|route| &*route.condition);
    let (mut tried, mut reported, mut found) = (HashSet::new(), HashSet::new(), Vec::new());
    for sample in conditions.filter(|it| tried.insert(*it)).flat_map(samples::of) {
        let Some((before, after)) = destination(old, &sample).zip(destination(new, &sample)) else {
            continue;
        };
        let lost = lost(&before, &after);
        if after.answer == Answer::Forwards
            && !lost.is_empty()
            && reported.insert((before.name.clone(), after.name.clone()))
        {
            let detail = format!(
                "a request such as {sample} is now forwarded by {}, without {}",
                after.name,
                lost.join(", ")
            );
            found.push(Change::new("guard-lost", &before.name, detail));
        }
    }
    found
}

fn lost(before: &Destination, after: &Destination) -> Vec<String> {
    let is_kept = |guard: &Filter| {
        after.filters.iter().any(|it| {
            it.entry.name == guard.entry.name
                && it.entry.settings == guard.entry.settings
                && it.conditions.iter().all(|condition| guard.conditions.contains(condition))
        })
    };
    // What one route has lost by itself is reported with its filters.
    let guards = before
        .filters
        .iter()
        .filter(|it| before.name != after.name && it.entry.may_protect && !is_kept(it));
    let refusal = (before.answer == Answer::Refuses).then(|| "its refusal".into());
    refusal.into_iter().chain(guards.map(|it| format!("its `{}`", it.entry.id))).collect()
}

fn destination<'a>(
    Outlined(outline, router): Outlined<'a>,
    sample: &Sample,
) -> Option<Destination<'a>> {
    match sample.route_in(router).map(|index| &outline.routes[index]) {
        Some(route) => Some(Destination {
            name: format!("route `{}`", route.id),
            answer: route.answer,
            filters: &route.filters,
        }),
        None => outline.has_service_routes.then(|| Destination {
            name: "a registered service's route".into(),
            answer: Answer::Forwards,
            filters: &outline.defaults,
        }),
    }
}
