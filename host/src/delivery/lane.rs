//! Delivers one upstream's entries, so that an upstream that hangs holds up no other.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;

use super::courier::Courier;
use super::entry::Parcel;
use super::shelf::Fate;
use crate::config::outbox::Outbox;
use crate::exchange::{Attributes, Body, Trail};
use crate::state::StateError;
use crate::telemetry::log;
use crate::upstream::{Call, Payload, Upstream};

/// While an upstream is down, one entry is tried, at least this often.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// An answer up to this size is read to its end, so that its connection can be used again.
const MAX_ANSWER_BYTES: usize = 64 << 10;
const ANSWER_PATIENCE: Duration = Duration::from_secs(1);

/// How a try went.
enum Answer {
    Taken,
    /// For good.
    Refused(String),
    /// For now, and perhaps only this entry.
    Failed(String),
    /// Any entry would fare the same.
    Down(String),
}

/// Ends when nothing is due.
pub(super) async fn run(courier: Arc<Courier>, name: String) {
    // The first entry finds out whether the upstream is back.
    let (mut is_up, mut rounds_down) = (false, 0);
    while let Some(plan) = courier.plan.load_full() {
        let (settings, upstream) = (&plan.settings, plan.upstream(&name));
        let limit = if is_up { settings.concurrency } else { 1 };
        let due = match courier.shelf.due(name.clone(), limit).await {
            Ok(due) => due,
            Err(cause) => return pause_for(cause).await,
        };
        if due.is_empty() {
            return;
        }
        let tries = due.into_iter().map(|parcel| async {
            match parcel {
                Ok(parcel) => (send(upstream.as_deref(), &parcel).await, parcel.id, parcel.tries),
                Err(id) => (Answer::Refused("the entry is damaged".into()), id, 0),
            }
        });
        let answers = join_all(tries).await;
        is_up = answers.iter().any(|(answer, ..)| !matches!(answer, Answer::Down(_)));
        let fates = answers.into_iter().map(|(answer, id, tries)| {
            let fate = answer.into_fate(backoff(settings, tries));
            report(&name, &id, &fate);
            (id, fate)
        });
        let fates: Arc<[_]> = fates.collect();
        // Going on without this would send the same entries again and again.
        while let Err(cause) = courier.shelf.settle(fates.clone()).await {
            pause_for(cause).await;
        }
        rounds_down = if is_up { 0 } else { rounds_down + 1 };
        if !is_up {
            let pause = backoff(settings, rounds_down - 1).min(LONGEST_PAUSE);
            tokio::time::sleep(pause).await;
        }
    }
}

async fn pause_for(cause: StateError) {
    log!(Error, "the outbox cannot be delivered", cause = cause);
    tokio::time::sleep(LONGEST_PAUSE).await;
}

async fn send(upstream: Option<&Upstream>, parcel: &Parcel) -> Answer {
    let Some(upstream) = upstream else {
        return Answer::Down("the configuration no longer has this upstream".into());
    };
    let (attributes, mut trail) = (Attributes::default(), Trail::default());
    let call = Call {
        routing_key: parcel.routing_key.as_deref(),
        ..Call::plain(&parcel.head, &attributes, parcel.client_ip)
    };
    let payload = Payload::new(Body::whole(parcel.body.clone()), 0);
    match upstream.send(upstream.terms(), &call, &payload, &mut trail).await {
        Ok(mut reply) => {
            let rest = reply.response.body.gather(MAX_ANSWER_BYTES);
            drop(tokio::time::timeout(ANSWER_PATIENCE, rest).await);
            Answer::of(reply.response.status)
        }
        Err(lost) if lost.failure.kind.status().is_client_error() => {
            Answer::Refused(lost.failure.to_string())
        }
        Err(lost) => Answer::Down(lost.failure.to_string()),
    }
}

impl Answer {
    fn of(status: StatusCode) -> Self {
        let cause = format!("the upstream answered {}", status.as_u16());
        match status.as_u16() {
            // Other redirects may lead to a login page.
            200..=299 | 303 => Self::Taken,
            // A 401 is about the gateway's own credentials, since the client's were not stored.
            401 | 429 | 502..=504 => Self::Down(cause),
            408 | 425 | 500 | 506.. => Self::Failed(cause),
            _ => Self::Refused(cause),
        }
    }

    fn into_fate(self, after: Duration) -> Fate {
        match self {
            Self::Taken => Fate::Delivered,
            Self::Refused(cause) => Fate::Dead { cause },
            Self::Failed(cause) | Self::Down(cause) => Fate::Again { cause, after },
        }
    }
}

/// Doubles with each failure. Jitter takes up to half of it, so that gateways do not return together.
fn backoff(settings: &Outbox, failures: u32) -> Duration {
    let step = settings.backoff.saturating_mul(2_u32.saturating_pow(failures));
    step.min(settings.max_backoff.max(settings.backoff)).mul_f64(0.5 + fastrand::f64() / 2.0)
}

fn report(upstream: &str, id: &str, fate: &Fate) {
    match fate {
        Fate::Delivered => {
            log!(Info, "delivered from the outbox", request_id = id, upstream = upstream)
        }
        Fate::Again { cause, .. } => {
            log!(Debug, "still in the outbox", request_id = id, upstream = upstream, cause = cause)
        }
        Fate::Dead { cause } => {
            log!(Error, "outbox entry is dead", request_id = id, upstream = upstream, cause = cause)
        }
    }
}
