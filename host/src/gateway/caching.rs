//! Wraps the upstream call with cache lookup and storage, and with invalidation after a write.

use super::route::Route;
use super::target::{ForwardOptions, Target};
use crate::exchange::{Exchange, Failure, Reserved};
use crate::filters::native::{ChosenCache, Lookup};
use crate::state::invalidation;
use crate::upstream::{Reply, Write};

/// Called before the filters, so that a cache can tell which headers they have written.
pub(super) fn note_headers(route: &Route, exchange: &mut Exchange) {
    if route.cache_revision.is_some() {
        exchange.unfiltered_headers = Some(Box::new(exchange.request.head.headers.clone()));
    }
}

/// Whether the request needs this module's `forward` rather than plain `Target::forward`.
pub(super) fn applies(cache: Option<&ChosenCache>, exchange: &Exchange) -> bool {
    cache.is_some() || invalidation::is_enabled() && !exchange.request.head.method.is_safe()
}

pub(super) async fn forward(
    route: &Route,
    target: Target<'_>,
    cache: Option<&ChosenCache>,
    reserved: &Reserved,
    exchange: &mut Exchange,
    options: ForwardOptions<'_>,
) -> Result<Reply, Failure> {
    let lookup = cache.zip(route.cache_revision).map(|(chosen, revision)| {
        let revisions = [revision, target.upstream.revision];
        chosen.cache.look_up(exchange, &target.upstream.name, revisions, reserved)
    });
    let miss = match lookup {
        Some(Lookup::Hit(response)) => {
            // A hit counts as a refusal, as it does for any filter that answers a request itself.
            cache.iter().for_each(|it| it.placement.stats.local().refusals.add(1));
            exchange.facts.from_cache = true;
            return Ok(response.into());
        }
        Some(Lookup::Miss(miss)) => Some(miss),
        Some(Lookup::Bypass) | None => None,
    };
    let write = Write::by_client(&exchange.request.head, exchange.facts.target.path());
    let mut reply = target.forward(exchange, options).await?;
    if let Some(write) = write {
        write.finish(&reply.response, None);
    }
    if let Some(miss) = miss {
        miss.store(exchange, &mut reply.response);
    }
    Ok(reply)
}
