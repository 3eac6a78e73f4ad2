//! Sends a request again because a response hook has asked for that, and runs those hooks anew.

use std::pin::pin;

use super::flight::Flight;
use super::generation::Generation;
use super::route::Route;
use super::target::{ForwardOptions, Target};
use super::{caching, revocation};
use crate::exchange::{Exchange, Failure, ForwardAgain, Kind, Side};
use crate::upstream::Reply;

impl Generation {
    /// Goes on until no hook asks. The sandbox bounds how often one can.
    pub(super) async fn forward_again(&self, flight: &mut Flight, options: ForwardOptions<'_>) {
        let Flight { exchange, route, progress, lease, .. } = flight;
        let account = exchange.facts.account.clone();
        while let Some(again) = exchange.forward_again.take() {
            (exchange.response, *lease) = (None, None);
            match self.send_again(*again, route, exchange, options).await {
                Ok(reply) => {
                    *lease = reply.lease;
                    exchange.respond(reply.response);
                }
                Err(failure) => exchange.fail(&failure),
            }
            account.unless_refused(pin!(route.chain.on_response(exchange, progress))).await;
            if account.is_refused() {
                return exchange.fail_for_memory();
            }
        }
    }

    /// Neither the route's cache nor its fallback has a part in this.
    async fn send_again(
        &self,
        ForwardAgain { upstream: name, target, body }: ForwardAgain,
        route: &Route,
        exchange: &mut Exchange,
        options: ForwardOptions<'_>,
    ) -> Result<Reply, Failure> {
        let facts = &mut exchange.facts;
        facts.forwards += 1;
        (facts.failure, facts.fell_back, facts.refused_by, facts.reason) =
            (None, false, None, None);
        facts.try_log.leave(facts.upstream.as_ref());
        let upstream = self.services.upstreams.get(&name);
        let upstream = upstream.ok_or(Failure::new(Kind::Unavailable, "the upstream is gone"))?;
        exchange.chosen_upstream = Some(name);
        if let Some(target) = target {
            exchange.request.head.target = target;
        }
        if let Some(body) = body {
            exchange.set_body(Side::Request, body);
        }
        self.path_guard().check_rewrite(route, exchange)?;
        revocation::check(exchange).await?;
        let target = Target { upstream, policy: route.policy_for(upstream), fallback: None };
        let reply = caching::forward_uncached(target, exchange, options).await;
        match revocation::has_waited(exchange) {
            true => revocation::check(exchange).await.and(reply),
            false => reply,
        }
    }
}
