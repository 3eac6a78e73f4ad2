//! Predicts how a request would be handled, using the same code that serves requests. No plugin
//! runs, and nothing is sent.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use http::header::LOCATION;
use http::request::Parts;
use schemars::JsonSchema;
use serde::Serialize;

use super::cors;
use super::generation::Generation;
use super::request_flags::RequestFlags;
use super::route::{Next, Route};
use super::routing::RouteMatch;
use crate::chain::{DryRun, FilterPrediction};
use crate::exchange::{Client, Exchange, Facts, Failure, Kind, Response};
use crate::matching::Request;

/// A request to explain.
pub(crate) struct Question {
    pub(crate) head: Parts,
    /// The address that the connection comes from.
    pub(crate) peer: IpAddr,
    pub(crate) tls: bool,
    /// Without it, the listener is chosen by the port and the scheme.
    pub(crate) listener: Option<String>,
    pub(crate) port: u16,
    /// How many of the routes that were passed over to list.
    pub(crate) most_listed: usize,
}

/// The result of `explain`. To keep secrets out, it quotes no query and only CORS headers, and
/// shows a variable's reference instead of its value.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Explanation {
    pub(crate) route: Option<String>,
    /// Earlier routes that did not match, in file order. If there are too many, those whose host
    /// and path fit are kept.
    pub(crate) passed_over: Vec<PassedOver>,
    pub(crate) passed_over_count: usize,
    pub(crate) captures: BTreeMap<String, String>,
    pub(crate) filters: Vec<FilterPrediction>,
    /// What a CORS policy puts on the answer. Null if the route has no policy.
    pub(crate) cors_headers: Option<BTreeMap<String, String>>,
    pub(crate) outcome: Outcome,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct PassedOver {
    pub(crate) route: String,
    pub(crate) reason: String,
}

/// What becomes of the request unless a plugin decides otherwise.
#[derive(Serialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub(crate) enum Outcome {
    /// The path is null if it depends on an attribute.
    Forward {
        upstreams: Vec<Share>,
        path: Option<String>,
    },
    /// The path is null if it depends on an attribute.
    Files {
        root: String,
        path: Option<String>,
    },
    Respond {
        status: u16,
    },
    /// The location is null if it depends on an attribute.
    Redirect {
        status: u16,
        location: Option<String>,
    },
    Preflight {
        status: u16,
    },
    Refuse {
        status: u16,
        reason: String,
    },
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Share {
    pub(crate) name: String,
    pub(crate) weight: u64,
}

impl Generation {
    /// Fails if the question names a listener that does not exist.
    pub(crate) fn explain(&self, question: Question) -> Result<Explanation, &'static str> {
        let Question { head, peer, mut tls, listener: name, port, most_listed } = question;
        let listeners =
            self.listeners.iter().filter(|it| name.as_ref().is_none_or(|name| it.name == *name));
        let listener = listeners.min_by_key(|it| (it.is_secure != tls, it.port != port));
        let listener = listener.ok_or("no listener has that name; see `name` in [[listeners]]")?;
        tls |= listener.is_secure && name.is_some();
        let client = Client { tls, ..Client::new((peer, 0).into()) };
        let mut exchange = Exchange::new(Facts::new(Arc::new(client)));
        exchange.facts.listener = Some(listener.clone());
        let flags = RequestFlags::of(&head, false);
        let admitted = self.admit(head, flags, &mut exchange);
        let RouteMatch { route, stamp, admitted } = self.route(&mut exchange, flags, admitted);
        let route = &route;
        let is_preflight = stamp.as_ref().is_some_and(|stamp| stamp.is_preflight);
        let was_routed = route.facts.is_some()
            || admitted.as_ref().err().is_none_or(|failure| failure.kind == Kind::Forbidden)
                && !route.takes_for_listener(&exchange);
        let (passed_over, passed_over_count) = match was_routed && !flags.server_options {
            true => self.passed_over(route, &exchange, is_preflight, most_listed),
            false => (Vec::new(), 0),
        };

        let DryRun { mut filters, refusal, knows_path, may_have_attributes } =
            route.chain.dry_run(&mut exchange);
        for reason in filters.iter_mut().filter_map(|filter| filter.reason.as_mut()) {
            *reason = self.document.redact(reason);
        }
        let outcome = match (exchange.response.take(), refusal.map_or(admitted, Err)) {
            (Some(response), _) => self.answer(&response),
            (None, Err(failure)) => self.refusal(&failure),
            (None, Ok(())) if is_preflight => Outcome::Preflight { status: 200 },
            (None, Ok(())) => match route.redirect_by_attribute().filter(|_| may_have_attributes) {
                Some(status) => Outcome::Redirect { status: status.as_u16(), location: None },
                None => self.outcome(route, &mut exchange, flags, knows_path),
            },
        };
        let captures = exchange.facts.captures.iter();
        Ok(Explanation {
            route: route.facts.as_ref().map(|facts| facts.id.clone()),
            passed_over,
            passed_over_count,
            captures: captures.map(|(name, value)| (name.to_string(), value.clone())).collect(),
            filters,
            cors_headers: stamp.map(|stamp| {
                let lines = stamp.grant.iter();
                lines.map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect()
            }),
            outcome,
        })
    }

    fn passed_over(
        &self,
        taken: &Route,
        exchange: &Exchange,
        is_preflight: bool,
        most_listed: usize,
    ) -> (Vec<PassedOver>, usize) {
        let head = &exchange.request.head;
        let method = cors::asked_method(exchange).filter(|_| is_preflight);
        let (reasons, near) = head.viewed(&exchange.facts, |request| {
            let request = Request { method: method.as_ref().unwrap_or(request.method), ..*request };
            (self.router.explain(&request), self.router.near(&request))
        });
        let mut earlier: Vec<_> = (self.routes.iter().zip(reasons).enumerate())
            .take_while(|(_, (route, _))| route.id() != taken.id())
            .filter_map(|(index, (route, reason))| Some((index, route, reason?)))
            .collect();
        let count = earlier.len();
        earlier.sort_by_key(|(index, ..)| near.binary_search(index).is_err());
        earlier.truncate(most_listed);
        earlier.sort_by_key(|(index, ..)| *index);
        let listed = earlier.into_iter().map(|(_, route, reason)| PassedOver {
            route: route.id().into(),
            reason: self.document.redact(&reason),
        });
        (listed.collect(), count)
    }

    fn outcome(
        &self,
        route: &Route,
        exchange: &mut Exchange,
        flags: RequestFlags,
        knows_path: bool,
    ) -> Outcome {
        // Drop the query, since it may hold a secret from the client or from a filter.
        let _ = exchange.request.head.set_query(None);
        let next = self.next(route, exchange, flags);
        let path = knows_path.then(|| self.document.redact(exchange.request.head.target.path()));
        match next {
            Ok(Next::Forward(_)) => Outcome::Forward {
                upstreams: (route.upstreams().into_iter())
                    .map(|(name, weight)| Share { name: self.document.redact(name), weight })
                    .collect(),
                path,
            },
            Ok(Next::Files(files)) => Outcome::Files { root: files.shown_root(), path },
            Ok(Next::Answer(response)) => self.answer(&response),
            Err(failure) => self.refusal(&failure),
        }
    }

    fn answer(&self, response: &Response) -> Outcome {
        let status = response.status.as_u16();
        match response.headers.get(LOCATION).filter(|_| response.status.is_redirection()) {
            Some(location) => {
                let location = self.document.redact(&text(location.as_bytes()));
                Outcome::Redirect { status, location: Some(location) }
            }
            None => Outcome::Respond { status },
        }
    }

    fn refusal(&self, failure: &Failure) -> Outcome {
        let reason = self.document.redact(&failure.cause);
        Outcome::Refuse { status: failure.kind.status().as_u16(), reason }
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
