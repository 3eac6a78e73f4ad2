//! `outbound`: calls to the upstreams that a plugin is granted.

use std::sync::Arc;
use std::time::Duration;

use gatewright_rules::{message, path};

use super::{HookCall, Host, Phase, invalid, shorten};
use crate::exchange::coding::Codings;
use crate::exchange::{Body, Failure, RequestHead, Side, TryLog};
use crate::runtime::deadline;
use crate::sandbox::bindings::{Error, Reply, outbound as wit};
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

    fn head_of(&self, call: &wit::Call) -> Result<RequestHead, Error> {
        let mut head = RequestHead {
            method: message::method(&call.method)?,
            headers: message::header_map(&call.headers)?,
            ..RequestHead::default()
        };
        // Upstreams trust identity headers on any request, so outbound calls need the grant too.
        let reserved = self.services.reserved.get();
        if let Some(name) =
            head.headers.keys().find(|name| reserved.is_none_or(|it| it.contains(name)))
        {
            self.check_identity_grant("sending the reserved header", name.as_str())?;
        }
        let (path, query) = path::split_query(&call.path_and_query);
        head.set_target(path, query).map_err(invalid)?;
        Ok(head)
    }
}

impl wit::Host for Host {
    async fn send(&mut self, name: String, call: wit::Call) -> Result<Reply, Error> {
        let (profile, HookCall { phase, exchange, recorder }) = self.before_wait()?;
        let upstream = profile.granted_upstream(&name)?;
        let limit = profile.limits.body;
        message::check_body_size(call.body.len(), limit)?;
        let head = profile.head_of(&call)?;
        let body = exchange.charged(call.body.into());
        let timeout = call.timeout_ms.map(|ms| Duration::from_millis(ms.into()));
        let facts = &exchange.facts;
        let call = Call::plain(&head, &exchange.attributes, facts.client_ip);
        let call = Call { route: Some(facts.route_id()), account: exchange.account(), ..call };
        let trace = facts.hook_span.as_ref().or(facts.try_log.trace.as_ref());
        let fetch = async {
            // The upstream must not get a call whose hook is then refused. `on-body` has its place.
            if matches!(phase, Phase::Hook(_)) {
                standing::wait_for_place().await;
            }
            let body = Body::whole(body.clone());
            let fetching = Box::pin(fetch_traced(trace, upstream, &call, body, limit));
            let fetched = match timeout {
                None => fetching.await,
                Some(timeout) => deadline::timeout(timeout, fetching).await.map_err(|_| {
                    Error::TimedOut(format!("upstream {name:?} did not answer within {timeout:?}"))
                })?,
            };
            fetched.map_err(|failure| {
                (&Failure::new(failure.kind, format!("upstream {name:?}: {failure}"))).into()
            })
        };
        recorder.answer(|| format!("send {name:?} {head:?} {body:?}"), fetch).await
    }

    fn require_upstream(&mut self, name: String) -> Result<(), Error> {
        self.profile.granted_upstream(&name).map(drop)
    }
}

/// Makes the call in a span of its own. Trace headers go on a copy of the head, because a shadow's
/// replay finds the recorded call by the original head.
async fn fetch_traced(
    trace: Option<&Context>,
    upstream: &Upstream,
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
    upstream: &Upstream,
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
