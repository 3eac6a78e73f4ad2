//! Chooses a request's route. Serving and `explain` both call `Generation::route`.

use std::sync::Arc;

use http::HeaderName;

use super::cors::{self, Stamp};
use super::generation::Generation;
use super::request_flags::RequestFlags;
use super::route::{Cors, Route};
use crate::exchange::{Exchange, Failure};
use crate::matching::Request;

/// The route that a request matched, and whether it is admitted.
pub(super) struct RouteMatch {
    /// If no route matched, this has only the default filters. If the listener or the CORS policy
    /// answers the request, it has only the logging filters.
    pub(super) route: Arc<Route>,
    /// None where no CORS policy applies.
    pub(super) stamp: Option<Box<Stamp>>,
    /// If this is an error, the request is refused after the route's filters have run.
    pub(super) admitted: Result<(), Failure>,
}

impl Generation {
    /// `admitted` says whether the request is well-formed. The route is also noted in the exchange.
    pub(super) fn route(
        &self,
        exchange: &mut Exchange,
        flags: RequestFlags,
        admitted: Result<(), Failure>,
    ) -> RouteMatch {
        let is_routable = admitted.is_ok() && !flags.server_options;
        if let Some(route) = &self.listener_route
            && is_routable
            && route.takes_for_listener(exchange)
        {
            return RouteMatch { route: route.clone(), stamp: None, admitted };
        }
        let may_be_preflight = self.has_cors && is_routable;
        let preflight = may_be_preflight.then(|| self.route_preflight(exchange)).flatten();
        let found = preflight.unwrap_or_else(|| self.route_request(exchange, flags, admitted));
        exchange.facts.route = found.route.facts.clone();
        exchange.facts.failure = found.admitted.as_ref().err().map(|failure| failure.kind);
        exchange.request.head.keep_host = found.route.preserve_host;
        found
    }

    /// None unless this is a preflight for a request that a CORS policy covers.
    fn route_preflight(&self, exchange: &Exchange) -> Option<RouteMatch> {
        let asked = cors::asked_method(exchange)?;
        let head = &exchange.request.head;
        let may_come = |name: &HeaderName| cors::may_come_with(&head.headers, name);
        let judge = |cors: &Cors| cors.policy.judge_preflight(&asked, &head.headers);
        let cors = head.viewed(&exchange.facts, |request| {
            let request = Request { method: &asked, ..*request };
            let mut last = &self.no_route;
            // Any candidate route may allow the preflight, because the real request is checked
            // again.
            for index in self.router.foresee(&request, &may_come) {
                last = &self.routes[index];
                if last.cors.as_ref().is_some_and(|cors| judge(cors).1.is_ok()) {
                    break;
                }
            }
            last.cors.as_ref()
        })?;
        let (stamp, admitted) = judge(cors);
        Some(RouteMatch { route: cors.logging_route.clone(), stamp: Some(stamp), admitted })
    }

    fn route_request(
        &self,
        exchange: &mut Exchange,
        flags: RequestFlags,
        admitted: Result<(), Failure>,
    ) -> RouteMatch {
        let declared = admitted.and_then(|()| self.declared_route(exchange, flags));
        let route = *declared.as_ref().unwrap_or(&&self.no_route);
        let admitted = declared.map(drop);
        let stamp = match route.cors.as_ref().map(|cors| (cors, cors.policy.judge(exchange))) {
            None => None,
            Some((_, (stamp, Ok(())))) => Some(stamp),
            Some((cors, (stamp, refusal))) => {
                let (route, admitted) = (cors.logging_route.clone(), admitted.and(refusal));
                return RouteMatch { route, stamp: Some(stamp), admitted };
            }
        };
        // A request that no earlier route takes goes to the service that its path names.
        let is_unmatched =
            Arc::ptr_eq(route, &self.no_route) && admitted.is_ok() && !flags.server_options;
        let services = self.service_routes.as_ref().filter(|_| is_unmatched);
        let of_service = services.and_then(|all| all.find(exchange.request.head.target.path()));
        RouteMatch { route: of_service.unwrap_or_else(|| route.clone()), stamp, admitted }
    }

    fn declared_route(
        &self,
        exchange: &mut Exchange,
        flags: RequestFlags,
    ) -> Result<&Arc<Route>, Failure> {
        if flags.server_options {
            return Ok(&self.no_route);
        }
        let Exchange { request, facts, .. } = &*exchange;
        let found = request.head.viewed(facts, |request| {
            let found = self.router.find(request);
            let index = found.as_ref().map_or(usize::MAX, |found| found.index);
            if self.service_routes.as_ref().is_some_and(|it| it.wins_over(index, request.path)) {
                return self
                    .path_guard()
                    .check_spelling(self.no_route.index, request)
                    .map(|()| None);
            }
            let Some(found) = found else { return Ok(None) };
            self.path_guard().check_spelling(found.index, request).map(|()| Some(found))
        })?;
        let route = found.map_or(&self.no_route, |found| {
            exchange.facts.captures = found.captures;
            &self.routes[found.index]
        });
        self.bypasses.note_arrival(route.index, exchange);
        Ok(route)
    }
}
