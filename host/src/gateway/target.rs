//! Sends a request to its route's upstream, and uses the route's fallback if that fails.

use std::pin::pin;
use std::sync::Arc;

use http::header::ALLOW;
use http::{HeaderValue, StatusCode};
use parking_lot::Mutex;

use super::attempts::{Attempts, copy_without_head};
use super::request_flags::RequestFlags;
use crate::chain::{AttemptHooks, Template};
use crate::config::fallback::{self, Substitute};
use crate::config::statuses::Statuses;
use crate::config::{ConfigError, Respond, unknown_name};
use crate::exchange::{Exchange, Failure, Kind, Response, headers, memory};
use crate::outbox::{self, Outbox};
use crate::upstream::{
    Call, CallError, Interim, Payload, Reply, Upstream, UpstreamPolicy, Upstreams, settle_body,
};

/// An upstream, as one route calls it.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub(super) upstream: &'a Arc<Upstream>,
    pub(super) policy: &'a UpstreamPolicy,
    pub(super) fallback: Option<&'a Fallback>,
}

pub(super) struct Fallback {
    statuses: Statuses,
    maybe_delivered: bool,
    stand_in: StandIn,
}

enum StandIn {
    Answer(Respond),
    Upstream(Arc<Upstream>, Option<Template>),
    Outbox,
}

/// What forwarding needs to know besides the request and its target.
#[derive(Clone, Copy)]
pub(super) struct ForwardOptions<'a> {
    pub(super) flags: RequestFlags,
    pub(super) interim: Option<&'a Arc<dyn Interim>>,
    pub(super) outbox: &'a Outbox,
    /// The issuer that is left out when an idempotency key is scoped to its caller.
    pub(super) first_issuer: Option<&'a str>,
    pub(super) attempt_hooks: Option<&'a AttemptHooks>,
}

impl Target<'_> {
    pub(super) async fn forward(
        self,
        exchange: &mut Exchange,
        options: ForwardOptions<'_>,
    ) -> Result<Reply, Failure> {
        exchange.facts.upstream = Some(self.upstream.name.clone());
        if self.upstream.publisher.is_some() && exchange.request.head.method.is_safe() {
            return Ok(only_writes(exchange).into());
        }
        exchange.charge_upload_to_caller();
        if let Some(limit) = self.bytes_to_gather(exchange, options) {
            Box::pin(outbox::prepare(exchange, limit, options.first_issuer)).await?;
        }
        if options.outbox.may_have_earlier(&exchange.request.head.method)
            && let Some(accepted) = Box::pin(self.queue_behind_earlier(exchange, options)).await?
        {
            return Ok(accepted.into());
        }
        let mut body = exchange.request.body.hand_over();
        if body.length().is_none() {
            let settling = Box::pin(settle_body(&exchange.request.head, body));
            body = exchange
                .facts
                .account
                .unless_refused(settling)
                .await
                .ok_or_else(memory::refusal)??;
        }
        let resends = self.fallback.is_some_and(|it| matches!(it.stand_in, StandIn::Upstream(..)));
        let keep = self.policy.bytes_to_keep(&exchange.request.head.method, resends);
        let payload = Payload::new(body, keep, &exchange.facts.account);
        let result = self.send(exchange, options, &payload).await;
        match self.fallback {
            Some(fallback)
                if fallback.covers(&result)
                    && !exchange.facts.account.is_refused()
                    && fallback.can_take(self.upstream, exchange, options, &payload, &result) =>
            {
                match result {
                    Ok(refused) => drop(refused),
                    Err(error) => exchange.facts.note_failure(&error.failure),
                }
                exchange.facts.fell_back = true;
                Box::pin(fallback.stand_in.answer(self.upstream, exchange, options, &payload)).await
            }
            _ => Ok(result?),
        }
    }

    /// Queues a write behind the same caller's earlier write to this URL, if that is still in the
    /// outbox. Otherwise the older write would arrive last and undo this one. `None` if there is
    /// none.
    async fn queue_behind_earlier(
        self,
        exchange: &mut Exchange,
        ForwardOptions { outbox, .. }: ForwardOptions<'_>,
    ) -> Result<Option<Response>, Failure> {
        let uses_outbox = self.fallback.is_some_and(|it| matches!(it.stand_in, StandIn::Outbox));
        if !outbox.has_earlier(exchange, uses_outbox).await? {
            return Ok(None);
        }
        if !(uses_outbox && outbox.can_keep(exchange, self.upstream)) {
            let cause = "an earlier write to this URL is in the outbox, which cannot take this one";
            return Err(Failure::new(Kind::Unavailable, cause));
        }
        exchange.facts.fell_back = true;
        outbox.keep(exchange, self.upstream, routing_key(self.upstream, exchange)?).await.map(Some)
    }

    /// The limit for buffering the body. `None` unless the request may be published or put in the
    /// outbox.
    fn bytes_to_gather(self, exchange: &Exchange, options: ForwardOptions<'_>) -> Option<usize> {
        let for_message =
            |upstream: &Upstream| upstream.publisher.as_ref().map(|it| it.body_limit());
        let for_fallback = self.fallback.and_then(|fallback| match &fallback.stand_in {
            StandIn::Answer(_) => None,
            StandIn::Upstream(upstream, _) => for_message(upstream),
            StandIn::Outbox => Some(options.outbox.body_limit()),
        });
        for_message(self.upstream).max(for_fallback).filter(|_| is_plain_write(exchange, options))
    }

    async fn send(
        self,
        exchange: &mut Exchange,
        ForwardOptions { flags, interim, attempt_hooks, .. }: ForwardOptions<'_>,
        payload: &Payload,
    ) -> Result<Reply, CallError> {
        let routing_key = routing_key(self.upstream, exchange)?;
        let original = attempt_hooks.map(|_| copy_without_head(exchange));
        let Exchange { request, attributes, facts, trail, .. } = exchange;
        let attempts = attempt_hooks.zip(original).map(|(hooks, original)| Attempts {
            hooks,
            original,
            notes: Mutex::new((trail, &mut facts.refused_by)),
        });
        let call = Call {
            client: Some(&facts.client),
            route: Some(facts.route.as_ref().map_or("", |route| &route.id)),
            account: &facts.account,
            websocket: flags.websocket,
            accepts_trailers: flags.trailers,
            interim,
            routing_key: routing_key.as_deref(),
            before_attempt: attempts.as_ref().map(|it| it as _),
            ..Call::plain(&request.head, attributes, facts.client_ip)
        };
        let sending = pin!(self.upstream.send(self.policy, &call, payload, &mut facts.try_log));
        let refused = || Err(CallError { failure: memory::refusal(), may_be_delivered: true });
        facts.account.unless_refused(sending).await.unwrap_or_else(refused)
    }
}

/// Whether the request is a write that can be queued. gRPC is excluded: its client may wait for a
/// response before ending its body, and would not understand a 202.
fn is_plain_write(exchange: &Exchange, options: ForwardOptions<'_>) -> bool {
    let head = &exchange.request.head;
    !head.method.is_safe() && !options.flags.grpc && !headers::is_grpc(&head.headers)
}

fn routing_key(upstream: &Upstream, exchange: &Exchange) -> Result<Option<String>, Failure> {
    let Exchange { request, attributes, facts, .. } = exchange;
    let publisher = upstream.publisher.as_ref();
    publisher.map(|it| it.routing_key(&request.head, attributes, &facts.captures)).transpose()
}

fn only_writes(exchange: &mut Exchange) -> Response {
    exchange.facts.reason = Some("an upstream that publishes takes only writes".into());
    let mut refusal = Response::problem(StatusCode::METHOD_NOT_ALLOWED, &exchange.facts);
    refusal.headers.insert(ALLOW, HeaderValue::from_static("POST, PUT, PATCH, DELETE"));
    refusal
}

impl Fallback {
    /// `route` names the route in error messages, and `captures` lists its patterns' capture names.
    pub(super) fn new(
        settings: &fallback::Fallback,
        upstreams: &Upstreams,
        route: &str,
        captures: &[&str],
    ) -> Result<Self, ConfigError> {
        let stand_in = match &settings.substitute {
            Substitute::Answer(respond) => StandIn::Answer(respond.clone()),
            Substitute::Outbox => StandIn::Outbox,
            Substitute::Upstream { name, path } => {
                let path = path.as_ref().map(Template::parse).transpose()?;
                if let Some(path) = &path {
                    path.check_path()?;
                    path.check_captures(route, captures)?;
                }
                let upstream = upstreams.get(name.as_str()).cloned();
                StandIn::Upstream(upstream.ok_or_else(|| unknown_name("upstream", name, []))?, path)
            }
        };
        Ok(Self {
            statuses: settings.statuses.clone(),
            maybe_delivered: settings.maybe_delivered,
            stand_in,
        })
    }

    /// Whether this result triggers the fallback. A failure of the client or of a filter does not.
    fn covers(&self, result: &Result<Reply, CallError>) -> bool {
        match result {
            Ok(reply) => self.statuses.has(reply.response.counted_status()),
            Err(CallError { failure, .. }) => {
                let status = failure.kind.status();
                // `logged` marks a failure in a filter's `on-body`, which is not the upstream's
                // fault.
                status.is_server_error()
                    && status != StatusCode::INTERNAL_SERVER_ERROR
                    && !failure.logged
            }
        }
    }

    fn can_take(
        &self,
        failed: &Upstream,
        exchange: &Exchange,
        options: ForwardOptions<'_>,
        payload: &Payload,
        result: &Result<Reply, CallError>,
    ) -> bool {
        let may_repeat =
            self.maybe_delivered || !result.as_ref().is_err_and(|error| error.may_be_delivered);
        match &self.stand_in {
            StandIn::Answer(_) => true,
            StandIn::Upstream(upstream, _) => {
                (may_repeat || exchange.request.head.method.is_idempotent())
                    && payload.can_resend()
                    && (upstream.publisher.is_none() || is_plain_write(exchange, options))
            }
            StandIn::Outbox => {
                may_repeat
                    && is_plain_write(exchange, options)
                    && options.outbox.can_keep(exchange, failed)
            }
        }
    }
}

impl StandIn {
    async fn answer(
        &self,
        failed: &Upstream,
        exchange: &mut Exchange,
        options: ForwardOptions<'_>,
        payload: &Payload,
    ) -> Result<Reply, Failure> {
        let (upstream, path) = match self {
            Self::Answer(respond) => return Ok(fixed(respond).into()),
            Self::Outbox => {
                let routing_key = routing_key(failed, exchange)?;
                return Ok(options.outbox.keep(exchange, failed, routing_key).await?.into());
            }
            Self::Upstream(upstream, path) => (upstream, path),
        };
        if let Some(path) = path.as_ref().map(|it| it.path(exchange)).transpose()? {
            let changed = exchange.request.head.set_path(&path);
            changed.map_err(|cause| Failure::new(Kind::BadRequest, cause))?;
        }
        exchange.facts.try_log.leave(Some(&failed.name));
        exchange.facts.upstream = Some(upstream.name.clone());
        let target = Target { upstream, policy: upstream.policy(), fallback: None };
        Ok(target.send(exchange, options, payload).await?)
    }
}

pub(super) fn fixed(Respond { status, headers, body }: &Respond) -> Response {
    Response::local(*status, headers.clone(), body.clone())
}
