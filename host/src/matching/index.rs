//! Routes by their hosts, paths and fields, so that a request is tested against few of them.

use http::HeaderName;

use super::field_index::FieldIndex;
use super::host_pattern::Host;
use super::pattern::Pattern;
use super::segment::Case;
use super::trie::Trie;
use super::{Condition, Request, path_pattern};

/// Fewer routes with one host and path are tried in turn, which is quicker.
const MIN_ROUTES_FOR_FIELDS: usize = 4;

type PathIndex = Trie<Leaf>;

/// The routes that have one host and path.
#[derive(Debug, Default)]
struct Leaf {
    /// In ascending order.
    routes: Vec<usize>,
    by_field: Option<Box<FieldIndex>>,
}

#[derive(Debug)]
pub(super) struct Index {
    /// With `Case::Ignored`, a trailing slash is ignored too.
    case: Case,
    for_any_host: PathIndex,
    by_host: Option<Trie<PathIndex>>,
}

impl Index {
    /// The routes must come in ascending order.
    pub(super) fn new<'a>(
        routes: impl IntoIterator<Item = usize>,
        condition_of: impl Fn(usize) -> &'a Condition,
        case: Case,
    ) -> Self {
        let mut for_any_host = PathIndex::default();
        let mut by_host: Option<Trie<PathIndex>> = None;
        for index in routes {
            let condition = condition_of(index);
            for host in or_any(condition.host_patterns()) {
                let paths = match host {
                    Some(_) => by_host.get_or_insert_default().entry(host, Case::Exact),
                    None => &mut for_any_host,
                };
                for path in or_any(condition.path_patterns()) {
                    let routes = &mut paths.entry(path, case).routes;
                    if routes.last() != Some(&index) {
                        routes.push(index);
                    }
                }
            }
        }
        let mut index_fields = |paths: &mut PathIndex| {
            paths.for_each_mut(&mut |leaf| {
                if leaf.routes.len() >= MIN_ROUTES_FOR_FIELDS {
                    let routes = leaf.routes.iter().map(|&index| (index, condition_of(index)));
                    leaf.by_field = FieldIndex::new(routes, case).map(Box::new);
                }
            });
        };
        by_host.iter_mut().for_each(|by_host| by_host.for_each_mut(&mut index_fields));
        index_fields(&mut for_any_host);
        Self { case, for_any_host, by_host }
    }

    /// The first route before `limit` that may match the request with `path`, and passes `test`.
    pub(super) fn first_before(
        &self,
        limit: usize,
        request: &Request,
        path: &str,
        test: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let mut first = limit;
        let mut search = |routes: &[usize]| {
            let mut earlier = routes.iter().copied().take_while(|&index| index < first);
            first = earlier.find(|&index| test(index)).unwrap_or(first);
        };
        self.visit_leaves(request.authority, path, |leaf| match &leaf.by_field {
            None => search(&leaf.routes),
            Some(by_field) => by_field.matching(request).into_iter().for_each(&mut search),
        });
        (first < limit).then_some(first)
    }

    /// The lists of routes whose host and path may match.
    pub(super) fn near(&self, request: &Request) -> Vec<&[usize]> {
        let mut lists = Vec::new();
        let Request { authority, normalized_path, .. } = request;
        self.visit_leaves(authority, normalized_path, |leaf| lists.push(&leaf.routes[..]));
        lists
    }

    /// The lists of routes that may match once the request has any cookies, and any value in the
    /// headers that `may_come` accepts.
    pub(super) fn foresee(
        &self,
        request: &Request,
        may_come: &dyn Fn(&HeaderName) -> bool,
    ) -> Vec<&[usize]> {
        let mut lists = Vec::new();
        self.visit_leaves(request.authority, request.normalized_path, |leaf| {
            let Some(by_field) = &leaf.by_field else { return lists.push(&leaf.routes[..]) };
            lists.extend(by_field.matching(request));
            by_field.unforeseeable(may_come, |routes| lists.push(routes));
        });
        lists
    }

    /// Visits the lists of routes that may match all that `condition` does.
    pub(super) fn visit_covering(&self, condition: &Condition, mut visit: impl FnMut(&[usize])) {
        // A route that covers this one covers its first host and its first path.
        let mut search = |paths: &PathIndex| {
            paths.visit_covering(
                condition.path_patterns().next(),
                &mut |leaf| match &leaf.by_field {
                    None => visit(&leaf.routes),
                    Some(by_field) => by_field.visit_covering(condition, &mut visit),
                },
            );
        };
        if let Some(by_host) = &self.by_host {
            by_host.visit_covering(condition.host_patterns().next(), &mut search);
        }
        search(&self.for_any_host);
    }

    fn visit_leaves<'a>(&'a self, authority: &str, path: &str, mut visit: impl FnMut(&'a Leaf)) {
        let path = path.strip_suffix('/').filter(|_| self.case == Case::Ignored).unwrap_or(path);
        let mut search = |paths: &'a PathIndex| {
            paths.visit_matching(path_pattern::segments(path), self.case, &mut visit);
        };
        if let Some(by_host) = &self.by_host {
            by_host.visit_matching(Host::new(authority).labels(), Case::Exact, &mut search);
        }
        search(&self.for_any_host);
    }
}

/// The patterns, or one `None` if there are none.
fn or_any<'a>(
    mut patterns: impl Iterator<Item = &'a Pattern>,
) -> impl Iterator<Item = Option<&'a Pattern>> {
    std::iter::once(patterns.next()).chain(patterns.map(Some))
}
