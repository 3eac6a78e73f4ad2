//! One try at delivering an entry, and what its result means for the entry.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::Plan;
use super::entry::{Due, StoredRequest, Unreadable};
use crate::exchange::{Attributes, Failure, Kind, TryLog, credential_guess};
use crate::upstream::{Call, Payload, Upstream};

/// An answer up to this size is read to its end, so that its connection can be used again.
const MAX_ANSWER_BYTES: usize = 64 << 10;
const ANSWER_PATIENCE: Duration = Duration::from_secs(1);
const NO_KEY: &str = "it cannot be decrypted; restore outbox.key, or list the secret that it was \
                      kept under in outbox.secret";

/// The result of one delivery attempt. The text is the cause.
pub(super) enum Outcome {
    Delivered,
    /// A permanent failure. The entry becomes dead.
    Refused(String),
    /// A temporary failure of this entry. It is retried after a backoff, while others go on.
    Failed(String),
    /// Nothing was sent. Every entry for this upstream would fail in the same way.
    Unreachable(String),
}

pub(super) async fn send(plan: &Plan, upstream: Option<&Arc<Upstream>>, due: &Due) -> Outcome {
    let request = match &due.request {
        Ok(request) => request,
        Err(Unreadable::Damaged) => return Outcome::Refused("the entry is damaged".into()),
        Err(Unreadable::NoKey) => return Outcome::Failed(NO_KEY.into()),
    };
    let Some(upstream) = upstream else {
        return Outcome::Unreachable("the configuration no longer has this upstream".into());
    };
    let (attributes, mut try_log) = (Attributes::default(), TryLog::default());
    let call = Call {
        routing_key: request.routing_key.as_deref(),
        affinity: request.affinity,
        ..Call::plain(&request.head, &attributes, request.client_ip)
    };
    let payload = Payload::whole(request.body.clone());
    let patient = plan.route_timeouts(&due.route, upstream).map(|it| upstream.policy_allowing(it));
    let policy = patient.as_ref().unwrap_or(upstream.policy());
    let mut reply = match upstream.send(policy, &call, &payload, &mut try_log).await {
        Ok(reply) => reply,
        Err(error) => return Outcome::of_failure(&error.failure),
    };
    let response = &mut reply.response;
    let answer = response.body.gather(MAX_ANSWER_BYTES, call.account);
    drop(tokio::time::timeout(ANSWER_PATIENCE, answer).await);

    let cause = format!("the upstream answered {}", response.status.as_u16());
    if response.status == StatusCode::UNAUTHORIZED {
        let is_repeat = due.cause.as_ref() == Some(&cause);
        if refuses_the_client(plan, upstream, request, is_repeat) {
            return Outcome::Refused(format!("{cause} to the client's own credentials"));
        }
    }
    match response.status.as_u16() {
        // 303 means that the request was processed. Other redirects may lead to a login page.
        200..=299 | 303 => Outcome::Delivered,
        401 | 408 | 425 | 429 | 500 | 502..=504 | 506.. => Outcome::Failed(cause),
        _ => Outcome::Refused(cause),
    }
}

/// Whether a 401 rejects the client's stored credentials. If the gateway added its own too, the
/// first 401 may be about those, so only a repeated one counts.
fn refuses_the_client(
    plan: &Plan,
    upstream: &Upstream,
    request: &StoredRequest,
    is_repeat: bool,
) -> bool {
    credential_guess::are_in(&request.head, &plan.settings.keep_headers)
        && (upstream.credential_header().is_none() || is_repeat)
}

impl Outcome {
    fn of_failure(failure: &Failure) -> Self {
        let cause = failure.to_string();
        match failure.kind {
            Kind::CannotConnect | Kind::NoEndpoint | Kind::BreakerOpen | Kind::UpstreamBusy => {
                Self::Unreachable(cause)
            }
            kind if kind.status().is_client_error() => Self::Refused(cause),
            _ => Self::Failed(cause),
        }
    }
}
