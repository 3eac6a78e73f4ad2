//! Active health checks.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, stream};
use http::header::{HOST, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method};
use tokio::time::MissedTickBehavior;

use super::attempt::Attempt;
use super::endpoint::Endpoint;
use super::{Call, Payload, Upstream};
use crate::config::balancing::HealthCheck;
use crate::config::policy::Timeouts;
use crate::exchange::{Attributes, RequestHead};
use crate::telemetry::log;

/// The limit applies to each upstream separately.
const CHECKS_AT_ONCE: usize = 64;
/// An answer up to this size is read to its end, so that its connection can be used again.
const MAX_ANSWER_BYTES: usize = 64 << 10;

impl Upstream {
    /// Checks every endpoint, for ever.
    pub(super) async fn keep_checking(self: Arc<Self>) {
        let Some(rules) = &self.settings.health_check else {
            return self
                .endpoint_set
                .members
                .load()
                .iter()
                .for_each(|it| it.endpoint.health.forget_checks());
        };
        let mut headers = HeaderMap::new();
        headers.insert(USER_AGENT, HeaderValue::from_static("gatewright-health-check"));
        headers.extend(rules.host.clone().map(|host| (HOST, host)));
        let head = RequestHead {
            method: Method::GET,
            target: rules.path.clone(),
            headers,
            keep_host: true,
        };
        tokio::join!(self.check_new_endpoints(&head, rules), self.check_in_rounds(&head, rules));
    }

    /// Whether no endpoint has passed its check, and one has yet to be checked.
    pub(super) fn awaits_first_check(&self) -> bool {
        self.settings.health_check.is_some() && {
            let members = self.endpoint_set.members.load();
            !members.iter().any(|it| it.endpoint.health.has_passed())
                && members.iter().any(|it| !it.endpoint.health.was_checked())
        }
    }

    pub(super) async fn wait_for_first_check(&self, patience: Duration) {
        let wait = async {
            loop {
                let checked = self.first_checks.notified();
                if !self.awaits_first_check() {
                    return;
                }
                checked.await;
            }
        };
        drop(tokio::time::timeout(patience, wait).await);
    }

    /// Checks a new endpoint at once, since the balancer avoids it until it has passed a check.
    async fn check_new_endpoints(&self, head: &RequestHead, rules: &HealthCheck) {
        let mut changes = self.endpoint_set.changes.subscribe();
        let (mut checking, mut checks) = (Vec::new(), FuturesUnordered::new());
        loop {
            for member in self.endpoint_set.members.load_full().iter() {
                let endpoint = member.endpoint.clone();
                if checking.len() < CHECKS_AT_ONCE
                    && !endpoint.health.was_checked()
                    && !checking.iter().any(|it| Arc::ptr_eq(it, &endpoint))
                {
                    checking.push(endpoint.clone());
                    checks.push(async move { self.check(&endpoint, head, rules).await });
                }
            }
            tokio::select! {
                _ = changes.changed() => {}
                Some(()) = checks.next() => self.first_checks.notify_waiters(),
            }
            checking.retain(|it| !it.health.was_checked());
        }
    }

    async fn check_in_rounds(&self, head: &RequestHead, rules: &HealthCheck) {
        let mut rounds = tokio::time::interval(rules.interval);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            rounds.tick().await;
            let members = self.endpoint_set.members.load_full();
            let known = members.iter().filter(|it| it.endpoint.health.was_checked());
            let checks = known.map(|it| self.check(&it.endpoint, head, rules));
            stream::iter(Vec::from_iter(checks)).buffer_unordered(CHECKS_AT_ONCE).count().await;
        }
    }

    async fn check(&self, endpoint: &Arc<Endpoint>, head: &RequestHead, rules: &HealthCheck) {
        let probing = Box::pin(self.probe(endpoint, head, rules));
        let result = tokio::time::timeout(rules.timeout, probing).await.unwrap_or_else(|_| {
            Err(format!("no answer within {:?} (health-check.timeout)", rules.timeout))
        });
        if !endpoint.health.checked(rules, result.is_ok()) {
            return;
        }
        let (upstream, address) = (&self.name, &endpoint.address);
        match result {
            Ok(()) => log!(Info, "endpoint is healthy", upstream = upstream, address = address),
            Err(cause) => {
                log!(
                    Warn,
                    "endpoint is unhealthy",
                    upstream = upstream,
                    address = address,
                    cause = cause
                );
            }
        }
    }

    async fn probe(
        &self,
        endpoint: &Arc<Endpoint>,
        head: &RequestHead,
        rules: &HealthCheck,
    ) -> Result<(), String> {
        let attributes = Attributes::default();
        let call = Call::plain(head, &attributes, Ipv4Addr::UNSPECIFIED.into());
        let attempt = Attempt {
            call: &call,
            payload: &Payload::whole(Bytes::new()),
            credential: None,
            login: None,
            timeouts: &Timeouts { response: rules.timeout * 2, ..self.settings.timeouts },
            deadline: None,
            is_http2: self.needs_http2(&call),
        };
        let mut response =
            attempt.send(endpoint).await.map_err(|error| error.failure.to_string())?;
        drop(response.body.gather(MAX_ANSWER_BYTES, call.account).await);
        match rules.statuses.has(response.status) {
            true => Ok(()),
            false => Err(format!("the answer is {}", response.status.as_u16())),
        }
    }
}
