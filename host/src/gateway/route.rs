//! A route as it is served: its filters, and where its requests go.

use std::sync::Arc;

use http::header::LOCATION;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::cors::{Cors, Policy};
use crate::config::{self, Action, Config, ConfigError, ResolvedFilter, Respond};
use crate::exchange::{Exchange, Failure, Kind, Response, RouteFacts};
use crate::filters::{Catalog, Chain, Template};
use crate::upstream::{Upstream, Upstreams};

pub(super) struct Route {
    /// None for the requests that no route takes.
    pub(super) facts: Option<Arc<RouteFacts>>,
    pub(super) chain: Chain,
    pub(super) preserve_host: bool,
    pub(super) cors: Option<Cors>,
    destination: Destination,
}

enum Destination {
    Nowhere,
    /// Each with the sum of the weights up to and including its own.
    Upstreams(Vec<(u64, Arc<Upstream>)>),
    Respond(Respond),
    Redirect {
        to: Template,
        status: StatusCode,
        keep_query: bool,
    },
}

/// What a route does with a request that its filters have let through.
pub(super) enum Next<'a> {
    Forward(&'a Upstream),
    Answer(Response),
}

impl Route {
    pub(super) fn new(
        route: &config::Route,
        catalog: &Catalog,
        upstreams: &Upstreams,
    ) -> Result<Self, ConfigError> {
        let name = format!("route `{}`", *route.id);
        let captures = route.condition.capture_names();
        let destination = match &route.action {
            Action::Upstream(targets) => {
                let mut sum = 0;
                let weighted = targets.iter().filter_map(|target| {
                    sum += u64::from(target.weight);
                    Some((sum, upstreams.get(target.name.as_str())?.clone()))
                });
                Destination::Upstreams(weighted.collect())
            }
            Action::Respond(respond) => Destination::Respond(respond.clone()),
            Action::Redirect(redirect) => {
                let to = Template::parse(&redirect.to)?;
                to.check_captures(&name, &captures)?;
                Destination::Redirect {
                    to,
                    status: redirect.status,
                    keep_query: redirect.keep_query,
                }
            }
        };
        Ok(Self {
            facts: Some(Arc::new(RouteFacts {
                id: route.id.value.clone(),
                service: route.service.clone(),
            })),
            chain: Chain::new(&route.filters, catalog, &name, Some(&captures))?,
            preserve_host: route.preserve_host,
            cors: None,
            destination,
        })
    }

    pub(super) fn for_unmatched(config: &Config, catalog: &Catalog) -> Result<Self, ConfigError> {
        Ok(Self {
            facts: None,
            chain: Chain::new(&config.default_filters, catalog, "no route", None)?,
            preserve_host: false,
            cors: None,
            destination: Destination::Nowhere,
        })
    }

    pub(super) fn with_cors(
        self,
        policy: Option<Arc<Policy>>,
        filters: &[ResolvedFilter],
        catalog: &Catalog,
    ) -> Result<Self, ConfigError> {
        let Some(policy) = policy else { return Ok(self) };
        let logging = filters.iter().filter(|filter| *filter.entry.name == "logging");
        let stand_in = Arc::new(Self {
            facts: self.facts.clone(),
            chain: Chain::new(&Vec::from_iter(logging.cloned()), catalog, "", None)?,
            preserve_host: false,
            cors: None,
            destination: Destination::Respond(Respond {
                status: StatusCode::OK,
                headers: HeaderMap::new(),
                body: Default::default(),
            }),
        });
        Ok(Self { cors: Some(Cors { policy, stand_in }), ..self })
    }

    /// Empty for the requests that no route takes.
    pub(super) fn id(&self) -> &str {
        self.facts.as_ref().map_or("", |facts| &facts.id)
    }

    /// Their names and weights.
    pub(super) fn upstreams(&self) -> impl Iterator<Item = (&str, u64)> {
        let weighted =
            if let Destination::Upstreams(it) = &self.destination { &it[..] } else { &[] };
        weighted.iter().scan(0, |before, (sum, upstream)| {
            Some((&*upstream.name, sum - std::mem::replace(before, *sum)))
        })
    }

    /// Its status, if the route redirects to a place that depends on an attribute.
    pub(super) fn redirect_by_attribute(&self) -> Option<StatusCode> {
        match &self.destination {
            Destination::Redirect { to, status, .. } if to.asks_for_attributes() => Some(*status),
            _ => None,
        }
    }

    pub(super) fn next<'a>(
        &'a self,
        exchange: &Exchange,
        all: &'a Upstreams,
    ) -> Result<Next<'a>, Failure> {
        let chosen = exchange.chosen_upstream.as_ref().and_then(|name| all.get(name));
        match (&self.destination, chosen) {
            (Destination::Nowhere, _) => Err(Failure::new(Kind::NoRoute, "no route matches")),
            // A route that answers by itself may be there to keep requests from the upstreams.
            (Destination::Upstreams(_), Some(chosen)) => Ok(Next::Forward(chosen)),
            (Destination::Upstreams(weighted), _) => {
                let draw = fastrand::u64(..weighted.last().map_or(0, |(sum, _)| *sum).max(1));
                let drawn =
                    weighted.iter().find(|(sum, _)| draw < *sum).map(|(_, it)| Next::Forward(it));
                drawn.ok_or_else(|| Failure::new(Kind::Unavailable, "the route has no upstream"))
            }
            (Destination::Respond(Respond { status, headers, body }), _) => {
                Ok(Next::Answer(Response::local(*status, headers.clone(), body.clone())))
            }
            (Destination::Redirect { to, status, keep_query }, _) => {
                let query =
                    exchange.request.head.target.query().filter(|it| *keep_query && !it.is_empty());
                let location = HeaderValue::try_from(with_query(to.url(exchange)?, query))
                    .map_err(|cause| Failure::caused_by(Kind::BadRequest, &cause))?;
                Ok(Next::Answer(Response::local(
                    *status,
                    HeaderMap::from_iter([(LOCATION, location)]),
                    "",
                )))
            }
        }
    }
}

fn with_query(mut url: String, query: Option<&str>) -> String {
    if let Some(query) = query {
        let end = url.find('#').unwrap_or(url.len());
        let separator = if url[..end].contains('?') { '&' } else { '?' };
        url.insert_str(end, &format!("{separator}{query}"));
    }
    url
}
