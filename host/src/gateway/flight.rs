//! A request from its arrival to its end. However it ends, `on-complete` runs once.

use std::sync::Arc;

use http::StatusCode;
use scopeguard::ScopeGuard;
use tokio::runtime::Handle;

use super::route::Route;
use super::route_metrics::{Status, Timing};
use super::tracing;
use super::trails;
use crate::chain::Progress;
use crate::exchange::{Body, Exchange, ExchangeCell, Facts, Kind, Outcome, ResponseSource, grpc};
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

#[derive(Clone, Copy)]
struct Answer {
    status: StatusCode,
    /// Another for a gRPC call. None until such a call has ended.
    counted: Option<StatusCode>,
    timing: Timing,
}

pub(super) type InFlight = ScopeGuard<Flight, fn(Flight)>;

impl Flight {
    pub(super) fn start(exchange: ExchangeCell, route: Arc<Route>, span: Option<Span>) -> InFlight {
        let progress = Progress::default();
        let flight = Self { exchange, route, progress, lease: None, answer: None, span };
        scopeguard::guard(flight, Self::end)
    }

    /// Counts the request in metrics as soon as its response head is ready, since a stream may last
    /// hours. Only a gRPC call's status has to be waited for.
    pub(super) fn count_answer(&mut self) {
        let Exchange { response, facts, .. } = &*self.exchange;
        let Some(response) = response.as_ref().filter(|_| facts.failure != Some(Kind::ClientLeft))
        else {
            return;
        };
        let is_late = facts.try_log.late_status.is_some()
            && matches!(response.source, ResponseSource::Upstream);
        let (counted, timing) =
            ((!is_late).then(|| response.counted_status()), Timing::until_now(facts));
        counted.into_iter().for_each(|it| self.route.metrics.count(Status::of(it), timing, facts));
        self.answer = Some(Answer { status: response.status, counted, timing });
    }

    fn end(self) {
        let Self { mut exchange, route, progress, lease, answer, span } = self;
        exchange.leases.clear();
        let lease = lease.filter(|_| progress.outlives_client);
        let facts = &mut exchange.facts;
        facts.outcome.get_or_insert(Outcome::ClientLeft);
        let counted = answer.and_then(|it| it.counted).or_else(|| {
            let status = answer.and_then(|_| late_status(facts));
            let timing = answer.map_or_else(|| Timing::until_now(facts), |it| it.timing);
            route.metrics.count(status.map_or(Status::CLIENT_LEFT, Status::of), timing, facts);
            status
        });
        if let Some(kind) = facts.failure.filter(|kind| *kind != Kind::ClientLeft) {
            route.metrics.count_error(kind);
        }
        if let Some(span) = span {
            tracing::end(span, answer.map(|it| it.status), counted, facts);
        }
        let answer = answer.map(|Answer { status, timing, .. }| trails::Answer {
            status,
            counted: counted.unwrap_or(status),
            took: timing.took,
        });
        trails::note(&exchange, &route.chain, answer);
        super::usage::count(&exchange);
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

/// What a gRPC call that has ended counts as. None if its client left before its status came.
fn late_status(facts: &Facts) -> Option<StatusCode> {
    let of_upstream = facts.try_log.late_status.as_ref().and_then(|it| it.get().copied());
    match facts.outcome {
        Some(Outcome::Aborted) => facts.failure.map(Kind::status),
        Some(Outcome::Completed) => {
            facts.grpc_status.map(grpc::http_status).or(of_upstream).or(Some(StatusCode::OK))
        }
        Some(Outcome::ClientLeft) | None => of_upstream,
    }
}
