//! `outbound`: calls to the upstreams that a plugin is granted.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use gatewright_rules::{limits, message, path};
use http::HeaderMap;

use super::{HookCall, Host, Phase, invalid, shorten};
use crate::exchange::coding::Codings;
use crate::exchange::{Body, Exchange, Failure, RequestHead, Side, TryLog};
use crate::runtime::deadline;
use crate::sandbox::bindings::{Error, Field, Reply, outbound as wit};
use crate::sandbox::{Profile, standing};
use crate::telemetry::trace::{Context, SpanKind};
use crate::upstream::{Call, Payload, Upstream};

impl Profile {
    pub(super) fn granted_upstream(&self, name: &str) -> Result<&Arc<Upstream>, Error> {
        let name = shorten(name);
        if !self.grants.upstreams.allows(name) {
            let what = format_args!("upstream {name:?} is not granted");
            return Err(self.denied(what, format_args!("upstreams = [{name:?}]")));
        }
        let upstream = self.services.upstreams.get(name);
        upstream.ok_or_else(|| Error::Denied(format!("there is no [upstreams.{name}]; define it")))
    }

    /// Upstreams trust identity headers on any request, so a plugin's own calls need the grant too.
    pub(super) fn check_reserved(&self, headers: &HeaderMap) -> Result<(), Error> {
        let reserved = self.services.reserved.get();
        match headers.keys().find(|name| reserved.is_none_or(|it| it.contains(name))) {
            Some(name) => self.check_identity_grant("sending the reserved header", name.as_str()),
            None => Ok(()),
        }
    }

    pub(super) fn head_of(
        &self,
        method: &str,
        target: &str,
        headers: &[Field],
    ) -> Result<RequestHead, Error> {
        let (method, headers) = (message::method(method)?, message::header_map(headers)?);
        self.check_reserved(&headers)?;
        let (path, query) = path::split_query(target);
        let target = path::target(path, query).map_err(invalid)?;
        Ok(RequestHead { method, target, headers, keep_host: false })
    }
}

/// A call that the plugin may make.
struct Checked<'a> {
    upstream: &'a Arc<Upstream>,
    head: RequestHead,
    body: Bytes,
    timeout: Option<Duration>,
}

impl<'a> Checked<'a> {
    fn new(
        profile: &'a Profile,
        exchange: &Exchange,
        name: &str,
        call: wit::Call,
    ) -> Result<Self, Error> {
        let upstream = profile.granted_upstream(name)?;
        message::check_body_size(call.body.len(), profile.limits.body)?;
        let head = profile.head_of(&call.method, &call.path_and_query, &call.headers)?;
        let timeout = call.timeout_ms.map(|ms| Duration::from_millis(ms.into()));
        Ok(Self { upstream, head, body: exchange.charged(call.body.into()), timeout })
    }

    /// By this a shadow's replay finds the recorded call.
    fn describe(&self) -> String {
        format!("send {:?} {:?} {:?}", self.upstream.name, self.head, self.body)
    }

    /// `limit` bounds the answer's body.
    async fn send(&self, exchange: &Exchange, limit: usize) -> Result<Reply, Error> {
        let (facts, name) = (&exchange.facts, &self.upstream.name);
        let call = Call::plain(&self.head, &exchange.attributes, facts.client_ip);
        let call = Call { route: Some(facts.route_id()), account: exchange.account(), ..call };
        let trace = facts.hook_span.as_ref().or(facts.try_log.trace.as_ref());
        let body = Body::whole(self.body.clone());
        let fetching = Box::pin(fetch_traced(trace, self.upstream, &call, body, limit));
        let fetched = match self.timeout {
            None => fetching.await,
            Some(timeout) => deadline::timeout(timeout, fetching).await.map_err(|_| {
                Error::TimedOut(format!("upstream {name:?} did not answer within {timeout:?}"))
            })?,
        };
        fetched.map_err(|failure| {
            (&Failure::new(failure.kind, format!("upstream {name:?}: {failure}"))).into()
        })
    }
}

/// The upstream must not get a call whose hook is then refused. `on-body` has its place.
async fn wait_for_place(phase: Phase) {
    if !matches!(phase, Phase::Body) {
        standing::wait_for_place().await;
    }
}

impl wit::Host for Host {
    async fn send(&mut self, name: String, call: wit::Call) -> Result<Reply, Error> {
        let (profile, HookCall { phase, exchange, recorder }) = self.before_wait()?;
        let call = Checked::new(profile, exchange, &name, call)?;
        let fetch = async {
            wait_for_place(*phase).await;
            call.send(exchange, profile.limits.body).await
        };
        recorder.answer(|| call.describe(), fetch).await
    }

    async fn send_all(
        &mut self,
        calls: Vec<(String, wit::Call)>,
    ) -> Result<Vec<Result<Reply, Error>>, Error> {
        let (profile, HookCall { phase, exchange, recorder }) = self.before_wait()?;
        let (exchange, limit) = (&**exchange, profile.limits.body);
        limits::check_parallel_calls(calls.len())?;
        message::check_body_size(calls.iter().map(|(_, call)| call.body.len()).sum(), limit)?;
        let calls =
            calls.into_iter().map(|(name, call)| Checked::new(profile, exchange, &name, call));
        let calls = calls.collect::<Result<Vec<_>, _>>()?;
        let fetch = async {
            wait_for_place(*phase).await;
            let answers =
                join_all(Vec::from_iter(calls.iter().map(|call| call.send(exchange, limit)))).await;
            let mut total = 0;
            let within_limit = answers.into_iter().map(|answer| {
                let answer = answer?;
                message::check_body_size(total + answer.body.len(), limit)?;
                total += answer.body.len();
                Ok(answer)
            });
            Ok(within_limit.collect())
        };
        recorder
            .answer(
                || format!("send-all {}", String::from_iter(calls.iter().map(Checked::describe))),
                fetch,
            )
            .await
    }

    fn require_upstream(&mut self, name: String) -> Result<(), Error> {
        self.profile.granted_upstream(&name).map(drop)
    }
}

/// Makes the call in a span of its own. Trace headers go on a copy of the head, because a shadow's
/// replay finds the recorded call by the original head.
async fn fetch_traced(
    trace: Option<&Context>,
    upstream: &Arc<Upstream>,
    call: &Call<'_>,
    body: Body,
    limit: usize,
) -> Result<Reply, Failure> {
    let Some(trace) = trace else { return fetch(upstream, call, body, limit, None).await };
    let span = trace.child(SpanKind::Internal, || format!("call {}", upstream.name));
    let trace = span.as_ref().map_or(trace, |span| span.context()).clone();
    let mut head = call.head.clone();
    trace.stamp(&mut head.headers);
    let fetched = fetch(upstream, &Call { head: &head, ..*call }, body, limit, Some(trace)).await;
    if let (Some(mut span), Err(failure)) = (span, &fetched) {
        span.fail(failure.kind.name());
    }
    fetched
}

async fn fetch(
    upstream: &Arc<Upstream>,
    call: &Call<'_>,
    body: Body,
    limit: usize,
    trace: Option<Context>,
) -> Result<Reply, Failure> {
    let payload = Payload::new(body, 0, call.account);
    let mut reply =
        upstream.send(upstream.policy(), call, &payload, &mut TryLog::under(trace)).await?;
    let response = &mut reply.response;
    let mut body = response.body.gather(limit, call.account).await?;
    if !body.is_empty() && response.headers.contains_key(http::header::CONTENT_ENCODING) {
        let codings = Codings::of(&response.headers, Side::Response)?;
        body = codings.decode(Body::whole(body), call.account).gather(limit, call.account).await?;
        response.headers.remove(http::header::CONTENT_ENCODING);
        response.headers.remove(http::header::CONTENT_LENGTH);
    }
    let headers = message::fields(&response.headers);
    Ok(Reply { status: response.status.as_u16(), headers, body: body.into() })
}
