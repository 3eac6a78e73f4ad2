//! A route as it is served: its filters, and where its requests go.

use std::sync::Arc;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::cors::Policy;
use super::files::Files;
use super::listener_answers::ListenerAnswers;
use super::process_state::Readiness;
use super::route_metrics::RouteMetrics;
use super::split::{Side, Split};
use super::target::{self, Fallback, Target};
use crate::chain::{Chain, Template};
use crate::config::fallback::Substitute;
use crate::config::{self, Action, Config, ConfigError, Errors, ResolvedFilter, Respond};
use crate::exchange::{Exchange, Failure, Kind, Response, RouteFacts};
use crate::filters::Catalog;
use crate::filters::native::{CacheFilter, CompressFilter, strip_prefix};
use crate::runtime::carryover::{Carryover, Revision};
use crate::upstream::{Upstream, UpstreamPolicy, Upstreams};

pub(super) struct Route {
    /// The route's index among the enabled routes. Registered services share the index after the
    /// last.
    pub(super) index: usize,
    /// None for the requests that no route takes.
    pub(super) facts: Option<Arc<RouteFacts>>,
    pub(super) chain: Arc<Chain>,
    /// Present if the route has a `cache`. It is part of every key, and changes with any setting
    /// that could change an answer, or who may see it.
    pub(super) cache_revision: Option<Revision>,
    /// Whether a filter needs the headers as the client sent them.
    pub(super) keeps_headers: bool,
    pub(super) preserve_host: bool,
    pub(super) cors: Option<Cors>,
    pub(super) metrics: Arc<RouteMetrics>,
    destination: Destination,
}

pub(super) struct Cors {
    pub(super) policy: Arc<Policy>,
    /// The route for preflights and CORS refusals. It runs only the logging filters.
    pub(super) logging_route: Arc<Route>,
}

enum Destination {
    Nowhere,
    Upstreams(Split, Option<Box<Fallback>>),
    Files(Box<Files>),
    Listener(ListenerAnswers),
    /// A registered service, which the path's first segment names.
    Service(Arc<Upstream>),
    Health(Readiness),
    Respond(Respond),
    Redirect {
        to: Template,
        status: StatusCode,
        keep_query: bool,
    },
}

/// What a route does with a request that its filters have let through.
pub(super) enum Next<'a> {
    Forward(Target<'a>),
    Answer(Response),
    Files(&'a Files),
}

/// What a generation's routes are built from.
pub(super) struct RouteBuilder<'a> {
    pub(super) config: &'a Config,
    pub(super) catalog: &'a Catalog,
    pub(super) upstreams: &'a Upstreams,
    pub(super) readiness: &'a Readiness,
    /// The gateway's `[cors]`.
    pub(super) cors: Option<Arc<Policy>>,
    pub(super) carryover: &'a Carryover,
    /// The revision of the settings outside the routes that cached answers depend on.
    pub(super) identities: Revision,
}

impl RouteBuilder<'_> {
    pub(super) fn route(
        &self,
        index: usize,
        route: &config::Route,
        errors: &mut Errors,
    ) -> Option<Arc<Route>> {
        let (name, captures) = (format!("route `{}`", *route.id), route.condition.capture_names());
        self.catalog.check_captures(&route.filters, &name, &captures, errors);
        let policy = errors.check(Policy::of_route(route, self.cors.as_ref())).flatten();
        let destination = errors.check_route(self.destination(route, &name, &captures))?;
        let built = Route {
            facts: Some(Arc::new(RouteFacts {
                id: route.id.value.clone(),
                shown_id: route.id.shown(),
                service: route.service.clone(),
                ends_streams_at_expiry: route.end_streams_at_expiry,
            })),
            preserve_host: route.preserve_host,
            destination,
            ..self.with_filters(index, &route.id, &route.filters, || route.describe())
        };
        Some(Arc::new(built.with_cors(policy)))
    }

    /// The route for the requests that no other takes.
    pub(super) fn unmatched(&self, index: usize) -> Arc<Route> {
        let route = self.with_filters(index, "", &self.config.default_filters, String::new);
        Arc::new(route.with_cors(self.cors.clone()))
    }

    /// A route that leads nowhere yet. It goes on with the counts of the served route `id`.
    fn with_filters(
        &self,
        index: usize,
        id: &str,
        filters: &[ResolvedFilter],
        describe: impl FnOnce() -> String,
    ) -> Route {
        let chain = self.carryover.carry(id, self.catalog.chain(filters));
        let cache_revision = chain.has::<CacheFilter>().then(|| {
            let settings = (self.identities, describe(), self.catalog.fingerprint(filters));
            self.carryover.revision(id, settings)
        });
        Route {
            index,
            facts: None,
            keeps_headers: cache_revision.is_some() || chain.has::<CompressFilter>(),
            chain,
            cache_revision,
            preserve_host: false,
            cors: None,
            metrics: self.carryover.get_or(id, RouteMetrics::default),
            destination: Destination::Nowhere,
        }
    }

    fn destination(
        &self,
        route: &config::Route,
        name: &str,
        captures: &[&str],
    ) -> Result<Destination, ConfigError> {
        Ok(match &route.action {
            Action::Upstream(targets) => {
                let sides = targets.iter().filter_map(|target| {
                    let upstream = self.upstreams.get(target.name.as_str())?.clone();
                    let policy =
                        target.overridden.as_ref().map(|it| upstream.policy_for(&route.id, it));
                    Some(Side { weight: target.weight, policy: policy.map(Box::new), upstream })
                });
                let fallback = route.fallback.as_ref();
                if fallback.is_some_and(|it| matches!(it.substitute, Substitute::Outbox))
                    && let Some(entry) = self.catalog.attempt_filter(&route.filters)
                {
                    let cause = format!(
                        "`{}` edits each attempt, and the outbox of {name} would deliver without it",
                        *entry.name
                    );
                    return Err(entry
                        .name
                        .location
                        .error(cause)
                        .with_fix("use another fallback, or none"));
                }
                let fallback = fallback.map(|it| Fallback::new(it, self.upstreams, name, captures));
                let sticky = route.sticky.as_deref().cloned().unwrap_or_default();
                let split = Split { sides: sides.collect(), sticky };
                Destination::Upstreams(split, fallback.transpose()?.map(Box::new))
            }
            Action::Files(files) => {
                files.check_root(self.config)?;
                Destination::Files(Box::new(Files::new(files)))
            }
            Action::Health => Destination::Health(self.readiness.clone()),
            Action::Respond(respond) => Destination::Respond(respond.clone()),
            Action::Redirect(redirect) => {
                let to = Template::parse(&redirect.to)?;
                to.check_captures(name, captures)?;
                Destination::Redirect {
                    to,
                    status: redirect.status,
                    keep_query: redirect.keep_query,
                }
            }
        })
    }
}

impl Route {
    pub(super) fn is_health(&self) -> bool {
        matches!(self.destination, Destination::Health(_))
    }

    /// The route of a registered service. It runs the filters of `self`, which are the defaults.
    pub(super) fn for_service(
        &self,
        service: &str,
        upstream: Arc<Upstream>,
        metrics: Arc<RouteMetrics>,
    ) -> Self {
        let id = upstream.name.to_string();
        let facts = RouteFacts {
            shown_id: id.clone(),
            id,
            service: service.to_lowercase(),
            ends_streams_at_expiry: false,
        };
        Self {
            index: self.index,
            facts: Some(Arc::new(facts)),
            chain: self.chain.clone(),
            cache_revision: self.cache_revision,
            keeps_headers: self.keeps_headers,
            preserve_host: false,
            cors: None,
            metrics,
            destination: Destination::Service(upstream),
        }
    }

    fn with_cors(self, policy: Option<Arc<Policy>>) -> Self {
        let Some(policy) = policy else { return self };
        let empty = Respond { status: StatusCode::OK, headers: HeaderMap::new(), body: "".into() };
        let logging_route = self.only_logging(Destination::Respond(empty));
        Self { cors: Some(Cors { policy, logging_route }), ..self }
    }

    /// The route of what listeners answer by themselves. `self` has the default filters.
    pub(super) fn for_listeners(&self, answers: ListenerAnswers) -> Arc<Self> {
        self.only_logging(Destination::Listener(answers))
    }

    /// Whether this is the route of `for_listeners`, and answers this request.
    pub(super) fn takes_for_listener(&self, exchange: &Exchange) -> bool {
        matches!(&self.destination, Destination::Listener(answers) if answers.takes(exchange))
    }

    fn only_logging(&self, destination: Destination) -> Arc<Self> {
        Arc::new(Self {
            index: usize::MAX,
            facts: self.facts.clone(),
            chain: self.chain.loggers().into(),
            cache_revision: None,
            keeps_headers: false,
            preserve_host: false,
            cors: None,
            metrics: self.metrics.clone(),
            destination,
        })
    }

    /// Empty for the requests that no route takes.
    pub(super) fn id(&self) -> &str {
        self.facts.as_ref().map_or("", |facts| &facts.id)
    }

    /// The names and weights of the route's upstreams.
    pub(super) fn upstreams(&self) -> Vec<(&str, u64)> {
        match &self.destination {
            Destination::Upstreams(split, _) => {
                split.sides.iter().map(|it| (&*it.upstream.name, it.weight.into())).collect()
            }
            Destination::Service(upstream) => vec![(&upstream.name, 1)],
            _ => Vec::new(),
        }
    }

    /// The upstreams' names, with values from variables redacted.
    pub(super) fn shown_upstreams(&self) -> Vec<String> {
        match &self.destination {
            Destination::Upstreams(split, _) => {
                split.sides.iter().map(|it| it.upstream.shown_name()).collect()
            }
            Destination::Service(upstream) => vec![upstream.shown_name()],
            _ => Vec::new(),
        }
    }

    /// The redirect's status, if the route redirects to a URL that depends on an attribute.
    pub(super) fn redirect_by_attribute(&self) -> Option<StatusCode> {
        match &self.destination {
            Destination::Redirect { to, status, .. } if to.asks_for_attributes() => Some(*status),
            _ => None,
        }
    }

    /// The route's own timeouts, retries and breaker for an upstream, or else the upstream's.
    pub(super) fn policy_for<'a>(&'a self, upstream: &'a Arc<Upstream>) -> &'a UpstreamPolicy {
        let Destination::Upstreams(split, _) = &self.destination else {
            return upstream.policy();
        };
        let listed = split.side_of(upstream);
        listed.and_then(|it| it.policy.as_deref()).unwrap_or(upstream.policy())
    }

    pub(super) fn next<'a>(
        &'a self,
        exchange: &mut Exchange,
        all: &'a Upstreams,
    ) -> Result<Next<'a>, Failure> {
        let chosen = exchange.chosen_upstream.as_ref().and_then(|name| all.get(name));
        match (&self.destination, chosen) {
            (Destination::Nowhere, _) => Err(Failure::new(Kind::NoRoute, "no route matches")),
            // A filter's chosen upstream applies only to routes that forward. A route that answers
            // by itself may exist to block requests.
            (Destination::Upstreams(split, fallback), chosen) => {
                let listed = chosen.map_or_else(|| split.choose(exchange), |it| split.side_of(it));
                let upstream = chosen.or(listed.map(|it| &it.upstream));
                let upstream =
                    upstream.ok_or(Failure::new(Kind::Unavailable, "the route has no upstream"))?;
                let policy =
                    listed.and_then(|it| it.policy.as_deref()).unwrap_or(upstream.policy());
                Ok(Next::Forward(Target { upstream, policy, fallback: fallback.as_deref() }))
            }
            (Destination::Service(own), chosen) => {
                strip_prefix::strip(&mut exchange.request.head, 1)?;
                let upstream = chosen.unwrap_or(own);
                Ok(Next::Forward(Target { upstream, policy: upstream.policy(), fallback: None }))
            }
            (Destination::Files(files), _) => Ok(Next::Files(files)),
            (Destination::Listener(answers), _) => answers.answer(exchange).map(Next::Answer),
            (Destination::Health(readiness), _) => {
                let (status, body) = readiness.answer();
                let headers = [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")];
                let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value)));
                Ok(Next::Answer(Response::local(status, HeaderMap::from_iter(headers), body)))
            }
            (Destination::Respond(respond), _) => Ok(Next::Answer(target::fixed(respond))),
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
