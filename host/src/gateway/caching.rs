//! Wraps the upstream call with the route's cache, and with invalidation after a write.

use std::sync::{Arc, LazyLock};

use http::header::{IF_RANGE, RANGE};
use http::{HeaderName, HeaderValue, Method};

use super::attempts::copy_without_head;
use super::generation::Generation;
use super::route::Route;
use super::target::{ForwardOptions, Target};
use crate::exchange::{CacheStatus, Exchange, Failure, RequestHead};
use crate::filters::native::{ChosenCache, Fetch, Lookup};
use crate::runtime::fair_share::FairLimit;
use crate::state::invalidation;
use crate::upstream::{Reply, Write};

/// RFC 9211.
const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
const MAX_REFRESHES: usize = 1024;

/// The calls that refresh a stale answer, for which no client waits.
static REFRESHES: LazyLock<FairLimit> = LazyLock::new(|| FairLimit::new(MAX_REFRESHES));

/// Whether the request needs `forward_by_cache` rather than plain `Target::forward`.
pub(super) fn applies(cache: Option<&ChosenCache>, exchange: &Exchange) -> bool {
    cache.is_some() || invalidation::is_enabled() && !exchange.request.head.method.is_safe()
}

/// Forwards a request past the cache, which still learns of a write.
pub(super) async fn forward_uncached(
    target: Target<'_>,
    exchange: &mut Exchange,
    options: ForwardOptions<'_>,
) -> Result<Reply, Failure> {
    let write = Write::by_client(&exchange.request.head, exchange.facts.target.path());
    let reply = target.forward(exchange, options).await?;
    write.into_iter().for_each(|write| write.finish(&reply.response, None));
    Ok(reply)
}

impl Generation {
    pub(super) async fn forward_by_cache(
        self: &Arc<Self>,
        route: &Arc<Route>,
        target: Target<'_>,
        cache: Option<&ChosenCache>,
        exchange: &mut Exchange,
        options: ForwardOptions<'_>,
    ) -> Result<Reply, Failure> {
        let Some((chosen, revision)) = cache.zip(route.cache_revision) else {
            return forward_uncached(target, exchange, options).await;
        };
        let (name, revisions) = (&target.upstream.name, [revision, target.upstream.revision]);
        let mut reply = match chosen.cache.look_up(exchange, name, revisions, &self.reserved).await
        {
            Lookup::Answer(response) => response.into(),
            Lookup::AnswerAndRefresh(response, fetch) => {
                self.refresh_in_background(fetch, route, target, exchange, options);
                response.into()
            }
            Lookup::Fetch(fetch) => run(fetch, target, exchange, options).await?,
            Lookup::Bypass => {
                exchange.facts.cache = Some(CacheStatus::Bypass);
                forward_uncached(target, exchange, options).await?
            }
        };
        if exchange.facts.upstream.is_none() {
            // A hit counts as a refusal, as it does for any filter that answers a request itself.
            chosen.placement.stats.local().refusals.add(1);
        }
        if let Some(status) = exchange.facts.cache {
            reply.response.headers.append(CACHE_STATUS, describe(status));
        }
        Ok(reply)
    }

    /// Without room for it, the next request for the stale answer tries again.
    fn refresh_in_background(
        self: &Arc<Self>,
        fetch: Fetch,
        route: &Arc<Route>,
        target: Target<'_>,
        exchange: &Exchange,
        options: ForwardOptions<'_>,
    ) {
        let Some(place) = REFRESHES.acquire(exchange.owner(), 1) else { return };
        let mut copy = copy_without_head(exchange);
        copy.facts = exchange.facts.detached();
        copy.request.head = RequestHead { method: Method::GET, ..exchange.request.head.clone() };
        [RANGE, IF_RANGE].iter().for_each(|name| _ = copy.request.head.headers.remove(name));
        let (generation, route, upstream) = (self.clone(), route.clone(), target.upstream.clone());
        let (flags, hooks) = (options.flags, options.attempt_hooks.cloned());
        tokio::spawn(async move {
            let target =
                Target { upstream: &upstream, policy: route.policy_for(&upstream), fallback: None };
            let options = ForwardOptions {
                flags,
                interim: None,
                outbox: &generation.outbox,
                first_issuer: None,
                attempt_hooks: hooks.as_ref(),
            };
            let failure = tokio::select! {
                result = run(fetch, target, &mut copy, options) => result.err(),
                () = place.revoked() => None,
            };
            failure.iter().for_each(|failure| copy.facts.note_failure(failure));
        });
    }
}

async fn run(
    mut fetch: Fetch,
    target: Target<'_>,
    exchange: &mut Exchange,
    options: ForwardOptions<'_>,
) -> Result<Reply, Failure> {
    fetch.prepare(&mut exchange.request.head);
    let result = target.forward(exchange, options).await;
    fetch.finish(exchange, result)
}

fn describe(status: CacheStatus) -> HeaderValue {
    HeaderValue::from_static(match status {
        CacheStatus::Hit => "gatewright; hit",
        CacheStatus::Stale => "gatewright; hit; detail=stale",
        CacheStatus::Revalidated => "gatewright; fwd=stale; fwd-status=304",
        CacheStatus::Miss => "gatewright; fwd=miss",
        CacheStatus::Bypass => "gatewright; fwd=bypass",
    })
}
