//! The services behind the gateway, and how a request is sent to one.
//!
//! `Upstream::send` checks `max-requests` and the circuit breaker, waits for endpoints if none are
//! known yet, and gets the upstream's credentials. It then runs the retry loop in `tries.rs`, or
//! publishes to RabbitMQ. The breaker counts the whole call once, however many attempts it took.

mod attempt;
mod balancer;
mod breaker;
pub(crate) mod broker;
mod call;
mod circuit;
mod download;
mod endpoint;
mod endpoint_health;
mod endpoint_set;
mod grpc;
mod health;
pub(crate) mod http1;
mod http2;
mod http2_descriptor;
mod max_requests;
mod pinning;
mod retry;
mod revocable;
mod tls;
mod traffic;
mod tries;
mod upload;
mod write;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderName, Method, StatusCode};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use self::attempt::Attempt;
use self::balancer::Balancer;
pub(crate) use self::balancer::{affinity, distance, stable_hash};
use self::broker::Publisher;
pub(crate) use self::call::{BeforeAttempt, Call, CallError, Interim, Reply, settle_body};
use self::circuit::{Circuit, Circuits};
use self::endpoint_set::EndpointSet;
use self::traffic::Traffic;
pub(crate) use self::traffic::{Lease, UpstreamOverview, shown_address};
pub(crate) use self::upload::Payload;
pub(crate) use self::write::Write;
use crate::config::policy::{Policy, Timeouts};
use crate::config::{self, ConfigError, Overridden, Protocol};
use crate::discovery::Discovery;
use crate::exchange::{Failure, Kind, TryLog, headers};
use crate::identity::credentials::Credentials;
use crate::identity::issuers::Issuers;
use crate::runtime::carryover::{Inherit, Revision};

pub(crate) type Upstreams = HashMap<Arc<str>, Arc<Upstream>, foldhash::fast::RandomState>;

pub(crate) struct Upstream {
    pub(crate) name: Arc<str>,
    /// Two of the same revision differ in nothing, and share all their state.
    pub(crate) revision: Revision,
    /// Present for a RabbitMQ upstream, which has no endpoints.
    pub(crate) publisher: Option<Box<Publisher>>,
    settings: config::Upstream,
    endpoint_set: Arc<EndpointSet>,
    balancer: Balancer,
    credentials: Option<Arc<Credentials>>,
    policy: UpstreamPolicy,
    traffic: Arc<Traffic>,
    circuits: Arc<Circuits>,
    /// Wakes the requests that wait for a new endpoint's first health check.
    first_checks: Arc<Notify>,
}

/// The timeouts, retries and breaker for a call: the upstream's own, or a route's override.
pub(crate) struct UpstreamPolicy {
    settings: Policy,
    circuit: Option<Arc<Circuit>>,
}

impl Inherit for Upstream {
    /// Takes over the connections, breakers and counts of `served`, and its token if the
    /// credentials are the same.
    fn inherit(mut self, served: &Arc<Self>) -> Arc<Self> {
        self.endpoint_set = self.endpoint_set.inheriting(&served.endpoint_set);
        let mut is_same = self.settings == served.settings
            && Arc::ptr_eq(&self.endpoint_set, &served.endpoint_set);
        if let Some((ours, theirs)) = self.credentials.as_mut().zip(served.credentials.as_ref()) {
            match ours.is_same_as(theirs) {
                true => *ours = theirs.clone(),
                false => is_same = false,
            }
        }
        if let Some((ours, theirs)) = self.publisher.as_mut().zip(served.publisher.as_ref()) {
            ours.share_connection_of(theirs);
        }
        Arc::new(Self {
            revision: if is_same { served.revision } else { self.revision },
            policy: UpstreamPolicy::of(&self.name, &self.settings, &served.circuits),
            traffic: served.traffic.clone(),
            circuits: served.circuits.clone(),
            first_checks: served.first_checks.clone(),
            ..self
        })
    }
}

impl Upstream {
    /// Contacts nothing.
    pub(crate) fn new(settings: &config::Upstream, issuers: &Issuers) -> Result<Self, ConfigError> {
        let (name, circuits): (Arc<str>, Arc<Circuits>) =
            (settings.name.as_str().into(), Arc::default());
        let credentials = settings.credentials.as_ref().map(|it| Credentials::new(it, issuers));
        Ok(Self {
            revision: Revision::next(),
            endpoint_set: Arc::new(EndpointSet::new(&name, settings)?),
            publisher: Publisher::new(settings)?,
            settings: settings.clone(),
            balancer: Balancer::new(settings.balance),
            credentials: credentials.transpose()?,
            policy: UpstreamPolicy::of(&name, settings, &circuits),
            traffic: Arc::default(),
            first_checks: Arc::default(),
            circuits,
            name,
        })
    }

    /// Starts following and checking its endpoints, for as long as `tasks` is kept.
    pub(crate) fn start(self: &Arc<Self>, discovery: &Discovery, tasks: &mut JoinSet<()>) {
        tasks.spawn(self.endpoint_set.clone().follow(&self.settings, discovery));
        tasks.spawn(self.clone().keep_checking());
    }

    pub(crate) fn policy(&self) -> &UpstreamPolicy {
        &self.policy
    }

    /// The header that its `credentials` set, in place of any that a request has.
    pub(crate) fn credential_header(&self) -> Option<&HeaderName> {
        self.settings.credentials.as_ref().map(|credentials| &credentials.header)
    }

    pub(crate) fn policy_for(&self, route: &str, overridden: &Overridden) -> UpstreamPolicy {
        let owner = overridden.has_own_breaker.then_some(route);
        let rules = overridden.policy.breaker.as_ref();
        let circuit = rules.map(|rules| self.circuits.get(&self.name, owner, rules));
        UpstreamPolicy { settings: overridden.policy.clone(), circuit }
    }

    /// The upstream's policy, with its connect, response and total timeouts raised to `other`'s.
    pub(crate) fn policy_allowing(&self, other: &Timeouts) -> UpstreamPolicy {
        let own = self.policy.settings.timeouts;
        let timeouts = Timeouts {
            connect: own.connect.max(other.connect),
            response: own.response.max(other.response),
            total: own.total.zip(other.total).map(|(a, b)| if a.0 > b.0 { a } else { b }),
            ..own
        };
        let settings = Policy { timeouts, ..self.policy.settings.clone() };
        UpstreamPolicy { settings, circuit: self.policy.circuit.clone() }
    }

    /// Sends the request and waits for the response's head.
    pub(crate) async fn send(
        self: &Arc<Self>,
        policy: &UpstreamPolicy,
        call: &Call<'_>,
        payload: &Payload,
        try_log: &mut TryLog,
    ) -> Result<Reply, CallError> {
        match self.settings.max_requests {
            None => self.send_now(policy, call, payload, try_log).await,
            Some(most) => Box::pin(self.send_within(most, policy, call, payload, try_log)).await,
        }
    }

    async fn send_now(
        self: &Arc<Self>,
        policy: &UpstreamPolicy,
        call: &Call<'_>,
        payload: &Payload,
        try_log: &mut TryLog,
    ) -> Result<Reply, CallError> {
        let (now, timeouts) = (Instant::now(), &policy.settings.timeouts);
        let permit = match &policy.circuit {
            Some(circuit) => Some(
                circuit.admit(now).ok_or(Failure::new(Kind::BreakerOpen, "the breaker is open"))?,
            ),
            None => None,
        };
        let lease = self.traffic.lease(self.settings.max_requests.is_some());
        if self.settings.discover.is_some() && !self.endpoint_set.is_known() {
            Box::pin(self.endpoint_set.wait_until_known(timeouts.connect)).await;
        }
        if self.awaits_first_check() {
            Box::pin(self.wait_for_first_check(timeouts.connect)).await;
        }
        let credential = match &self.credentials {
            Some(credentials) => Some(
                (Box::pin(credentials.header()).await)
                    .map_err(|cause| Failure::new(Kind::Unavailable, cause))?,
            ),
            None => None,
        };
        let login = self.login_for(call);
        let attempt = Attempt {
            call,
            payload,
            credential: credential.as_ref(),
            login: login.as_deref(),
            timeouts,
            deadline: timeouts.total.map(|total| (now + total.0).into()),
            is_http2: self.needs_http2(call),
        };
        let write = Write::to_upstream(call.head, &self.name);
        let mut tried = match &self.publisher {
            Some(publisher) => {
                let span = try_log.begin_try((&call.head.method, &self.name), None, now);
                let published = Box::pin(publisher.publish(call, payload, timeouts, try_log)).await;
                try_log.end_try(
                    span,
                    published.as_ref().map(|it| it.response.status).map_err(|it| &it.failure),
                );
                published
            }
            None => {
                self.try_endpoints(&attempt, policy.settings.retry.as_ref(), lease, try_log, now)
                    .await
            }
        };
        if let (Some(write), Ok(reply)) = (write, &tried) {
            write.finish(&reply.response, try_log.address.as_deref());
        }
        match (&mut tried, permit) {
            (Ok(reply), permit) if attempt.awaits_status(&reply.response) => {
                self.count_at_trailers(reply, permit, try_log);
            }
            (tried, Some(permit)) => {
                permit.end(tried.as_ref().map(|it| it.response.counted_status()))
            }
            (_, None) => {}
        }
        if let (Some(credentials), Some((_, value)), Ok(reply)) =
            (&self.credentials, &credential, &tried)
            && reply.response.counted_status() == StatusCode::UNAUTHORIZED
        {
            credentials.refused(value);
        }
        if let (Some(_), Ok(reply)) = (&login, &mut tried) {
            pinning::mark_private(&mut reply.response.headers);
        }
        tried.map_err(|error| CallError {
            may_be_delivered: error.may_be_delivered(),
            failure: error.failure,
        })
    }

    fn needs_http2(&self, call: &Call<'_>) -> bool {
        !call.websocket
            && match self.settings.protocol {
                Protocol::Http1 => false,
                Protocol::Http2 => true,
                Protocol::Auto => {
                    call.head.method == Method::POST && headers::is_grpc(&call.head.headers)
                }
            }
    }

    /// Closes the connections that have not been used since the last call.
    pub(crate) fn trim(&self) {
        self.endpoint_set.members.load().iter().for_each(|member| member.endpoint.trim());
    }
}

impl UpstreamPolicy {
    fn of(name: &Arc<str>, upstream: &config::Upstream, circuits: &Circuits) -> Self {
        let circuit = upstream.breaker.as_ref().map(|rules| circuits.get(name, None, rules));
        Self { settings: upstream.policy(), circuit }
    }

    pub(crate) fn idle_timeout(&self) -> Duration {
        self.settings.timeouts.idle
    }

    /// How much of a streaming body to keep, for a retry or for a fallback's upstream.
    pub(crate) fn bytes_to_keep(&self, method: &Method, has_fallback: bool) -> usize {
        match &self.settings.retry {
            Some(retry) if has_fallback || retry.covers(method) => retry.body_limit,
            None if has_fallback => config::policy::Retry::DEFAULT_BODY_LIMIT,
            _ => 0,
        }
    }
}
