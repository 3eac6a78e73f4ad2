//! Runs the filters' attempt hooks, each time on a new copy of the exchange. So no edit that was made
//! for one endpoint can reach another.

use std::borrow::Cow;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::chain::AttemptHooks;
use crate::exchange::Body;
use crate::exchange::{Exchange, ExchangeCell, Failure, Kind, RequestHead, Trail};
use crate::upstream::BeforeAttempt;

pub(super) struct Attempts<'a> {
    pub(super) hooks: &'a AttemptHooks,
    pub(super) original: ExchangeCell,
    /// The request's own trail and `refused_by`.
    pub(super) notes: Mutex<(&'a mut Trail, &'a mut Option<Cow<'static, str>>)>,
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
        copy.trail = std::mem::take(self.notes.lock().0);
        // Also if the client leaves during a hook.
        let mut copy = scopeguard::guard(copy, |mut copy| {
            let (trail, refused_by) = &mut *self.notes.lock();
            (**trail, **refused_by) =
                (std::mem::take(&mut copy.trail), copy.facts.refused_by.take());
        });
        Box::pin(async move {
            self.hooks.run(&mut copy).await?;
            Ok(std::mem::take(&mut copy.request.head))
        })
    }
}

pub(super) fn copy_without_head(exchange: &Exchange) -> ExchangeCell {
    let mut copy = ExchangeCell::new(exchange.facts.clone());
    copy.attributes = exchange.attributes.clone();
    copy.caller_credential = exchange.caller_credential.clone();
    let streaming = || Body::broken(Failure::new(Kind::FilterFailed, "the body is being sent"));
    copy.request.body = exchange.request.body.try_clone().unwrap_or_else(streaming);
    copy
}
