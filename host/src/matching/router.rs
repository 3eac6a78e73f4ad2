//! Finds the first route that matches a request, without trying them all.

use std::sync::Arc;

use http::HeaderName;

use super::host_pattern::Host;
use super::pattern::Pattern;
use super::trie::Trie;
use super::weight::Share;
use super::{Captures, Condition, Request, path_pattern, readings};

/// Of the earlier routes that share a place in the index, how many at either end are tried as a
/// route's shadow. It keeps the search linear when thousands differ only in, say, a header.
const SHADOW_CANDIDATES: usize = 64;

/// Routes by path; each list is in ascending order.
type PathIndex = Trie<Vec<usize>>;

/// The routes' conditions, in order. A route is known by its index.
#[derive(Debug)]
pub(crate) struct Router {
    routes: Vec<Route>,
    for_any_host: PathIndex,
    by_host: Option<Trie<PathIndex>>,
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

/// A request that one route takes, but that a backend could read as meant for an earlier one.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the path matches an earlier route as some backends read its `%2F`, `\\` or `;`")]
pub(crate) struct Ambiguous {
    pub(crate) earlier: usize,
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
        let mut for_any_host = PathIndex::default();
        let mut by_host: Option<Trie<PathIndex>> = None;
        for (index, condition) in conditions.iter().enumerate() {
            for host in or_any(condition.host_patterns()) {
                let paths = match host {
                    Some(_) => by_host.get_or_insert_default().entry(host),
                    None => &mut for_any_host,
                };
                for path in or_any(condition.path_patterns()) {
                    let routes = paths.entry(path);
                    if routes.last() != Some(&index) {
                        routes.push(index);
                    }
                }
            }
        }
        let shares = Share::of_each(conditions.iter().map(|condition| condition.weight()));
        let routes = conditions.into_iter().zip(shares);
        let routes = routes.map(|(condition, share)| Route { condition, share }).collect();
        Self { routes, for_any_host, by_host }
    }

    pub(crate) fn find(&self, request: &Request) -> Result<Option<Match>, Ambiguous> {
        let Some(index) = self.first_before(self.routes.len(), request) else { return Ok(None) };
        for path in readings::with_merged_slashes(request.path) {
            let reread = Request { normalized_path: &path, ..*request };
            if let Some(earlier) = self.first_before(index, &reread) {
                return Err(Ambiguous { earlier });
            }
        }
        Ok(Some(Match { index, captures: self.routes[index].condition.captures(request) }))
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
        let mut near = Vec::new();
        self.visit_candidates(request, |routes| near.extend(routes));
        near.sort_unstable();
        near.dedup();
        near
    }

    /// In order, the routes that could take the request that a preflight announces. It will have
    /// unknown cookies, another draw, and any value in the headers that `may_come` picks.
    pub(crate) fn foresee(
        &self,
        request: &Request,
        may_come: &dyn Fn(&HeaderName) -> bool,
    ) -> Vec<usize> {
        let mut possible = Vec::new();
        for index in self.near(request) {
            let Route { condition, share } = &self.routes[index];
            if condition.may_hold(request, may_come) && !share.as_ref().is_some_and(Share::is_zero)
            {
                possible.push(index);
                if condition.is_foreseeable() {
                    break;
                }
            }
        }
        possible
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
        let mut first = limit;
        self.visit_candidates(request, |routes| {
            let mut earlier = routes.iter().copied().take_while(|&index| index < first);
            first = earlier.find(|&index| self.routes[index].matches(request)).unwrap_or(first);
        });
        (first < limit).then_some(first)
    }

    /// Visits the lists of routes whose host and path may match.
    pub(super) fn visit_candidates(&self, request: &Request, mut visit: impl FnMut(&Vec<usize>)) {
        let mut search = |paths: &PathIndex| {
            paths.visit_matching(path_pattern::segments(request.normalized_path), &mut visit);
        };
        if let Some(by_host) = &self.by_host {
            by_host.visit_matching(Host::new(request.authority).labels(), &mut search);
        }
        search(&self.for_any_host);
    }

    fn shadow_of(&self, index: usize) -> Option<usize> {
        let condition = &self.routes[index].condition;
        let mut first = index;
        // A route that covers this one covers its first host and its first path.
        let mut search = |paths: &PathIndex| {
            paths.visit_covering(condition.path_patterns().next(), &mut |routes| {
                let earlier = &routes[..routes.partition_point(|&other| other < first)];
                let (oldest, rest) = earlier.split_at(earlier.len().min(SHADOW_CANDIDATES));
                let newest = &rest[rest.len().saturating_sub(SHADOW_CANDIDATES)..];
                let covers = |&other: &usize| self.routes[other].condition.covers(condition);
                first = oldest.iter().chain(newest).copied().find(covers).unwrap_or(first);
            });
        };
        if let Some(by_host) = &self.by_host {
            by_host.visit_covering(condition.host_patterns().next(), &mut search);
        }
        search(&self.for_any_host);
        (first < index).then_some(first)
    }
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

/// The patterns, or one `None` if there are none.
fn or_any<'a>(
    mut patterns: impl Iterator<Item = &'a Pattern>,
) -> impl Iterator<Item = Option<&'a Pattern>> {
    std::iter::once(patterns.next()).chain(patterns.map(Some))
}
