//! HTTP/1.1 connections to an endpoint.
//!
//! A connection has no task of its own. Whoever waits for its response drives it, which spares two
//! task switches a request. So its channels need no waker: they are polled after each drive.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::header::{CONNECTION, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderValue, StatusCode};
use http_body::{Body as _, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncReadExt;

use super::attempt::{Attempt, Miss, Reach};
use super::attentive::Attentive;
use super::download::{self, Download};
use super::endpoint::Endpoint;
use super::{Call, call};
use crate::exchange::{Body, Failure, Kind, Response, Source, headers};
use crate::idle_stack::IdleStack;

/// Per worker and endpoint.
const MAX_IDLE_CONNECTIONS: usize = 1024;
const MAX_BUFFER_BYTES: usize = 256 << 10;

pub(super) type Pool = IdleStack<Box<Connection>>;

pub(super) struct Connection {
    sender: http1::SendRequest<Body>,
    driver: http1::Connection<TokioIo<Attentive>, Body>,
    ended: bool,
}

pub(super) async fn send(
    endpoint: &Arc<Endpoint>,
    attempt: &Attempt<'_>,
    fresh_connection: bool,
) -> Result<Response, Miss> {
    let idle = if fresh_connection { None } else { take_idle(endpoint) };
    let reused = idle.is_some();
    let mut connection = match idle {
        Some(connection) => connection,
        None => Box::pin(attempt.connect(Connection::open(endpoint, attempt))).await?,
    };
    let answer = connection.sender.try_send_request(message(endpoint, attempt));
    let mut answer = pin!(tokio::task::coop::unconstrained(answer));
    let head = poll_fn(|cx| {
        connection.drive(cx);
        match answer.as_mut().poll(&mut no_waker()) {
            Poll::Pending if connection.ended => {
                let failure = Failure::new(Kind::BadResponse, "the connection closed");
                Poll::Ready(Err(Miss { failure, reach: reach_after_close(reused) }))
            }
            answer => answer.map_err(|error| miss(&error, reused)),
        }
    });
    let (head, incoming) = attempt.await_head(head).await?.into_parts();
    let response = if head.status == StatusCode::SWITCHING_PROTOCOLS {
        tunnel(head, attempt.call, *connection)
    } else {
        let frames = Frames { incoming, connection: Some(connection), endpoint: endpoint.clone() };
        download::response(head, frames.into_body(attempt))
    };
    response.map_err(Miss::unusable)
}

fn no_waker() -> Context<'static> {
    Context::from_waker(Waker::noop())
}

fn take_idle(endpoint: &Endpoint) -> Option<Box<Connection>> {
    std::iter::from_fn(|| endpoint.http1.local().pop()).find_map(|mut connection| {
        // Nobody watched it while it was idle, so this is when it learns of a close.
        connection.drive(&mut no_waker());
        (!connection.ended && connection.sender.is_ready()).then_some(connection)
    })
}

fn message(endpoint: &Endpoint, attempt: &Attempt<'_>) -> http::Request<Body> {
    let (call, mut message) = (attempt.call, attempt.message(endpoint));
    if message.body().length().is_none() {
        // Left to itself, hyper would drop a GET's body of unknown length.
        message.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    let headers = message.headers_mut();
    if call.websocket {
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
    } else if call.accepts_trailers {
        headers.insert(CONNECTION, HeaderValue::from_static("te"));
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    if let Some(client) = call.interim.cloned() {
        hyper::ext::on_informational(&mut message, move |it| {
            call::pass_on(&*client, it.status(), it.headers());
        });
    }
    message
}

fn miss(error: &hyper::client::conn::TrySendError<http::Request<Body>>, reused: bool) -> Miss {
    let reach = if error.message().is_some() {
        Reach::NotSent
    } else if error.error().is_parse() {
        Reach::Answered
    } else {
        reach_after_close(reused)
    };
    Miss { failure: Failure::caused_by(Kind::BadResponse, error.error()), reach }
}

fn reach_after_close(reused: bool) -> Reach {
    if reused { Reach::RacedWithClose } else { Reach::MaybeDelivered }
}

fn tunnel(
    head: http::response::Parts,
    call: &Call<'_>,
    connection: Connection,
) -> Result<Response, Failure> {
    if !call.websocket || !headers::has_token(&head.headers, &UPGRADE, "websocket") {
        let cause = "the upstream switched to a protocol that was not asked for";
        return Err(Failure::new(Kind::BadResponse, cause));
    }
    let http1::Parts { io, read_buf, .. } = connection.driver.into_parts();
    let (reader, writer) = tokio::io::split(io.into_inner().transport);
    let duplex = tokio::io::join(io::Cursor::new(read_buf).chain(reader), writer);
    let response = download::response(head, Body::default())?;
    Ok(Response { source: Source::Tunnel(Box::new(duplex)), ..response })
}

impl Connection {
    async fn open(endpoint: &Endpoint, attempt: &Attempt<'_>) -> io::Result<Box<Self>> {
        let transport = endpoint.connect(false, attempt.timeouts.connect).await?;
        let transport = TokioIo::new(Attentive::new(transport));
        let mut builder = http1::Builder::new();
        let handshake = builder.max_buf_size(MAX_BUFFER_BYTES).handshake(transport);
        let (sender, driver) = handshake.await.map_err(io::Error::other)?;
        Ok(Box::new(Self { sender, driver, ended: false }))
    }

    /// An error that ends the connection also reaches the response or its body.
    fn drive(&mut self, cx: &mut Context<'_>) {
        self.ended = self.ended || self.driver.poll_without_shutdown(cx).is_ready();
    }
}

/// A response's frames, with the connection that they come on.
struct Frames {
    incoming: Incoming,
    connection: Option<Box<Connection>>,
    endpoint: Arc<Endpoint>,
}

impl Frames {
    /// A short body has come with its head, and frees the connection at once.
    fn into_body(mut self, attempt: &Attempt<'_>) -> Body {
        let mut first = Bytes::new();
        if self.size_hint().exact().is_some_and(|length| length > 0) {
            match Pin::new(&mut self.incoming).poll_frame(&mut no_waker()) {
                Poll::Ready(Some(Ok(frame))) => first = frame.into_data().unwrap_or_default(),
                Poll::Ready(Some(Err(error))) => {
                    return Body::broken(Failure::caused_by(Kind::BadResponse, &error));
                }
                Poll::Ready(None) | Poll::Pending => {}
            }
        }
        if self.is_end_stream() {
            self.release();
            return Body::whole(first);
        }
        Body::starting_with(first, Download::new(self, attempt))
    }

    /// A connection that is still sending its request is of no use to the next one.
    fn release(&mut self) {
        let Some(mut connection) = self.connection.take() else { return };
        if !connection.sender.is_ready() {
            connection.drive(&mut no_waker());
        }
        if !connection.ended && connection.sender.is_ready() {
            self.endpoint.http1.local().push(connection, MAX_IDLE_CONNECTIONS);
        }
    }
}

impl http_body::Body for Frames {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        if let Some(connection) = &mut self.connection {
            connection.drive(cx);
            if connection.ended {
                self.connection = None;
            }
        }
        let next = ready!(Pin::new(&mut self.incoming).poll_frame(&mut no_waker()));
        match &next {
            Some(Ok(frame)) if frame.is_data() && !self.is_end_stream() => {}
            Some(Err(_)) => self.connection = None,
            _ => self.release(),
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}
