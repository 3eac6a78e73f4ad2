//! Finds, at load, the prefixes of guarded paths that a route's native filters remove.
//!
//! Comparing each route with each guard would be quadratic. So guards are filed by backend and by
//! prefix, guards that protect alike are filed once, and routes with the same paths and the same
//! path filters share the result of trying those filters on the prefixes.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::protection::Scope;
use super::rewrites::edited_path;
use super::{Bypasses, Lacking, blank_exchange};
use crate::exchange::{Exchange, RequestHead};
use crate::gateway::route::Route;
use crate::matching::{Condition, PathStart, Router};

pub(super) struct Prefixes<'a> {
    bypasses: &'a Bypasses,
    router: &'a Router,
    /// The guards whose patterns continue after each prefix.
    guards: HashMap<Scope, BTreeMap<String, Vec<usize>>>,
    /// Those prefixes of a scope that a rewrite removes.
    removed: HashMap<(Scope, Rewrite<'a>), Vec<String>>,
    exchange: Exchange,
}

/// All that decides what a route's native filters make of a path.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Rewrite<'a> {
    patterns: Vec<&'a str>,
    edits: &'a [usize],
}

impl<'a> Prefixes<'a> {
    pub(super) fn new(bypasses: &'a Bypasses, router: &'a Router) -> Self {
        let mut guards = HashMap::<Scope, BTreeMap<String, Vec<usize>>>::new();
        let mut filed = HashSet::new();
        for &guard in &bypasses.guards {
            let protection = &bypasses.protections[guard];
            let starts = router.condition(guard).into_iter().flat_map(Condition::path_starts);
            let starts = Vec::from_iter(starts);
            for prefix in starts.iter().flat_map(proper_prefixes) {
                for scope in protection.scopes_as_guard() {
                    // Whether a refusal is a guard also depends on its place and its condition.
                    if protection.refuses
                        || filed.insert((scope, prefix.to_owned(), protection.protective_filters()))
                    {
                        let of_scope = guards.entry(scope).or_default();
                        of_scope.entry(prefix.into()).or_default().push(guard);
                    }
                }
            }
        }
        Self { bypasses, router, guards, removed: HashMap::new(), exchange: blank_exchange() }
    }

    /// `starts` are those of the route's patterns, and `filter_starts` those of its filters'.
    pub(super) fn removed_by(
        &mut self,
        route: &Route,
        starts: &[PathStart],
        filter_starts: &[PathStart],
    ) -> BTreeSet<String> {
        let (bypasses, router) = (self.bypasses, self.router);
        let mut is_alias = |prefix: &&str| {
            !starts.iter().any(|start| fills_wildcard(prefix, start))
                && is_removed(prefix, route, router, &mut self.exchange)
        };
        let own = starts.iter().map(|start| start.literal.as_str());
        let own = own.chain(filter_starts.iter().flat_map(proper_prefixes));
        let mut found = BTreeSet::from_iter(own.filter(&mut is_alias).map(String::from));

        let protection = &bypasses.protections[route.index];
        let patterns = router.condition(route.index).map(Condition::path_sources);
        let rewrite =
            Rewrite { patterns: patterns.unwrap_or_default(), edits: &protection.path_edits };
        let is_guard =
            |guard: &usize| bypasses.protects(*guard, route.index, Lacking::Protective, router);
        for scope in protection.scopes().unwrap_or_else(|| self.guards.keys().copied().collect()) {
            let Some(guards) = self.guards.get(&scope) else { continue };
            let removed = self.removed.entry((scope, rewrite.clone())).or_insert_with(|| {
                let below = starts.iter().flat_map(|start| {
                    guards.range(format!("{}/", start.literal)..format!("{}0", start.literal))
                });
                let below = below.map(|(prefix, _)| prefix.as_str());
                below.filter(&mut is_alias).map(String::from).collect()
            });
            found.extend(removed.iter().filter(|it| guards[*it].iter().any(is_guard)).cloned());
        }
        found
    }
}

/// Whether the route's native filters may take the prefix's last segment off a path.
fn is_removed(prefix: &str, route: &Route, router: &Router, exchange: &mut Exchange) -> bool {
    let Some(last) = prefix.rfind('/').map(|start| &prefix[start..]) else { return false };
    let mut head = RequestHead::default();
    // `rewrite-path` leaves alone a request that has no route.
    exchange.facts.route = Some(route.facts.clone().unwrap_or_default());
    head.set_path(&format!("{prefix}/0")).is_ok()
        && edited_path(&head, true, route, router, exchange)
            .is_none_or(|edited| !edited.path.ends_with(&format!("{last}/0")))
}

/// Whether `prefix` extends into a wildcard of the pattern. Such a prefix is no alias: in
/// `/t/{tenant}/**`, `/t/a` and `/t/b` are different resources.
fn fills_wildcard(prefix: &str, start: &PathStart) -> bool {
    start.depth > start.literal.matches('/').count()
        && prefix.strip_prefix(&start.literal).is_some_and(|rest| rest.starts_with('/'))
}

/// The literal prefixes that the pattern continues after: `/api` and `/api/admin` for
/// `/api/admin/users/**`.
fn proper_prefixes(start: &PathStart) -> impl Iterator<Item = &str> {
    let ends = start.literal.match_indices('/').map(|(end, _)| end).chain([start.literal.len()]);
    ends.take(start.depth).skip(1).map(|end| &start.literal[..end])
}
