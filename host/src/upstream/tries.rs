//! The retry loop: sends attempts until one gives a response to return, or no retry is allowed.
//!
//! Each round picks an endpoint, preferring one that this call has not tried, sends the request,
//! and records the outcome for ejection and latency. After a failure to connect, another endpoint
//! is tried at once, even without a retry policy. Any other retry needs all of these: the policy
//! lists the status or failure and has retries left, the request was not delivered or the policy
//! covers its method, the body can be replayed, the backoff fits in `timeouts.total`, and the retry
//! budget is not spent. Otherwise the caller gets the last response or error.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;

use super::attempt::{Attempt, AttemptError, Reach};
use super::balancer::{self, PickCriteria};
use super::endpoint::Endpoint;
use super::endpoint_health::EndpointHealth;
use super::endpoint_set::Member;
use super::pinning::Login;
use super::{Call, Lease, Reply, Upstream, retry};
use crate::config::balancing::Balance;
use crate::config::policy::{Retry, RetryCondition};
use crate::exchange::{Failure, Kind, Response, TryLog};
use crate::telemetry::log;

/// After this many failures to connect, further attempts need the retry policy.
const MAX_CONNECT_FAILURES: usize = 3;
/// The least latency recorded for a failure under `least-time`. Otherwise an endpoint that fails
/// fast would attract requests.
const FAILURE_LATENCY: Duration = Duration::from_secs(1);

/// One call's tries so far.
#[derive(Default)]
struct History {
    tried: Vec<Arc<Endpoint>>,
    connect_failures: usize,
    retries: usize,
    may_be_delivered: bool,
}

impl Upstream {
    pub(super) async fn try_endpoints(
        &self,
        attempt: &Attempt<'_>,
        retry: Option<&Retry>,
        mut lease: Lease,
        try_log: &mut TryLog,
        mut now: Instant,
    ) -> Result<Reply, AttemptError> {
        let affinity = self.affinity(attempt.call);
        let mut history = History::default();
        loop {
            let criteria = PickCriteria { affinity, tried: &history.tried, now };
            let chosen = self.choose(&criteria, attempt.login);
            let endpoint = lease.go_to(chosen.map_err(|it| history.sum_up(it))?);
            let mut head = None;
            if let Some(hook) = attempt.call.before_attempt {
                let edited = Box::pin(attempt.edited_head(hook, endpoint, try_log.tries + 1)).await;
                (head, now) = (Some(edited.map_err(|it| history.sum_up(it))?), Instant::now());
            }
            let what = (&attempt.call.head.method, &self.name);
            let span = try_log.begin_try(what, Some(&endpoint.address), now);
            let result = match (head, &span) {
                (None, None) => attempt.send(endpoint).await,
                (head, span) => Box::pin(attempt.send_as(head, span.as_ref(), endpoint)).await,
            };
            let outcome = result.as_ref().map(Response::counted_status);
            let ended = try_log.end_try(span, outcome.map_err(|error| &error.failure));
            if !result.as_ref().is_ok_and(|response| attempt.awaits_status(response)) {
                self.observe(endpoint, outcome, ended.saturating_duration_since(now), ended);
            }

            let Some(wait) = self.wait_for_another(attempt, retry, outcome, &mut history) else {
                return match result {
                    Ok(response) => Ok(Reply::new(response, lease)),
                    Err(error) => Err(history.sum_up(error)),
                };
            };
            history.may_be_delivered |=
                result.as_ref().err().is_none_or(AttemptError::may_be_delivered);
            history.tried.extend(lease.leave_endpoint());
            drop(result);
            if !wait.is_zero() {
                Box::pin(tokio::time::sleep(wait)).await;
            }
            self.traffic.retries.add(1);
            now = Instant::now();
        }
    }

    /// The hash that chooses the call's endpoint, under `balance = "hash"`.
    pub(crate) fn affinity(&self, call: &Call<'_>) -> Option<u64> {
        if self.settings.balance != Balance::Hash {
            return None;
        }
        call.affinity.or_else(|| balancer::affinity(&self.settings.hash_on, call))
    }

    fn choose(
        &self,
        criteria: &PickCriteria<'_>,
        login: Option<&Login>,
    ) -> Result<Arc<Endpoint>, AttemptError> {
        let members = self.endpoint_set.members.load();
        let logged_in = login.and_then(|login| members.iter().find(|it| login.is_at(&it.endpoint)));
        let is_usable =
            |it: &&Member| it.endpoint.health.is_healthy() && !criteria.has_tried(&it.endpoint);
        let passed = || {
            self.settings.health_check.as_ref()?;
            self.balancer.choose(&members, criteria, EndpointHealth::has_passed)
        };
        // An endpoint that has not been checked yet is used only if no other can be.
        let any = || self.balancer.choose(&members, criteria, EndpointHealth::is_healthy);
        let cause = match logged_in.filter(is_usable).or_else(passed).or_else(any) {
            Some(member) => return Ok(member.endpoint.clone()),
            None if members.is_empty() => "the upstream has no endpoint",
            None => "every endpoint fails its health check",
        };
        Err(AttemptError::unsent(Failure::new(Kind::NoEndpoint, cause)))
    }

    /// Records an attempt's outcome in the metrics, and in the endpoint's latency and ejection state.
    pub(super) fn observe(
        &self,
        endpoint: &Endpoint,
        outcome: Result<StatusCode, &AttemptError>,
        took: Duration,
        now: Instant,
    ) {
        self.traffic.count_try(outcome.map_err(|error| &error.failure), took);
        let ejection = self.settings.ejection.as_ref();
        let failed = match outcome {
            Ok(status) => ejection.is_some_and(|rules| rules.statuses.has(status)),
            Err(error) if error.retry_condition().is_some() => true,
            Err(_) => return,
        };
        endpoint.health.note_try(outcome.map_or(true, |status| status.is_server_error()));
        if self.settings.balance == Balance::LeastTime {
            let least = if failed { FAILURE_LATENCY } else { Duration::ZERO };
            endpoint.health.measure(took.max(least), now);
        }
        if !failed {
            return endpoint.health.succeed();
        }
        // The only endpoint is never ejected, since it would get every request anyway.
        if let Some(rules) = ejection.filter(|_| self.endpoint_set.members.load().len() > 1)
            && endpoint.health.fail(rules, now)
        {
            let duration = format!("{:?}", rules.duration);
            log!(
                Warn,
                "endpoint ejected",
                upstream = self.name,
                address = endpoint.address,
                duration = duration
            );
        }
    }

    /// Decides whether to try again. Returns the wait before the next attempt, or None to stop.
    fn wait_for_another(
        &self,
        attempt: &Attempt<'_>,
        retry: Option<&Retry>,
        outcome: Result<StatusCode, &AttemptError>,
        history: &mut History,
    ) -> Option<Duration> {
        let error = outcome.err();
        if error.and_then(AttemptError::retry_condition) == Some(RetryCondition::Connect) {
            history.connect_failures += 1;
            let members = self.endpoint_set.members.load();
            let healthy = members.iter().filter(|it| it.endpoint.health.is_healthy()).count();
            if history.connect_failures < healthy.min(MAX_CONNECT_FAILURES) {
                return attempt.payload.can_resend().then_some(Duration::ZERO);
            }
        }
        let rules = retry.filter(|rules| history.retries < rules.retries)?;
        let is_listed = match outcome {
            Ok(status) => rules.statuses.has(status),
            Err(error) => {
                error.reach != Reach::Answered && rules.failures.contains(&error.retry_condition()?)
            }
        };
        let is_safe = || {
            error.is_some_and(|it| !it.may_be_delivered())
                || rules.covers(&attempt.call.head.method)
        };
        if !(is_listed && is_safe() && attempt.payload.can_resend()) {
            return None;
        }
        let wait = retry::backoff(rules, history.retries, fastrand::f64());
        history.retries += 1;
        (attempt.has_time_for(wait) && self.traffic.may_retry(rules)).then_some(wait)
    }
}

impl History {
    /// The last error, marked as possibly delivered if any earlier attempt may have been.
    fn sum_up(&self, last: AttemptError) -> AttemptError {
        if self.may_be_delivered {
            AttemptError { reach: Reach::MaybeDelivered, ..last }
        } else {
            last
        }
    }
}
