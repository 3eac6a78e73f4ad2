//! Runs the filters' attempt hooks, each time on a new copy of the exchange. So no edit that was made
//! for one endpoint can reach another.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::chain::AttemptHooks;
use crate::exchange::Body;
use crate::exchange::{Exchange, ExchangeCell, Failure, Kind, RequestHead};
use crate::upstream::BeforeAttempt;

pub(super) struct Attempts<'a> {
    hooks: &'a AttemptHooks,
    original: ExchangeCell,
}

impl<'a> Attempts<'a> {
    pub(super) fn new(hooks: &'a AttemptHooks, exchange: &Exchange) -> Self {
        Self { hooks, original: copy_without_head(exchange) }
    }
}

impl BeforeAttempt for Attempts<'_> {
    fn edit(
        &self,
        head: RequestHead,
        address: Arc<str>,
        number: u32,
    ) -> BoxFuture<'_, Result<RequestHead, Failure>> {
        let mut copy = copy_without_head(&self.original);
        copy.request.head = head;
        (copy.facts.try_log.address, copy.facts.try_log.tries) = (Some(address), number);
        Box::pin(async move {
            self.hooks.run(&mut copy).await?;
            Ok(std::mem::take(&mut copy.request.head))
        })
    }
}

fn copy_without_head(exchange: &Exchange) -> ExchangeCell {
    let mut copy = ExchangeCell::new(exchange.facts.clone());
    copy.attributes = exchange.attributes.clone();
    copy.caller_credential = exchange.caller_credential.clone();
    let streaming = || Body::broken(Failure::new(Kind::FilterFailed, "the body is being sent"));
    copy.request.body = exchange.request.body.try_clone().unwrap_or_else(streaming);
    copy
}
