//! Detects a path rewrite that bypasses a guard.
//!
//! A rewrite can map two paths to one result, while a guard covers only one of them. With `/api/`
//! replaced by `/`, both `/api/admin` and `/api//api/admin` become `/admin`. A rewrite cannot be
//! inverted in general, so the other path is guessed: the end of the result is appended to each
//! prefix that the rewrite may have removed. The request is refused if a guard covers a guess and
//! the filters rewrite that guess to the same result.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::prefixes::Prefixes;
use super::{Bypasses, Lacking, PathGuard};
use crate::chain::EditedPath;
use crate::exchange::{Exchange, Failure, Kind, RequestHead};
use crate::gateway::route::Route;
use crate::matching::{PathStart, Request, Router, path};

/// A meaningless suffix. Only a guard of a whole prefix matches the prefix followed by this.
const NOTHING_IN_PARTICULAR: &str = "/-/-/-/-/-/-/-/-";
/// Trying the guesses for this many prefixes costs about as much as running the filters again.
const FEW_PREFIXES: usize = 2;

/// What is known at load of how one route changes paths.
pub(super) struct Rewriting {
    /// How many segments the native filters may add. `None` if only plugins can change the path.
    added_segments: Option<usize>,
    /// The most segments in any path pattern of the route or its filters.
    own_depth: usize,
    /// Like `own_depth`, but including the patterns of all guards.
    depth: usize,
    /// The prefixes of guards' patterns that this route's native filters remove.
    removed_prefixes: BTreeSet<String>,
}

/// A path that the filters might rewrite to the same result as the request's path.
struct Guess<'a> {
    prefix: &'a str,
    path: String,
    /// The rewrite removed segments that no pattern names, so the client chose them.
    is_cut_short: bool,
}

impl Rewriting {
    pub(super) fn of_all<'a>(
        routes: impl Iterator<Item = &'a Arc<Route>>,
        bypasses: &Bypasses,
        router: &Router,
    ) -> Vec<Option<Self>> {
        let starts_of = |index| router.condition(index).into_iter().flat_map(|it| it.path_starts());
        let guard_starts = bypasses.guards.iter().flat_map(|&guard| starts_of(guard));
        let guard_depth = guard_starts.map(|start| start.depth).max().unwrap_or(0);
        let mut prefixes = Prefixes::new(bypasses, router);
        let rewriting = |route: &Arc<Route>| {
            let conditions = route.chain.guard_conditions();
            let filter_starts = Vec::from_iter(conditions.flat_map(|it| it.path_starts()));
            let added_segments = route.chain.added_segments();
            if !bypasses.protections[route.index].forwards()
                || added_segments.is_none() && !route.chain.has_plugins()
                || filter_starts.is_empty() && bypasses.guards.is_empty()
            {
                return None;
            }
            let mut starts = Vec::from_iter(starts_of(route.index));
            if starts.is_empty() {
                starts.push(PathStart::default());
            }
            let removed_prefixes = match added_segments {
                Some(_) => prefixes.removed_by(route, &starts, &filter_starts),
                None => BTreeSet::new(),
            };
            let own_depth = starts.iter().chain(&filter_starts).map(|it| it.depth).max()?;
            let depth = own_depth.max(guard_depth);
            Some(Self { added_segments, own_depth, depth, removed_prefixes })
        };
        routes.map(rewriting).collect()
    }

    /// Generates the guesses. `arrived` is the normalized original path, and `sent` the rewritten
    /// one.
    fn guesses<'a>(&'a self, arrived: &'a str, sent: &'a str) -> impl Iterator<Item = Guess<'a>> {
        let count = |path: &str| path.matches('/').count();
        let normal = path::normalize(sent);
        let kept = arrived.rsplit('/').zip(normal.rsplit('/')).take_while(|(a, b)| a == b).count();
        let lost = count(arrived).saturating_sub(kept);
        let ends = arrived.match_indices('/').map(|(end, _)| end).chain([arrived.len()]);
        let own = ends.take(lost.min(self.depth) + 1).map(|end| &arrived[..end]);
        let others = self.removed_prefixes.iter().map(String::as_str);
        let prefixes = own.map(|it| (it, true)).chain(others.map(|it| (it, false)));
        prefixes.flat_map(move |(prefix, is_own)| {
            (0..=self.added_segments.unwrap_or(0)).map(move |added| {
                let end = path::strip_segments(sent, added);
                let is_cut_short = is_own
                    && !prefix.is_empty()
                    && end != "/"
                    && count(arrived) > self.own_depth + count(end)
                    && arrived.ends_with(&*path::normalize(end));
                Guess { prefix, path: [prefix, end].concat(), is_cut_short }
            })
        })
    }
}

impl Bypasses {
    /// Keeps what [`PathGuard::check_rewrite`] will need of a request for the route at `index`.
    pub(in crate::gateway) fn note_arrival(&self, index: usize, exchange: &mut Exchange) {
        if self.rewritings[index].as_ref().is_some_and(|it| it.added_segments.is_some()) {
            exchange.arrived_head = Some(Box::new(exchange.request.head.clone()));
        }
    }
}

impl PathGuard<'_> {
    /// Fails if the filters rewrote the path to what a better protected path would also become.
    pub(in crate::gateway) fn check_rewrite(
        &self,
        route: &Route,
        exchange: &mut Exchange,
    ) -> Result<(), Failure> {
        let rewriting = self.bypasses.rewritings.get(route.index).and_then(Option::as_ref);
        let Some(rewriting) = rewriting.filter(|_| route.facts.is_some()) else { return Ok(()) };
        let Some(arrived) = exchange.arrived_head.take().or_else(|| before_plugins(exchange))
        else {
            return Ok(());
        };
        let sent = exchange.request.head.target.clone();
        let arrived_path = path::normalize(arrived.target.path());
        let check = Check { guard: *self, route, arrived: &arrived, sent: sent.path() };
        // A fixed result removes the prefix of every guard, and no guess would count.
        if rewriting.removed_prefixes.len() > FEW_PREFIXES
            && check.same_result(&arrived, exchange).is_some_and(|it| it.is_fixed)
        {
            return Ok(());
        }
        let guard = (rewriting.guesses(&arrived_path, sent.path()))
            .filter(|guess| guess.path != arrived_path)
            .find_map(|guess| check.bypassed_guard(&guess, exchange));
        guard.map_or(Ok(()), |guard| {
            let cause = format!("the path is rewritten to the same as one that {guard} guards");
            Err(Failure::new(Kind::BadRequest, cause))
        })
    }
}

/// The rewrite check for one request, after its filters have run.
struct Check<'a> {
    guard: PathGuard<'a>,
    route: &'a Route,
    arrived: &'a RequestHead,
    sent: &'a str,
}

impl Check<'_> {
    /// Names a guard that covers the guess but not the request, if both rewrite to the same path.
    fn bypassed_guard(&self, guess: &Guess, exchange: &mut Exchange) -> Option<String> {
        let condition = self.guard.router.condition(self.route.index);
        let is_ours = condition.is_none_or(|it| it.allows_path(&path::normalize(&guess.path)));
        if !is_ours && !guess.is_cut_short {
            return None;
        }
        let head = self.with_path(&guess.path)?;
        let guard = self.guard_of(&head, is_ours, None, exchange)?;
        let own = self.same_result(self.arrived, exchange);
        if own.as_ref().is_some_and(|it| it.is_fixed) {
            return None;
        }
        let is_natives_work = own.is_some();
        // A plugin's rewrite cannot be tried on the guess, so after one every guess counts.
        if is_natives_work && self.same_result(&head, exchange).is_none() {
            return None;
        }
        if is_natives_work && guess.is_cut_short {
            return Some(guard);
        }
        // Ignore a guard of the whole prefix. `/v1/**` and `/v2/**` may lead to the same backend
        // paths under different rules on purpose.
        let way_in = self.with_path(&[guess.prefix, NOTHING_IN_PARTICULAR].concat())?;
        is_ours.then(|| self.guard_of(&head, true, Some(&way_in), exchange))?
    }

    /// Names a route or filter that matches `head`, but matches neither the request nor `ignored`.
    fn guard_of(
        &self,
        head: &RequestHead,
        is_ours: bool,
        ignored: Option<&RequestHead>,
        exchange: &Exchange,
    ) -> Option<String> {
        let PathGuard { router, bypasses, routes } = self.guard;
        let taken = self.route.index;
        let is_guard = |guard| bypasses.protects(guard, taken, Lacking::Protective, router);
        let route_for = |request: &Request| match is_ours {
            true => {
                router.guard_before(taken, request, bypasses.protections[taken].paths, &is_guard)
            }
            false => router.find(request).map(|found| found.index).filter(|it| is_guard(*it)),
        };
        let route_for = |head: &RequestHead| head.viewed(&exchange.facts, route_for);
        if let Some(guard) = route_for(head).filter(|it| Some(*it) != ignored.and_then(route_for)) {
            return Some(format!("route `{}`", routes[guard].id()));
        }
        let others = [self.arrived, ignored.unwrap_or(self.arrived)];
        let filter =
            self.route.chain.guard_only_for(head, &others, exchange).filter(|_| is_ours)?;
        Some(format!("filter `{filter}`"))
    }

    /// Runs the native path filters on `head`, and returns the result if it equals the path to be
    /// sent.
    fn same_result(&self, head: &RequestHead, exchange: &mut Exchange) -> Option<EditedPath> {
        let edited = edited_path(head, false, self.route, self.guard.router, exchange);
        edited.filter(|it| path::normalize(&it.path) == path::normalize(self.sent))
    }

    fn with_path(&self, path: &str) -> Option<RequestHead> {
        let mut head = self.arrived.clone();
        head.set_path(path).ok().map(|()| head)
    }
}

/// Rebuilds the head with its original method and target. `None` if the path has not changed.
fn before_plugins(Exchange { request, facts, .. }: &Exchange) -> Option<Box<RequestHead>> {
    if request.head.target.path() == facts.target.path() {
        return None;
    }
    let mut head = RequestHead { method: facts.method.clone(), ..request.head.clone() };
    head.set_target(&path::resolve(facts.target.path()).ok()?, facts.target.query()).ok()?;
    Some(Box::new(head))
}

pub(super) fn edited_path(
    head: &RequestHead,
    ignores_conditions: bool,
    route: &Route,
    router: &Router,
    exchange: &mut Exchange,
) -> Option<EditedPath> {
    let condition = router.condition(route.index);
    let captures = head.viewed(&exchange.facts, |request| condition.map(|it| it.captures(request)));
    route.chain.edited_path(head, captures.unwrap_or_default(), ignores_conditions, exchange)
}
