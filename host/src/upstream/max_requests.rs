//! Shares an upstream's `max-requests` fairly.
//!
//! A call holds a place until its response ends. When all are taken it waits a moment for its turn,
//! and then takes the place of a client that holds more, whose call is ended. Failing that it is
//! refused.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::revocable::{Holder, Revocable};
use super::{Call, CallError, Payload, Reply, Upstream, UpstreamPolicy};
use crate::exchange::{Body, Failure, Kind, ResponseSource, TryLog};
use crate::runtime::fair_share::{FairQueue, Permit};

const MAX_WAITING: usize = 1024;
const MAX_WAIT: Duration = Duration::from_millis(50);

/// Each call sets the number of places, which a reload may have changed.
pub(super) struct Places(FairQueue);

impl Default for Places {
    fn default() -> Self {
        Self(FairQueue::new(0, MAX_WAITING, MAX_WAIT))
    }
}

impl Upstream {
    pub(super) async fn send_within(
        self: &Arc<Self>,
        most: usize,
        policy: &UpstreamPolicy,
        call: &Call<'_>,
        payload: &Payload,
        try_log: &mut TryLog,
    ) -> Result<Reply, CallError> {
        let Places(queue) = &self.traffic.places;
        // Calls from before a reload set `max-requests` have no place, and count all the same.
        queue.places.set_capacity(most.saturating_sub(self.traffic.calls_without_place()));
        let place = queue.acquire(call.owner()).await.ok_or_else(|| {
            Failure::new(Kind::UpstreamBusy, "too many requests are in flight (max-requests)")
        })?;
        let mut reply = tokio::select! {
            biased;
            reply = self.send_now(policy, call, payload, try_log) => reply?,
            () = place.revoked() => {
                return Err(CallError { failure: displaced(), may_be_delivered: true });
            }
        };
        let response = &mut reply.response;
        match std::mem::replace(&mut response.source, ResponseSource::Upstream) {
            ResponseSource::Tunnel(stream) => {
                response.source = ResponseSource::Tunnel(Box::new(Revocable::new((stream, place))));
            }
            source => {
                response.source = source;
                if response.body.as_whole().is_none() {
                    let body = std::mem::take(&mut response.body);
                    response.body = Body::stream(Revocable::new((body, place)));
                }
            }
        }
        Ok(reply)
    }
}

fn displaced() -> Failure {
    let cause = "its place went to a client that has fewer requests in flight (max-requests)";
    Failure::new(Kind::UpstreamBusy, cause)
}

impl<T: Send + 'static> Holder for (T, Permit) {
    type Value = T;

    fn value(&mut self) -> &mut T {
        &mut self.0
    }

    fn poll_revoked(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        self.1.poll_revoked(cx).map(|()| displaced())
    }
}
