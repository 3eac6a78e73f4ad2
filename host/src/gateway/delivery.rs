//! Prepares the response for the client, and makes its framing headers match its body.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use gatewright_rules::framing::{frame_response, grpc_status};
use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue, StatusCode, Version};
use http_body::{Frame, SizeHint};

use super::flight::InFlight;
use super::request_flags::RequestFlags;
use super::trails::tails;
use super::tunnel::Tunnel;
use super::{grpc, revocation};
use crate::exchange::{
    Body, Facts, Failure, Kind, Outcome, PackedHeaders, Response, ResponseSource, headers, memory,
};

pub(crate) enum ClientResponse {
    Response(http::Response<Delivery>),
    /// Once the 101 is sent, the connection belongs to the tunnel.
    Upgrade(http::Response<Delivery>, Box<Tunnel>),
}

pub(crate) struct Delivery {
    body: Body,
    flight: Option<InFlight>,
    /// A body error, delayed by one poll so that the data before it is flushed to the client.
    failure: Option<Failure>,
}

impl ClientResponse {
    pub(super) fn new(mut flight: InFlight, flags: RequestFlags, tunnel_idle: Duration) -> Self {
        flight.count_answer();
        let keeps_head = flight.progress.is_owed_completion() || tails::are_open();
        let exchange = &mut *flight.exchange;
        let response = exchange.response.take();
        let facts = &mut exchange.facts;
        let Response { mut status, mut headers, mut body, source } =
            response.unwrap_or_else(|| Response::problem(StatusCode::INTERNAL_SERVER_ERROR, facts));
        if keeps_head && facts.failure != Some(Kind::ClientLeft) {
            exchange.response = Some(Response::local(status, HeaderMap::new(), Bytes::new()));
            exchange.sent_headers = Some(PackedHeaders::of(&headers));
        }
        if let Some(uploaded) = &facts.uploaded {
            uploaded.answered.store(true, Relaxed);
        }
        let is_refusal = matches!(source, ResponseSource::Local) && !headers::is_grpc(&headers);
        if is_refusal
            && status.as_u16() >= 400
            && facts.refused_by.is_none()
            && facts.failure != Some(Kind::ClientLeft)
        {
            facts.refused_by = Some(Facts::GATEWAY.into());
            facts.reason.get_or_insert("the route or its fallback answers with this status".into());
        }
        if flags.grpc && is_refusal {
            grpc::refuse(status, &mut headers);
            facts.grpc_status = grpc_status(&headers);
            (status, body) = (StatusCode::OK, Body::default());
        }
        if !frame_response(&facts.method, status, &mut headers, body.length()) {
            body = Body::default();
        }
        let body = revocation::watched(body, exchange);
        let facts = &exchange.facts;
        let is_unusable = matches!(
            facts.failure,
            Some(Kind::BadFraming | Kind::NotImplemented | Kind::ClientStalled)
        );
        if is_unusable && facts.version != Version::HTTP_2 {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        // Only an upstream's 426 still has `Upgrade`. RFC 9110 §7.8 requires listing it in
        // `Connection`, and HTTP/2 forbids it.
        if headers.contains_key(UPGRADE) {
            match facts.version {
                Version::HTTP_2 => drop(headers.remove(UPGRADE)),
                _ => drop(headers.append(CONNECTION, HeaderValue::from_static("upgrade"))),
            }
        }
        match source {
            ResponseSource::Tunnel(upstream) if status == StatusCode::SWITCHING_PROTOCOLS => {
                headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
                headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
                let tunnel = Tunnel::new(upstream, flight, tunnel_idle, &headers);
                let nothing = Delivery { body: Body::default(), flight: None, failure: None };
                Self::Upgrade(message(status, headers, nothing), Box::new(tunnel))
            }
            _ => Self::Response(message(
                status,
                headers,
                Delivery { body, flight: Some(flight), failure: None },
            )),
        }
    }
}

fn message(status: StatusCode, headers: HeaderMap, body: Delivery) -> http::Response<Delivery> {
    let mut message = http::Response::new(body);
    *message.status_mut() = status;
    *message.headers_mut() = headers;
    message
}

impl http_body::Body for Delivery {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Some(Err(failure)));
        }
        let next = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let Some(flight) = &mut self.flight else { return Poll::Ready(next) };
        let facts = &mut flight.exchange.facts;
        match next {
            Some(Ok(ref frame)) => match frame.data_ref() {
                Some(data) => facts.response_bytes += data.len() as u64,
                None => facts.grpc_status = frame.trailers_ref().and_then(grpc_status),
            },
            Some(Err(failure)) => {
                facts.note_failure(&failure);
                let client_left = failure.kind == Kind::ClientLeft;
                facts.outcome =
                    Some(if client_left { Outcome::ClientLeft } else { Outcome::Aborted });
                self.failure = Some(failure);
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            None => {}
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let Some(flight) = &mut self.flight else { return };
        let facts = &mut flight.exchange.facts;
        let is_handed_over = self.body.length() == Some(0);
        // A large body that was handed over in one piece may not have been written.
        let is_cut = !is_handed_over || facts.response_bytes > memory::FREE_BYTES as u64;
        if is_cut && facts.outcome.is_none() && facts.account.is_refused() {
            facts.note_failure(&memory::refusal());
            facts.outcome = Some(Outcome::Aborted);
        } else if is_handed_over && facts.failure != Some(Kind::ClientLeft) {
            facts.outcome.get_or_insert(Outcome::Completed);
        }
    }
}
