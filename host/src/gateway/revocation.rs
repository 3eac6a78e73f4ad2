//! Ends a stream whose caller has lost the right to it.
//!
//! Filters judge a request once, but a WebSocket, an event stream or an upload can go on for hours.
//! So while one is open, each of its credentials is checked again twice a second. Those checks are
//! answered from the same caches as a new request's.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, select_all};
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;

use crate::exchange::{Body, Credential, Exchange, Failure, Kind, RouteFacts, Validity};

const INTERVAL: Duration = Duration::from_millis(500);
/// How long a stream goes on while its credential cannot be checked. A Redis failover or an issuer's
/// restart should not make every client reconnect at once.
const MAX_UNCHECKED: Duration = Duration::from_secs(30);

/// Resolves when one of the request's credentials is revoked. None if it has no credentials.
pub(super) fn watch(exchange: &Exchange) -> Option<BoxFuture<'static, Failure>> {
    let route = exchange.facts.route.clone().filter(|_| !exchange.credentials.is_empty())?;
    let credentials = exchange.credentials.clone();
    Some(Box::pin(async move {
        // Most bodies end within one interval, so sleep before setting anything up.
        tokio::time::sleep(INTERVAL).await;
        let each = credentials.iter().map(|it| Box::pin(until_revoked(&**it, &route)));
        Failure::new(Kind::Revoked, select_all(each).await.0)
    }))
}

async fn until_revoked(credential: &dyn Credential, route: &Arc<RouteFacts>) -> String {
    let expiry = credential.expiry().filter(|_| route.ends_streams_at_expiry);
    let mut checked = Instant::now();
    loop {
        if expiry.is_some_and(|expiry| expiry <= SystemTime::now()) {
            return "the token has expired (end-streams-at-expiry)".into();
        }
        match credential.validity(route).await {
            Validity::Valid => checked = Instant::now(),
            Validity::Revoked(cause) => return cause.into(),
            Validity::Unknown if checked.elapsed() > MAX_UNCHECKED => {
                let seconds = MAX_UNCHECKED.as_secs();
                return format!("the caller's credential could not be checked for {seconds} s");
            }
            Validity::Unknown => {}
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// Whether the response took so long, as in a long poll, that the credentials need a recheck.
/// Writes are exempt: they have already taken effect, so the client must get the response.
pub(super) fn has_waited(exchange: &Exchange) -> bool {
    !exchange.credentials.is_empty()
        && exchange.request.head.method.is_safe()
        && exchange.facts.started.elapsed() > INTERVAL
}

/// Fails if one of the request's credentials is revoked by now.
pub(super) async fn check(exchange: &Exchange) -> Result<(), Failure> {
    let Some(route) = &exchange.facts.route else { return Ok(()) };
    for credential in exchange.credentials.iter() {
        if let Validity::Revoked(cause) = credential.validity(route).await {
            return Err(Failure::new(Kind::Revoked, cause));
        }
    }
    Ok(())
}

/// Aborts the upload if the caller is revoked. An upload can run for long before any response.
pub(super) fn watch_upload(exchange: &mut Exchange) {
    if exchange.request.body.as_whole().is_none() {
        let body = std::mem::take(&mut exchange.request.body);
        exchange.request.body = watched(body, exchange);
    }
}

/// Wraps `body` so that it fails if the caller is revoked before it ends.
pub(super) fn watched(body: Body, exchange: &Exchange) -> Body {
    match body.as_whole().is_none().then(|| watch(exchange)).flatten() {
        Some(revoked) => Body::stream(Watched { body, revoked: Mutex::new(revoked) }),
        None => body,
    }
}

struct Watched {
    body: Body,
    /// Never locked: the mutex only makes the future `Sync`, which a body must be.
    revoked: Mutex<BoxFuture<'static, Failure>>,
}

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let next = Pin::new(&mut self.body).poll_frame(cx);
        if self.body.is_end_stream() {
            return next;
        }
        match self.revoked.get_mut().poll_unpin(cx) {
            Poll::Ready(failure) => Poll::Ready(Some(Err(failure))),
            Poll::Pending => next,
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
