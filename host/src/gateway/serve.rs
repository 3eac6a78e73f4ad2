//! A request's way through a generation: admission, routing, filters, the upstream, and back.

use std::pin::pin;
use std::sync::Arc;

use gatewright_rules::forwarding;
use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::cors::Stamp;
use super::delivery::ClientResponse;
use super::flight::{Flight, InFlight};
use super::generation::Generation;
use super::inbound::{Arriving, Inbound};
use super::request_flags::RequestFlags;
use super::route::{Next, Route};
use super::routing::RouteMatch;
use super::target::ForwardOptions;
use super::{caching, error_pages, revocation, shedding};
use crate::exchange::memory::Account;
use crate::exchange::{
    Body, Client, Exchange, ExchangeCell, Facts, Failure, HeaderEdit, Kind, ListenerFacts, Response,
};
use crate::filters::native::{ChosenCache, ChosenMirrors, Compression};
use crate::identity::login;
use crate::runtime::batching;
use crate::upstream::Interim;

/// What the server knows of a request that is not in the message.
pub(crate) struct ConnectionInfo {
    pub(crate) client: Arc<Client>,
    pub(crate) listener: Option<Arc<ListenerFacts>>,
    /// Present if the client's protocol lets 1xx responses be sent to it.
    pub(crate) interim: Option<Arc<dyn Interim>>,
    /// Set if the connection has already rejected the request, such as for ambiguous framing.
    pub(crate) refusal: Option<Failure>,
    /// Opened by the task that serves the request.
    pub(crate) account: Account,
}

impl Generation {
    /// Serves one request. Dropping the future cancels the request and its upstream call. `finish`
    /// is a parameter because awaiting this future inside another would double its size.
    pub(crate) fn serve<T>(
        self: Arc<Self>,
        request: http::Request<Arriving>,
        connection_info: ConnectionInfo,
        finish: impl FnOnce(ClientResponse) -> T + Send,
    ) -> impl Future<Output = T> + Send {
        let ConnectionInfo { client, listener, interim, refusal, account } = connection_info;
        let (mut flight, flags, stamp, admitted) =
            self.receive(request, (client, listener), refusal, &account);
        let control = shedding::control(&flight.exchange.facts);
        batching::count_arrival();
        async move {
            let Flight { exchange, route, progress, lease, .. } = &mut *flight;
            if route.keeps_headers {
                exchange.unfiltered_headers = Some(Box::new(exchange.request.head.headers.clone()));
            }
            if let Some(control) = control {
                let backlog = self.server.limits.backlog;
                let hooks = Box::pin(control.on_request(route, exchange, progress, backlog));
                if account.unless_refused(hooks).await.is_some_and(|it| it.is_err()) {
                    shed(exchange, admitted.as_ref().err());
                }
            } else {
                account.unless_refused(pin!(route.chain.on_request(exchange, progress))).await;
            }
            // Filters may have been cut short, so the request must not go on.
            if account.is_refused() {
                exchange.fail_for_memory();
            }
            let mut tunnel_idle = None;
            let attempt_hooks = route.chain.attempt_hooks(progress);
            let options = || ForwardOptions {
                flags,
                interim: interim.as_ref(),
                outbox: &self.outbox,
                first_issuer: self.first_issuer.as_deref(),
                attempt_hooks: attempt_hooks.as_ref(),
            };
            if exchange.response.is_none() {
                if !self.login_cookies.is_empty() {
                    login::remove_cookies(&mut exchange.request.head.headers, &self.login_cookies);
                }
                let reply = match admitted.and_then(|()| self.next(route, exchange, flags)) {
                    Ok(Next::Forward(target)) => {
                        tunnel_idle = Some(target.policy.idle_timeout());
                        revocation::watch_upload(exchange);
                        if let Some(mirrors) = progress.take_shared::<ChosenMirrors>() {
                            mirrors.send(exchange);
                        }
                        let cache = progress.take_shared::<ChosenCache>();
                        let cache = cache.as_ref();
                        batching::yield_to_batch().await;
                        let reply = if caching::applies(cache, exchange) {
                            Box::pin(self.forward_by_cache(
                                route,
                                target,
                                cache,
                                exchange,
                                options(),
                            ))
                            .await
                        } else {
                            target.forward(exchange, options()).await
                        };
                        batching::count_arrival();
                        batching::yield_to_batch().await;
                        match revocation::has_waited(exchange) {
                            true => Box::pin(revocation::check(exchange)).await.and(reply),
                            false => reply,
                        }
                    }
                    Ok(Next::Answer(response)) => Ok(response.into()),
                    Ok(Next::Files(files)) => Box::pin(files.serve(exchange)).await.map(Into::into),
                    Err(failure) => Err(failure),
                };
                match reply {
                    Ok(reply) => {
                        *lease = reply.lease;
                        if lease.is_some() {
                            exchange.account();
                        }
                        match progress.is_owed_response() {
                            true => exchange.respond(reply.response),
                            false => exchange.respond_for_good(reply.response),
                        }
                    }
                    Err(failure) => exchange.fail(&failure),
                }
                // An answer that is complete still goes out, such as the outbox's 202.
                if account.is_refused() {
                    match lease.take() {
                        Some(_) => exchange.fail_for_memory(),
                        None => exchange.free_upload(),
                    }
                }
            }
            if progress.is_owed_response() && exchange.facts.failure != Some(Kind::ClientLeft) {
                account.unless_refused(pin!(route.chain.on_response(exchange, progress))).await;
                if account.is_refused() {
                    exchange.fail_for_memory();
                } else if exchange.forward_again.is_some() {
                    Box::pin(self.forward_again(&mut flight, options())).await;
                }
            }
            if !self.error_pages.is_empty() {
                error_pages::apply(&self.error_pages, &mut flight.exchange);
            }
            if let Some(compression) = flight.progress.take_shared::<Arc<Compression>>() {
                compression.apply(&mut flight.exchange);
            }
            if let Some((stamp, response)) = stamp.zip(flight.exchange.response.as_mut()) {
                stamp.apply(&mut response.headers);
            }
            finish(ClientResponse::new(flight, flags, tunnel_idle.unwrap_or_default()))
        }
    }

    /// A request that cannot be routed still passes the default filters, and is refused after them.
    fn receive(
        &self,
        request: http::Request<Arriving>,
        (client, listener): (Arc<Client>, Option<Arc<ListenerFacts>>),
        refusal: Option<Failure>,
        account: &Account,
    ) -> (InFlight, RequestFlags, Option<Box<Stamp>>, Result<(), Failure>) {
        let (head, incoming) = request.into_parts();
        let has_body = !incoming.is_end_stream();
        let flags = RequestFlags::of(&head, has_body);
        let mut exchange = ExchangeCell::new(Facts::new(client));
        (exchange.facts.account, exchange.facts.listener) = (account.clone(), listener);
        let admitted = self.admit(head, flags, &mut exchange).and(refusal.map_or(Ok(()), Err));
        if has_body && admitted.is_ok() {
            let uploaded = exchange.facts.uploaded.insert(Arc::default()).clone();
            // A streaming gRPC client may send nothing until it gets a response, so it has no body
            // timeout.
            let patience = (!flags.grpc).then_some(self.server.timeouts.body);
            let (reserved, account) = (self.reserved.clone(), account.clone());
            exchange.request.body =
                Body::stream(Inbound::new(incoming, uploaded, reserved, patience, account));
        }
        let RouteMatch { route, stamp, admitted } = self.route(&mut exchange, flags, admitted);
        exchange.charge_upload_to_caller();
        let span = self.tracing.as_ref().and_then(|tracing| tracing.begin(&mut exchange));
        (Flight::start(exchange, route, span), flags, stamp, admitted)
    }

    pub(super) fn next<'a>(
        &'a self,
        route: &'a Route,
        exchange: &mut Exchange,
        flags: RequestFlags,
    ) -> Result<Next<'a>, Failure> {
        let itself = || Next::Answer(Response::local(StatusCode::OK, HeaderMap::new(), ""));
        if flags.server_options {
            return Ok(itself());
        }
        self.path_guard().check_rewrite(route, exchange)?;
        let next = route.next(exchange, &self.services.upstreams)?;
        let head = &mut exchange.request.head;
        Ok(if forwarding::spend_hop(&head.method, &mut head.headers) { next } else { itself() })
    }
}

/// Answers 503 without running filters or logging. A request that was already refused keeps its own
/// failure, which may require closing the connection.
fn shed(exchange: &mut Exchange, refusal: Option<&Failure>) {
    if let Some(refusal) = refusal {
        return exchange.fail(refusal);
    }
    exchange.early_edits.push(HeaderEdit::Set(RETRY_AFTER, HeaderValue::from_static("1")));
    exchange.fail(&Failure::new(Kind::Overloaded, "the worker is overloaded").logged());
}
