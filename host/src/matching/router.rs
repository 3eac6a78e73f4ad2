//! Finds the first route that matches a request, without trying them all.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use http::HeaderName;

use super::index::Index;
use super::segment::Case;
use super::weight::Share;
use super::{Captures, Condition, Paths, Request, readings};

/// When looking for an earlier route that shadows a route, only this many are tried from each end
/// of an index list. This keeps the search linear when thousands differ only in, say, a regex.
const SHADOW_CANDIDATES: usize = 64;

/// The routes' conditions, in order. A route is known by its index.
#[derive(Debug)]
pub(crate) struct Router {
    routes: Vec<Route>,
    index: Index,
    /// An index of the guards, which other spellings of a path must not bypass. `None` if there are
    /// none.
    guards: Option<Index>,
}

#[derive(Debug)]
struct Route {
    condition: Arc<Condition>,
    share: Option<Share>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Match {
    pub(crate) index: usize,
    pub(crate) captures: Captures,
}

/// Why a route can never match.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unreachable {
    /// The earlier route with this index takes all its requests.
    ShadowedBy(usize),
    /// Its `after` is not earlier than its `before`.
    EmptyTimeWindow,
    ZeroWeight,
}

impl Router {
    pub(crate) fn new(conditions: Vec<Arc<Condition>>) -> Self {
        let index = Index::new(0..conditions.len(), |index| &*conditions[index], Case::Exact);
        let shares = Share::of_each(conditions.iter().map(|condition| condition.weight()));
        let routes = conditions.into_iter().zip(shares);
        let routes = routes.map(|(condition, share)| Route { condition, share }).collect();
        Self { routes, index, guards: None }
    }

    /// Names, in ascending order, the routes that [`Self::guard_before`] is to search.
    pub(crate) fn set_guards(&mut self, guards: &[usize]) {
        let condition_of = |index: usize| &*self.routes[index].condition;
        let index = || Index::new(guards.iter().copied(), condition_of, Case::Ignored);
        self.guards = (!guards.is_empty()).then(index);
    }

    pub(crate) fn condition(&self, index: usize) -> Option<&Condition> {
        self.routes.get(index).map(|route| &*route.condition)
    }

    pub(crate) fn find(&self, request: &Request) -> Option<Match> {
        let index = self.first_before(self.routes.len(), request)?;
        Some(Match { index, captures: self.routes[index].condition.captures(request) })
    }

    /// Finds a route other than `taken` that a backend could read the request as belonging to. Any
    /// earlier route counts if it matches with other path separators. Otherwise only guards count.
    pub(crate) fn mistaken_for(
        &self,
        taken: usize,
        request: &Request,
        paths: Paths,
        is_guard: &dyn Fn(usize) -> bool,
    ) -> Option<usize> {
        let first_for = |limit, path: String| {
            self.first_before(limit, &Request { normalized_path: &path, ..*request })
        };
        let readings = readings::Readings::of(request.path, paths);
        let earlier = readings.with_merged_slashes().find_map(|path| first_for(taken, path));
        // `/users/7%2Fkeys` matches `/users/{id}`, but may reach a guarded `/users/{id}/keys`
        // listed later.
        let later = || {
            let others = readings.with_more_segments();
            let mut others = others.filter_map(|path| first_for(self.routes.len(), path));
            others.find(|&other| other != taken && is_guard(other))
        };
        earlier.or_else(later).or_else(|| self.guard_before(taken, request, paths, is_guard))
    }

    /// A route before `limit` that `is_guard` picks, and that matches in some reading, as a `when`
    /// would.
    pub(crate) fn guard_before(
        &self,
        limit: usize,
        request: &Request,
        paths: Paths,
        is_guard: &dyn Fn(usize) -> bool,
    ) -> Option<usize> {
        let guards = self.guards.as_ref()?;
        let search = |path: &str| {
            guards.first_before(limit, request, path, |index| {
                let route = &self.routes[index];
                is_guard(index)
                    && route.wins(request.draw)
                    && route.condition.holds_for_backend(request, path, paths)
            })
        };
        search(request.normalized_path).or_else(|| {
            readings::Readings::of(request.path, paths).others().find_map(|path| search(&path))
        })
    }

    /// For each route in order, why it does not match. The list ends with `None` at the first
    /// route that does.
    pub(crate) fn explain(&self, request: &Request) -> Vec<Option<String>> {
        let winner = self.first_before(self.routes.len(), request);
        let tried = winner.map_or(self.routes.len(), |winner| winner + 1);
        self.routes[..tried].iter().map(|route| route.explain(request)).collect()
    }

    /// In order, the routes whose host and path may match.
    pub(crate) fn near(&self, request: &Request) -> Vec<usize> {
        merged(self.index.near(request)).collect()
    }

    /// Lists, in order, the routes that could match the request that a preflight announces. That
    /// request has unknown cookies, a new random draw, and any value in the headers that `may_come`
    /// accepts.
    pub(crate) fn foresee(
        &self,
        request: &Request,
        may_come: &dyn Fn(&HeaderName) -> bool,
    ) -> impl Iterator<Item = usize> {
        let mut candidates = merged(self.index.foresee(request, may_come));
        let mut is_decided = false;
        std::iter::from_fn(move || {
            if is_decided {
                return None;
            }
            let index = candidates.find(|&index| {
                let Route { condition, share } = &self.routes[index];
                condition.may_hold(request, may_come) && !share.as_ref().is_some_and(Share::is_zero)
            })?;
            is_decided = self.routes[index].condition.is_foreseeable();
            Some(index)
        })
    }

    /// Routes that can never match. Each one listed is certain, but some may be missed.
    pub(crate) fn unreachable(&self) -> Vec<(usize, Unreachable)> {
        let reason = |index, route: &Route| {
            if route.condition.has_empty_time_window() {
                Some(Unreachable::EmptyTimeWindow)
            } else if route.share.as_ref().is_some_and(Share::is_zero) {
                Some(Unreachable::ZeroWeight)
            } else {
                self.shadow_of(index).map(Unreachable::ShadowedBy)
            }
        };
        let routes = self.routes.iter().enumerate();
        routes.filter_map(|(index, route)| Some((index, reason(index, route)?))).collect()
    }

    fn first_before(&self, limit: usize, request: &Request) -> Option<usize> {
        let matches = |index: usize| self.routes[index].matches(request);
        self.index.first_before(limit, request, request.normalized_path, matches)
    }

    /// The routes that [`Self::find`] and [`Self::guard_before`] test if none of them matches.
    #[cfg(test)]
    pub(super) fn candidates(&self, request: &Request) -> Vec<usize> {
        let tested = std::cell::RefCell::new(Vec::new());
        for index in self.guards.iter().chain([&self.index]) {
            index.first_before(self.routes.len(), request, request.normalized_path, |route| {
                tested.borrow_mut().push(route);
                false
            });
        }
        tested.into_inner()
    }

    fn shadow_of(&self, index: usize) -> Option<usize> {
        let condition = &self.routes[index].condition;
        let mut first = index;
        self.index.visit_covering(condition, |routes| {
            let earlier = &routes[..routes.partition_point(|&other| other < first)];
            let (oldest, rest) = earlier.split_at(earlier.len().min(SHADOW_CANDIDATES));
            let newest = &rest[rest.len().saturating_sub(SHADOW_CANDIDATES)..];
            let covers = |&other: &usize| self.routes[other].condition.covers(condition);
            first = oldest.iter().chain(newest).copied().find(covers).unwrap_or(first);
        });
        (first < index).then_some(first)
    }
}

/// Merges ascending lists, without repeats. It does only as much work as is read of it.
fn merged(mut lists: Vec<&[usize]>) -> impl Iterator<Item = usize> {
    let heads = lists.iter().enumerate().filter_map(|(list, it)| Some((*it.first()?, list)));
    let (mut heads, mut last) = (BinaryHeap::from_iter(heads.map(Reverse)), None);
    let with_repeats = std::iter::from_fn(move || {
        let Reverse((route, list)) = heads.pop()?;
        lists[list] = &lists[list][1..];
        heads.extend(lists[list].first().map(|&next| Reverse((next, list))));
        Some(route)
    });
    with_repeats.filter(move |&route| last.replace(route) != Some(route))
}

impl Route {
    fn matches(&self, request: &Request) -> bool {
        self.wins(request.draw) && self.condition.holds(request)
    }

    fn wins(&self, draw: u64) -> bool {
        self.share.as_ref().is_none_or(|share| share.wins(draw))
    }

    fn explain(&self, request: &Request) -> Option<String> {
        self.condition.explain(request).or_else(|| {
            let group = &self.condition.weight().filter(|_| !self.wins(request.draw))?.group;
            Some(format!("this request's draw in the weight group {group} did not fall to it"))
        })
    }
}
