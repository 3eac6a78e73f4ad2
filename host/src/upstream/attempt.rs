//! One attempt at one endpoint: the request that is sent, its timeouts, and how it can fail.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use gatewright_rules::framing;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{HeaderName, HeaderValue};
use rustls::pki_types::ServerName;
use tokio::time::{Instant, Sleep};

use super::endpoint::{Endpoint, WrongName};
use super::pinning::Login;
use super::revocable::{CHARGE_AFTER, out_of_descriptors};
use super::{BeforeAttempt, Call, Payload, http1, http2};
use crate::config::policy::{RetryCondition, Timeouts};
use crate::exchange::{Failure, Kind, RequestHead, Response, headers};
use crate::runtime::deadline::{self, Deadline};
use crate::runtime::descriptors::Descriptor;
use crate::telemetry::trace::Span;

pub(super) struct Attempt<'a> {
    pub(super) call: &'a Call<'a>,
    pub(super) payload: &'a Payload,
    pub(super) credential: Option<&'a (HeaderName, HeaderValue)>,
    /// Set for an NTLM or Negotiate login, which must not use the shared connection pools.
    pub(super) login: Option<&'a Login>,
    pub(super) timeouts: &'a Timeouts,
    /// When `timeouts.total` is up.
    pub(super) deadline: Option<Instant>,
    pub(super) is_http2: bool,
}

/// An attempt that got no usable response. `reach` decides whether a retry is safe.
pub(super) struct AttemptError {
    pub(super) failure: Failure,
    pub(super) reach: Reach,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    NotConnected,
    NotSent,
    /// TLS failed for the name in the request's `Host`. A client can choose that name, so this must
    /// not count against the endpoint.
    WrongName,
    /// An idle connection closed under the request, which the upstream may have seen.
    RacedWithClose,
    MaybeDelivered,
    /// The upstream sent an unusable response. A retry would get the same.
    Answered,
}

impl AttemptError {
    pub(super) fn unsent(failure: Failure) -> Self {
        Self { failure, reach: Reach::NotSent }
    }

    pub(super) fn unusable(failure: Failure) -> Self {
        Self { failure, reach: Reach::Answered }
    }

    /// The connection was closed, since a lighter client needed its descriptor.
    pub(super) fn displaced() -> Self {
        Self { failure: out_of_descriptors(), reach: Reach::MaybeDelivered }
    }

    /// None if the failure is not the endpoint's fault.
    pub(super) fn retry_condition(&self) -> Option<RetryCondition> {
        match self.failure.kind {
            // A filter has failed, and has logged that.
            _ if self.failure.logged => None,
            _ if self.reach == Reach::WrongName => None,
            Kind::CannotConnect => Some(RetryCondition::Connect),
            Kind::BadResponse => Some(RetryCondition::Reset),
            Kind::TimedOut => Some(RetryCondition::Timeout),
            _ => None,
        }
    }

    pub(super) fn may_be_delivered(&self) -> bool {
        !matches!(self.reach, Reach::NotConnected | Reach::NotSent | Reach::WrongName)
    }
}

impl Attempt<'_> {
    /// Sends the request. If a pooled connection turns out to be closed, it tries once more at
    /// once, where that is safe. A stale connection does not mean that the endpoint is failing.
    pub(super) async fn send(&self, endpoint: &Arc<Endpoint>) -> Result<Response, AttemptError> {
        let mut earlier: Option<Reach> = None;
        loop {
            let tried = match self.is_http2 {
                true => Box::pin(http2::send(endpoint, self)).await,
                false => http1::send(endpoint, self, earlier.is_some()).await,
            };
            let error = match tried {
                Ok(response) => return Ok(response),
                Err(error) => error,
            };
            let is_safe = match error.reach {
                Reach::NotSent => true,
                Reach::RacedWithClose => self.call.head.method.is_idempotent(),
                _ => false,
            };
            if is_safe && earlier.is_none() && self.payload.can_resend() {
                earlier = Some(error.reach);
                continue;
            }
            let was_seen = earlier == Some(Reach::RacedWithClose) && !error.may_be_delivered();
            return Err(AttemptError {
                failure: self.payload.failure().unwrap_or(error.failure),
                reach: if was_seen { Reach::RacedWithClose } else { error.reach },
            });
        }
    }

    /// The head for one attempt, as `before_attempt` wants it.
    pub(super) async fn edited_head(
        &self,
        before_attempt: &dyn BeforeAttempt,
        endpoint: &Endpoint,
        number: u32,
    ) -> Result<Box<RequestHead>, AttemptError> {
        let mut head = RequestHead { keep_host: true, ..self.call.head.clone() };
        head.headers.insert(HOST, self.host(endpoint).clone());
        let edited = before_attempt.edit(head, endpoint.address.clone(), number).await;
        edited.map(Box::new).map_err(AttemptError::unsent)
    }

    /// `send`, with another head, or with `span` as the upstream's parent in the trace.
    pub(super) async fn send_as(
        &self,
        head: Option<Box<RequestHead>>,
        span: Option<&Span>,
        endpoint: &Arc<Endpoint>,
    ) -> Result<Response, AttemptError> {
        let mut head = head.map_or_else(|| self.call.head.clone(), |head| *head);
        span.into_iter().for_each(|span| span.succeed_parent(&mut head.headers));
        Attempt { call: &Call { head: &head, ..*self.call }, ..*self }.send(endpoint).await
    }

    pub(super) fn host<'a>(&'a self, endpoint: &'a Endpoint) -> &'a HeaderValue {
        let head = self.call.head;
        head.keep_host.then(|| head.headers.get(HOST)).flatten().unwrap_or(&endpoint.host_header)
    }

    /// The name for TLS, if it follows the `Host` that is sent. A connection serves one name only.
    pub(super) fn server_name(&self, endpoint: &Endpoint) -> Option<ServerName<'static>> {
        let host = endpoint.follows_host.then(|| self.host(endpoint))?;
        let name = str::from_utf8(headers::split_port(host.as_bytes()).0).ok()?;
        name.trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase().try_into().ok()
    }

    /// Whether the response's status is a gRPC one, which its trailers have yet to bring.
    pub(super) fn awaits_status(&self, response: &Response) -> bool {
        self.is_http2 && response.awaits_grpc_status()
    }

    /// The headers to send, apart from `Host` and those that frame the body.
    pub(super) fn fields(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        let credential = self.credential.map(|(name, value)| (name, value));
        let is_replaced = move |name: &HeaderName| {
            name == HOST
                || name == CONTENT_LENGTH
                || name == TRANSFER_ENCODING
                || credential.is_some_and(|(own, _)| own == name)
        };
        self.call.head.headers.iter().filter(move |(name, _)| !is_replaced(name)).chain(credential)
    }

    /// Whether a body of this length gets a `Content-Length`.
    pub(super) fn states_length(&self, length: u64) -> bool {
        framing::states_length(&self.call.head.method, &self.call.head.headers, length)
    }

    /// Runs `connecting` under the connect timeout. After any failure, nothing has been sent.
    pub(super) async fn connect<T>(
        &self,
        connecting: impl Future<Output = io::Result<T>>,
    ) -> Result<T, AttemptError> {
        let limit = self.timeouts.connect;
        let now = Instant::now();
        let time = self.or_deadline(now + limit) - now;
        let failure = match deadline::timeout(time, connecting).await {
            Ok(Ok(connected)) => return Ok(connected),
            Ok(Err(error)) if error.get_ref().is_some_and(|it| it.is::<WrongName>()) => {
                let failure = Failure::new(Kind::CannotConnect, error.to_string());
                return Err(AttemptError { failure, reach: Reach::WrongName });
            }
            Ok(Err(error)) => error.downcast().unwrap_or_else(|error| {
                Failure::new(Kind::CannotConnect, format!("cannot connect: {error}"))
            }),
            Err(_) if self.is_out_of_time() => self.out_of_time(Kind::TimedOut),
            Err(_) => {
                let cause = format!("no connection within {limit:?} (timeouts.connect)");
                Failure::new(Kind::CannotConnect, cause)
            }
        };
        Err(AttemptError { failure, reach: Reach::NotConnected })
    }

    /// Waits for the response's head. The response timeout counts from the last body frame that was
    /// sent, so a long upload is not cut off. While the upload waits for the client, the idle
    /// timeout applies instead. If the wait is long, the request is charged for `descriptor`.
    pub(super) async fn await_head<T>(
        &self,
        mut alarm: Pin<&mut Sleep>,
        mut descriptor: Option<&mut Descriptor>,
        head: impl Future<Output = Result<T, AttemptError>>,
    ) -> Result<T, AttemptError> {
        let Timeouts { response, idle, .. } = *self.timeouts;
        let (mut head, began) = (pin!(head), Instant::now());
        let mut until = Deadline::new(began, response);
        let mut charge_at = descriptor.is_some().then(|| began + CHARGE_AFTER);
        loop {
            let next = charge_at.take().map_or(until.next_check(), |at| at.min(until.next_check()));
            alarm.as_mut().reset(self.or_deadline(next));
            // Bypass tokio's task budget, or a busy upstream could use it all up and the timer
            // would never fire.
            let mut alarm = tokio::task::coop::unconstrained(alarm.as_mut());
            let answer = poll_fn(|cx| match head.as_mut().poll(cx) {
                Poll::Pending
                    if descriptor.as_ref().is_some_and(|it| it.poll_revoked(cx).is_ready()) =>
                {
                    Poll::Ready(Some(Err(AttemptError::displaced())))
                }
                Poll::Pending => Pin::new(&mut alarm).poll(cx).map(|()| None),
                answer => answer.map(Some),
            });
            if let Some(answer) = answer.await {
                return answer;
            }
            if let Some(descriptor) = &mut descriptor {
                descriptor.charge(self.call.owner());
            }
            let upload = self.payload.upload();
            let last_frame = upload.map_or(began, |it| it.last_frame().max(began));
            let (kind, key, limit) = match upload.is_some_and(|it| it.is_waiting_for_client()) {
                true => (Kind::ClientStalled, "idle", idle),
                false => (Kind::TimedOut, "response", response),
            };
            let now = Instant::now();
            let has_passed = until.has_passed(now);
            let failure = if has_passed && now >= last_frame + limit {
                timed_out(kind, key, limit)
            } else if self.is_out_of_time() {
                self.out_of_time(kind)
            } else {
                if has_passed {
                    until = Deadline::new(now, (last_frame + limit - now).min(response));
                }
                continue;
            };
            return Err(AttemptError { failure, reach: Reach::MaybeDelivered });
        }
    }

    pub(super) fn has_time_for(&self, wait: Duration) -> bool {
        self.deadline.is_none_or(|deadline| Instant::now() + wait < deadline)
    }

    fn is_out_of_time(&self) -> bool {
        !self.has_time_for(Duration::ZERO)
    }

    fn out_of_time(&self, kind: Kind) -> Failure {
        timed_out(kind, "total", self.timeouts.total.map_or(Duration::ZERO, |total| total.0))
    }

    fn or_deadline(&self, until: Instant) -> Instant {
        self.deadline.map_or(until, |deadline| deadline.min(until))
    }
}

fn timed_out(kind: Kind, key: &str, limit: Duration) -> Failure {
    Failure::new(kind, format!("no response within {limit:?} (timeouts.{key})"))
}
