//! HTTP/2 connections to an endpoint.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use bytes::Bytes;
use http::header::{HOST, TE};
use http::uri::Scheme;
use http::{HeaderValue, Uri, Version};
use http_body::{Body as _, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http2};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;

use super::download::{self, Download};
use super::endpoint::Endpoint;
use super::upload::Payload;
use super::{Call, Miss, Reach};
use crate::exchange::{Body, Failure, Kind, Response};

/// What RFC 9113 asks a server to allow. Past it, or the server's own limit, another connection opens.
const STREAMS_PER_CONNECTION: usize = 100;
const STREAM_WINDOW: u32 = 256 << 10;
const MAX_HEADER_BYTES: u32 = 256 << 10;

#[derive(Default)]
pub(super) struct Pool {
    connections: Mutex<Vec<Arc<Connection>>>,
    /// Requests that find no connection wait for one to open, and do not each open their own.
    opening: tokio::sync::Mutex<()>,
}

/// Each stream holds a reference, which is how streams are counted.
struct Connection {
    sender: http2::SendRequest<Body>,
    allowed_streams: Arc<AtomicUsize>,
    used: AtomicBool,
}

pub(super) async fn send(
    endpoint: &Endpoint,
    call: &Call<'_>,
    payload: &Payload,
) -> Result<Response, Miss> {
    let pool = endpoint.http2.local();
    let connection = match pool.with_room() {
        Some(connection) => connection,
        None => endpoint.within_connect_timeout(pool.open(endpoint)).await?,
    };
    let message = message(endpoint, call, payload).map_err(Miss::final_failure)?;
    let answer = connection.sender.clone().try_send_request(message);
    let head = async { answer.await.map_err(|error| miss(&error)) };
    let response = payload.await_head(endpoint.timeouts, head).await.inspect_err(|miss| {
        // The connection itself may be dead or going away. Its other streams finish on it.
        if miss.failure.kind == Kind::TimedOut || miss.reach != Reach::MaybeDelivered {
            pool.connections.lock().retain(|known| !Arc::ptr_eq(known, &connection));
        }
    })?;
    let (head, incoming) = response.into_parts();
    let frames = Frames { incoming, _stream: connection };
    let ended = frames.is_end_stream();
    let download = Download::new(frames, payload, endpoint.timeouts.idle);
    let body = if ended { Body::default() } else { Body::stream(download) };
    download::response(head, body).map_err(Miss::final_failure)
}

fn message(
    endpoint: &Endpoint,
    call: &Call<'_>,
    payload: &Payload,
) -> Result<http::Request<Body>, Failure> {
    let mut message = call.message(endpoint, payload.for_try());
    let host = message.headers_mut().remove(HOST).unwrap_or_else(|| endpoint.host_header.clone());
    *message.uri_mut() = Uri::builder()
        .scheme(if endpoint.is_secure() { Scheme::HTTPS } else { Scheme::HTTP })
        .authority(host.as_bytes())
        .path_and_query(call.head.target.clone())
        .build()
        .map_err(|error| Failure::caused_by(Kind::BadRequest, &error))?;
    *message.version_mut() = Version::HTTP_2;
    if call.accepts_trailers {
        message.headers_mut().insert(TE, HeaderValue::from_static("trailers"));
    }
    Ok(message)
}

fn miss(error: &TrySendError<http::Request<Body>>) -> Miss {
    let cause = std::error::Error::source(error.error()).and_then(|it| it.downcast_ref());
    let reach = match cause {
        _ if error.message().is_some() => Reach::NotSent,
        // RFC 9113 §8.7: the server promises that it has not processed these.
        Some::<&h2::Error>(cause) if cause.is_go_away() && cause.is_remote() => Reach::NotSent,
        Some(cause) if cause.reason() == Some(h2::Reason::REFUSED_STREAM) => Reach::NotSent,
        Some(cause) if cause.is_reset() => Reach::MaybeDelivered,
        _ => Reach::RacedWithClose,
    };
    Miss { failure: Failure::caused_by(Kind::BadResponse, error.error()), reach }
}

impl Pool {
    fn with_room(&self) -> Option<Arc<Connection>> {
        let mut connections = self.connections.lock();
        connections.retain(|connection| !connection.sender.is_closed());
        let connection = connections.iter().find(|connection| {
            let streams = Arc::strong_count(connection) - 1;
            streams < connection.allowed_streams.load(Relaxed).min(STREAMS_PER_CONNECTION)
        })?;
        connection.used.store(true, Relaxed);
        Some(connection.clone())
    }

    async fn open(&self, endpoint: &Endpoint) -> io::Result<Arc<Connection>> {
        let _opening = self.opening.lock().await;
        if let Some(connection) = self.with_room() {
            return Ok(connection);
        }
        let transport = endpoint.connect(true).await?;
        let handshake = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .initial_stream_window_size(STREAM_WINDOW)
            // Room for every stream, or a few slow clients would stall all the others.
            .initial_connection_window_size(STREAM_WINDOW * STREAMS_PER_CONNECTION as u32)
            .max_header_list_size(MAX_HEADER_BYTES)
            .handshake(transport);
        let (sender, mut driver) = handshake.await.map_err(io::Error::other)?;
        let allowed_streams = Arc::new(AtomicUsize::new(STREAMS_PER_CONNECTION));
        let allowed = allowed_streams.clone();
        tokio::spawn(std::future::poll_fn(move |cx| {
            // Never zero, or each request would open a connection that it cannot use.
            allowed.store(driver.current_max_send_streams().max(1), Relaxed);
            Pin::new(&mut driver).poll(cx)
        }));
        let connection =
            Arc::new(Connection { sender, allowed_streams, used: AtomicBool::new(true) });
        self.connections.lock().push(connection.clone());
        Ok(connection)
    }

    /// Closes the connections that have had no stream since the last call.
    pub(super) fn trim(&self) {
        self.connections.lock().retain(|connection| {
            connection.used.swap(false, Relaxed) || Arc::strong_count(connection) > 1
        });
    }
}

struct Frames {
    incoming: Incoming,
    _stream: Arc<Connection>,
}

impl http_body::Body for Frames {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        Pin::new(&mut self.incoming).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}
