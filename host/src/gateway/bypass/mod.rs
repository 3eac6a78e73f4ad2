//! The path guard: refuses requests that would bypass a protected route.
//!
//! A guard is a route that refuses requests, or that runs a filter which another route to the same
//! backend lacks. Suppose `/admin/**` needs a token and `/**` does not. `/ADMIN/x` matches the open
//! route, but the backend may serve it as `/admin/x`. At load, `protection` summarizes each route
//! so that routes can be compared. After routing, `check_spelling` answers 400 if a backend could
//! read the request as one for a guard. After the filters, `check_rewrite` does the same if the
//! path was rewritten to what a guarded path would become.

mod prefixes;
mod protection;
mod rewrites;
mod warnings;

use std::sync::Arc;

use http::Method;

use self::protection::{Lacking, Protection};
use self::rewrites::Rewriting;
use super::route::Route;
use crate::config::{self, Config};
use crate::exchange::{Client, Exchange, Facts, Failure, Kind};
use crate::matching::{Request, Router};

/// `protections` and `rewritings` have one item per route, and a last one for registered services.
pub(super) struct Bypasses {
    protections: Vec<Protection>,
    /// The indexes of the routes that may have a protection which another route lacks.
    guards: Vec<usize>,
    /// None where no rewritten path can get past a guard.
    rewritings: Vec<Option<Rewriting>>,
}

/// The checks of a request, with the parts of a generation that they need.
#[derive(Clone, Copy)]
pub(super) struct PathGuard<'a> {
    pub(super) bypasses: &'a Bypasses,
    pub(super) router: &'a Router,
    pub(super) routes: &'a [Arc<Route>],
}

impl Bypasses {
    /// `routes` are the compiled forms of `written`, followed by the route for unmatched requests.
    pub(super) fn new<'a>(
        config: &Config,
        written: &[&config::Route],
        routes: impl Iterator<Item = &'a Arc<Route>>,
        router: &mut Router,
    ) -> Self {
        let protections = Protection::of_all(config, written);
        let guards = Protection::guards_among(&protections);
        router.set_guards(&guards);
        let mut bypasses = Self { protections, guards, rewritings: Vec::new() };
        bypasses.rewritings = Rewriting::of_all(routes, &bypasses, router);
        bypasses
    }

    /// Whether route `guard` blocks requests to a backend that route `taken` lets through.
    fn protects(&self, guard: usize, taken: usize, lacking: Lacking, router: &Router) -> bool {
        // A final catch-all refusal, such as a 404, is the same as having no route, and so is no
        // guard.
        let is_last_resort = || {
            let conditions = router.condition(guard).zip(router.condition(taken));
            guard > taken
                && self.protections[guard].refuses
                && conditions.is_some_and(|(guard, taken)| guard.covers(taken))
        };
        self.protections[guard].is_bypassed_by(&self.protections[taken], lacking)
            && !is_last_resort()
    }

    fn mistaken_for(&self, taken: usize, request: &Request, router: &Router) -> Option<usize> {
        let lacking =
            if request.method == Method::HEAD { Lacking::Protective } else { Lacking::Any };
        let is_guard = |guard| self.protects(guard, taken, lacking, router);
        router.mistaken_for(taken, request, self.protections[taken].paths, &is_guard)
    }
}

impl PathGuard<'_> {
    /// Fails if a backend could read the request as belonging to a route other than `taken`.
    pub(super) fn check_spelling(&self, taken: usize, request: &Request) -> Result<(), Failure> {
        let Some(other) = self.bypasses.mistaken_for(taken, request, self.router) else {
            return Ok(());
        };
        let other = self.routes[other].id();
        let cause = format!("some backends would read the request as one of route `{other}`");
        Err(Failure::new(Kind::BadRequest, cause))
    }
}

/// An exchange for testing paths while the configuration loads.
fn blank_exchange() -> Exchange {
    Exchange::new(Facts::new(Arc::new(Client::new(([127, 0, 0, 1], 0).into()))))
}
