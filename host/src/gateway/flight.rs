//! A request from its arrival to its end. However it ends, `on-complete` runs once.

use std::sync::Arc;

use scopeguard::ScopeGuard;

use super::route::Route;
use crate::exchange::{Body, Exchange, Outcome};
use crate::filters::Passage;
use crate::upstream::Lease;

/// It holds its route and not its generation, which a long stream would keep in memory.
pub(super) struct Flight {
    pub(super) exchange: Box<Exchange>,
    pub(super) route: Arc<Route>,
    pub(super) passage: Passage,
    /// Held while the upstream's response lasts.
    pub(super) lease: Option<Lease>,
}

pub(super) type InFlight = ScopeGuard<Flight, fn(Flight)>;

impl Flight {
    pub(super) fn start(exchange: Box<Exchange>, route: Arc<Route>) -> InFlight {
        scopeguard::guard(
            Self { exchange, route, passage: Passage::default(), lease: None },
            Self::end,
        )
    }

    fn end(self) {
        let Self { mut exchange, route, passage, .. } = self;
        if !passage.is_owed_completion() {
            return;
        }
        exchange.facts.outcome.get_or_insert(Outcome::ClientLeft);
        // What still streams is let go of, so that its upstream and its `on-body` learn of the end.
        exchange.checkpoint = None;
        drop(exchange.request.body.hand_over());
        if let Some(response) = &mut exchange.response {
            response.body = Body::default();
        }
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { route.chain.on_complete(&mut exchange, passage).await });
        }
    }
}
