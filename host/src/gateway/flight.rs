//! A request from its arrival to its end. However it ends, `on-complete` runs once.

use std::sync::Arc;

use http::StatusCode;
use scopeguard::ScopeGuard;
use tokio::runtime::Handle;

use super::route::Route;
use super::route_metrics::Status;
use super::tracing;
use super::trails::{self, Answer};
use crate::chain::Progress;
use crate::exchange::{Body, Exchange, ExchangeCell, Kind, Outcome};
use crate::telemetry::trace::Span;
use crate::upstream::Lease;

/// A request in flight. It holds only its route, so that a long stream does not keep a whole old
/// generation in memory.
pub(super) struct Flight {
    pub(super) exchange: ExchangeCell,
    pub(super) route: Arc<Route>,
    pub(super) progress: Progress,
    /// Held while the upstream's response lasts.
    pub(super) lease: Option<Lease>,
    /// `None` until the response head is ready. It stays `None` if the client left before then.
    answer: Option<Answer>,
    span: Option<Span>,
}

pub(super) type InFlight = ScopeGuard<Flight, fn(Flight)>;

impl Flight {
    pub(super) fn start(exchange: ExchangeCell, route: Arc<Route>, span: Option<Span>) -> InFlight {
        let progress = Progress::default();
        let flight = Self { exchange, route, progress, lease: None, answer: None, span };
        scopeguard::guard(flight, Self::end)
    }

    /// Counts the request in metrics as soon as its response head is ready, since a stream may last
    /// hours.
    pub(super) fn count_answer(&mut self) {
        let Exchange { response, facts, .. } = &*self.exchange;
        if facts.failure != Some(Kind::ClientLeft) {
            let status =
                response.as_ref().map_or(StatusCode::INTERNAL_SERVER_ERROR, |it| it.status);
            self.answer = Some((status, self.route.metrics.count(Status::of(status), facts)));
        }
    }

    fn end(self) {
        let Self { mut exchange, route, progress, lease, answer, span } = self;
        let status = answer.map(|(status, _)| status);
        exchange.leases.clear();
        let lease = lease.filter(|_| progress.outlives_client);
        let facts = &mut exchange.facts;
        facts.outcome.get_or_insert(Outcome::ClientLeft);
        if status.is_none() {
            route.metrics.count(Status::CLIENT_LEFT, facts);
        }
        if let Some(kind) = facts.failure.filter(|kind| *kind != Kind::ClientLeft) {
            route.metrics.count_error(kind);
        }
        if let Some(span) = span {
            tracing::end(span, status, facts);
        }
        trails::note(&exchange, &route.chain, answer);
        if !progress.is_owed_completion() && lease.is_none() {
            return;
        }
        // Drop the bodies now, so that the upstream and any `on-body` see that the request has
        // ended.
        exchange.checkpoint = None;
        drop(exchange.request.body.hand_over());
        if let Some(response) = &mut exchange.response {
            response.body = Body::default();
        }
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move {
                route.chain.on_complete(&mut exchange, progress).await;
                drop(lease);
            });
        }
    }
}
