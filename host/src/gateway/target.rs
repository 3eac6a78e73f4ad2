//! Sends a request to its route's upstream, and falls back if that fails it.

use std::sync::Arc;

use http::StatusCode;

use super::admission::Wishes;
use crate::config::fallback::{self, Substitute};
use crate::config::statuses::Statuses;
use crate::config::{ConfigError, Respond};
use crate::delivery::Outbox;
use crate::exchange::{Exchange, Failure, Kind, Response};
use crate::filters::Template;
use crate::upstream::{Call, Interim, Payload, Reply, Terms, Upstream, Upstreams, settle_body};

/// An upstream, as one route calls it.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub(super) upstream: &'a Upstream,
    pub(super) terms: &'a Terms,
    pub(super) fallback: Option<&'a Fallback>,
}

pub(super) struct Fallback {
    statuses: Statuses,
    stand_in: StandIn,
}

enum StandIn {
    Answer(Respond),
    Upstream(Arc<Upstream>, Option<Template>),
}

/// How the client would have its request carried.
#[derive(Clone, Copy)]
pub(super) struct Manner<'a> {
    pub(super) wishes: Wishes,
    pub(super) interim: Option<&'a Arc<dyn Interim>>,
    pub(super) outbox: &'a Outbox,
}

impl Target<'_> {
    pub(super) async fn forward(
        self,
        exchange: &mut Exchange,
        manner: Manner<'_>,
    ) -> Result<Reply, Failure> {
        let mut body = exchange.request.body.hand_over();
        exchange.facts.upstream = Some(self.upstream.name.clone());
        if body.length().is_none() {
            body = Box::pin(settle_body(&exchange.request.head, body)).await?;
        }
        let resends = self.fallback.is_some_and(|it| matches!(it.stand_in, StandIn::Upstream(..)));
        let keep = self.terms.bytes_to_keep(&exchange.request.head.method, resends);
        let payload = Payload::new(body, keep);
        let result = self.send(exchange, manner, &payload).await;
        match self.fallback {
            Some(fallback) if fallback.covers(&result) && (!resends || payload.can_resend()) => {
                match result {
                    Ok(refused) => drop(refused),
                    Err(failure) => exchange.facts.note_failure(&failure),
                }
                exchange.facts.fell_back = true;
                Box::pin(fallback.stand_in.answer(exchange, manner, &payload)).await
            }
            _ => result,
        }
    }

    async fn send(
        self,
        Exchange { request, attributes, facts, .. }: &mut Exchange,
        Manner { wishes, interim, .. }: Manner<'_>,
        payload: &Payload,
    ) -> Result<Reply, Failure> {
        let call = Call {
            websocket: wishes.websocket,
            accepts_trailers: wishes.trailers,
            interim,
            ..Call::plain(&request.head, attributes, facts.client_ip)
        };
        self.upstream.send(self.terms, &call, payload, &mut facts.trail).await
    }
}

impl Fallback {
    /// `route` says in words whose it is, and `captures` what its patterns capture.
    pub(super) fn new(
        settings: &fallback::Fallback,
        upstreams: &Upstreams,
        route: &str,
        captures: &[&str],
    ) -> Result<Self, ConfigError> {
        let stand_in = match &settings.substitute {
            Substitute::Answer(respond) => StandIn::Answer(respond.clone()),
            Substitute::Upstream { name, path } => {
                let path = path.as_ref().map(Template::parse).transpose()?;
                if let Some(path) = &path {
                    path.check_path()?;
                    path.check_captures(route, captures)?;
                }
                let upstream = upstreams.get(name.as_str()).cloned();
                StandIn::Upstream(
                    upstream.ok_or_else(|| name.location.error("no such upstream"))?,
                    path,
                )
            }
        };
        Ok(Self { statuses: settings.statuses.clone(), stand_in })
    }

    /// What the client or a filter did wrong is not the upstream's failing.
    fn covers(&self, result: &Result<Reply, Failure>) -> bool {
        match result {
            Ok(reply) => self.statuses.has(reply.response.status),
            Err(failure) => {
                let status = failure.kind.status();
                // A filter that streams the body logs its own failure.
                status.is_server_error()
                    && status != StatusCode::INTERNAL_SERVER_ERROR
                    && !failure.logged
            }
        }
    }
}

impl StandIn {
    async fn answer(
        &self,
        exchange: &mut Exchange,
        manner: Manner<'_>,
        payload: &Payload,
    ) -> Result<Reply, Failure> {
        let (upstream, path) = match self {
            Self::Answer(respond) => return Ok(fixed(respond).into()),
            Self::Upstream(upstream, path) => (upstream, path),
        };
        if let Some(path) = path.as_ref().map(|it| it.path(exchange)).transpose()? {
            let changed = exchange.request.head.set_path(&path);
            changed.map_err(|cause| Failure::new(Kind::BadRequest, cause))?;
        }
        exchange.facts.upstream = Some(upstream.name.clone());
        exchange.facts.trail.address = None;
        Target { upstream, terms: upstream.terms(), fallback: None }
            .send(exchange, manner, payload)
            .await
    }
}

pub(super) fn fixed(Respond { status, headers, body }: &Respond) -> Response {
    Response::local(*status, headers.clone(), body.clone())
}
