//! HTTP/2 connections to an endpoint.

use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::Reason;
use h2::client::{ResponseFuture, SendRequest};
use http::header::{CONTENT_LENGTH, TE};
use http::uri::Scheme;
use http::{HeaderValue, Method, StatusCode, Uri, Version};
use http_body::Body as _;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::task::AbortHandle;

use super::attempt::{Attempt, AttemptError, Reach};
use super::download::Download;
use super::endpoint::{Endpoint, with_descriptor};
use super::http2_descriptor::SharedDescriptor;
use super::{Call, call};
use crate::exchange::http2::{self, Receiving, SEND_BUFFER_BYTES, STREAM_WINDOW};
use crate::exchange::{Body, Failure, Kind, Response, ResponseSource, headers};
use crate::runtime::descriptors;
use crate::runtime::fair_share::{ClientId, Owner};

/// The least that RFC 9113 recommends a server to allow. Another connection is opened beyond this,
/// or beyond the server's own limit.
const STREAMS_PER_CONNECTION: usize = 100;
const MAX_HEADER_BYTES: u32 = 256 << 10;
/// h2's budget for the overhead of small DATA frames. It is large because a gRPC stream can fill
/// its whole window with tiny messages.
const SMALL_FRAME_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Pool {
    connections: Mutex<Vec<Arc<Connection>>>,
    /// Held while connecting, so that concurrent requests share one new connection.
    opening: tokio::sync::Mutex<()>,
}

/// Each stream holds a reference, which is how streams are counted.
struct Connection {
    sender: SendRequest<Bytes>,
    used: AtomicBool,
    descriptor: Arc<SharedDescriptor>,
    /// See `Attempt::server_name`.
    server_name: Option<ServerName<'static>>,
}

/// One request on a connection. Dropping it aborts the upload, which resets the stream.
struct Stream {
    connection: Arc<Connection>,
    endpoint: Arc<Endpoint>,
    upload: Option<AbortHandle>,
}

pub(super) async fn send(
    endpoint: &Arc<Endpoint>,
    attempt: &Attempt<'_>,
) -> Result<Response, AttemptError> {
    let pinned = attempt.login.map(|login| login.pools_at(endpoint));
    let pool = pinned.as_ref().map_or_else(|| endpoint.http2.local(), |pools| &pools.http2);
    let call = attempt.call;
    let connection = match pool.with_room(call.client_ip, attempt.server_name(endpoint).as_ref()) {
        Some(connection) => connection,
        None => Box::pin(attempt.connect(pool.open(endpoint, attempt))).await?,
    };
    let (head, body) = message(endpoint, attempt).map_err(AttemptError::unsent)?.into_parts();
    let has_body = !body.is_end_stream();
    let sent =
        connection.sender.clone().send_request(http::Request::from_parts(head, ()), !has_body);
    let (answer, sending) =
        sent.map_err(|error| AttemptError { reach: Reach::NotSent, ..attempt_error(&error) })?;
    let upload = has_body
        .then(|| tokio::spawn(http2::send(sending, body, None, Reason::CANCEL)).abort_handle());
    let stream = Stream { connection, endpoint: endpoint.clone(), upload };

    let alarm = pin!(tokio::time::sleep(attempt.timeouts.response));
    let response = attempt.await_head(alarm, None, final_head(answer, call)).await;
    if response.is_err() && stream.connection.descriptor.was_revoked() {
        return Err(AttemptError::displaced());
    }
    let response = response.inspect_err(|error| {
        // The connection may be dead or closing, so remove it from the pool. Its other streams can
        // still finish.
        if error.failure.kind == Kind::TimedOut || error.reach != Reach::MaybeDelivered {
            pool.connections.lock().retain(|known| !Arc::ptr_eq(known, &stream.connection));
        }
    })?;
    let (mut head, incoming) = response.into_parts();
    let body = if incoming.is_end_stream()
        || call.head.method == Method::HEAD
        || head.status == StatusCode::NOT_MODIFIED
    {
        Body::default()
    } else {
        let frames = Receiving::new(incoming, &head.headers, call.account);
        Body::stream(Download::new(frames, stream, attempt))
    };
    headers::remove_hop_by_hop(&mut head.headers, |_| false);
    Ok(Response {
        status: head.status,
        headers: head.headers,
        body,
        source: ResponseSource::Upstream,
    })
}

async fn final_head(
    mut answer: ResponseFuture,
    call: &Call<'_>,
) -> Result<http::Response<h2::RecvStream>, AttemptError> {
    while let Some(Ok(early)) = poll_fn(|cx| answer.poll_informational(cx)).await {
        if let Some(client) = call.interim {
            call::pass_on(&**client, early.status(), early.headers());
        }
    }
    answer.await.map_err(|error| attempt_error(&error))
}

fn message(endpoint: &Endpoint, attempt: &Attempt<'_>) -> Result<http::Request<Body>, Failure> {
    let (call, mut message) = (attempt.call, http::Request::new(attempt.payload.for_try()));
    *message.method_mut() = call.head.method.clone();
    let fields = attempt.fields().map(|(name, value)| (name.clone(), value.clone()));
    *message.headers_mut() = fields.collect();
    if let Some(length) = message.body().length().filter(|length| attempt.states_length(*length)) {
        message.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    *message.uri_mut() = Uri::builder()
        .scheme(if endpoint.is_secure() { Scheme::HTTPS } else { Scheme::HTTP })
        .authority(attempt.host(endpoint).as_bytes())
        .path_and_query(call.head.target.clone())
        .build()
        .map_err(|error| Failure::caused_by(Kind::BadRequest, &error))?;
    *message.version_mut() = Version::HTTP_2;
    // A filter may have made it a gRPC call, which needs this.
    if call.accepts_trailers || headers::is_grpc(&call.head.headers) {
        message.headers_mut().insert(TE, HeaderValue::from_static("trailers"));
    }
    Ok(message)
}

fn attempt_error(error: &h2::Error) -> AttemptError {
    // RFC 9113 §8.7: the server promises that it has not processed these.
    let is_unprocessed = error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM);
    let reach = if is_unprocessed && error.is_remote() {
        Reach::NotSent
    } else if error.is_io() {
        Reach::RacedWithClose
    } else {
        Reach::MaybeDelivered
    };
    AttemptError { failure: Failure::caused_by(Kind::BadResponse, error), reach }
}

impl Pool {
    fn with_room(
        &self,
        client: IpAddr,
        name: Option<&ServerName<'static>>,
    ) -> Option<Arc<Connection>> {
        let mut connections = self.connections.lock();
        connections.retain(|connection| connection.takes_requests());
        let connection = connections.iter().find(|connection| {
            let streams = Arc::strong_count(connection) - 1;
            connection.server_name.as_ref() == name
                && streams
                    < connection.sender.current_max_send_streams().min(STREAMS_PER_CONNECTION)
                && connection.descriptor.admit(client)
        })?;
        connection.used.store(true, Relaxed);
        Some(connection.clone())
    }

    async fn open(
        &self,
        endpoint: &Endpoint,
        attempt: &Attempt<'_>,
    ) -> io::Result<Arc<Connection>> {
        let _opening = self.opening.lock().await;
        let Call { client_ip, route, .. } = *attempt.call;
        let server_name = attempt.server_name(endpoint);
        if let Some(connection) = self.with_room(client_ip, server_name.as_ref()) {
            return Ok(connection);
        }
        let owner = Owner::new(route.unwrap_or_default(), ClientId::of_address(client_ip));
        let connecting = Self::connect(endpoint, server_name.as_ref(), attempt.timeouts.connect);
        let ((sender, driver), descriptor) = with_descriptor(owner, connecting).await?;
        let descriptor = Arc::new(SharedDescriptor::new(descriptor, client_ip));
        let of_driver = descriptor.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = driver => {}
                () = poll_fn(|cx| of_driver.poll_revoked(cx)) => {}
            }
            of_driver.release();
        });
        let connection =
            Arc::new(Connection { sender, used: AtomicBool::new(true), descriptor, server_name });
        self.connections.lock().push(connection.clone());
        Ok(connection)
    }

    /// Returns the connection's sending side, and the future that drives it.
    async fn connect(
        endpoint: &Endpoint,
        name: Option<&ServerName<'static>>,
        patience: Duration,
    ) -> io::Result<(SendRequest<Bytes>, impl Future<Output = ()> + use<>)> {
        let (transport, counted) = endpoint.connect(true, name, patience).await?;
        let handshake = h2::client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(0)
            .initial_window_size(STREAM_WINDOW)
            // Room for every stream, or a few slow clients would stall all the others.
            .initial_connection_window_size(STREAM_WINDOW * STREAMS_PER_CONNECTION as u32)
            .data_frame_budget(SMALL_FRAME_BYTES)
            .max_send_buffer_size(SEND_BUFFER_BYTES)
            .max_header_list_size(MAX_HEADER_BYTES)
            .handshake(transport);
        let (sender, mut driver) = handshake.await.map_err(io::Error::other)?;
        // Wait for the server's SETTINGS. A stream opened beyond its limit could be queued
        // indefinitely.
        poll_fn(|cx| {
            let ended = Pin::new(&mut driver).poll(cx);
            if ended.is_pending() && sender.current_max_send_streams() > 0 {
                return Poll::Ready(Ok(()));
            }
            let detail = ready!(ended).map_or_else(|it| it.to_string(), |()| "it closed".into());
            Poll::Ready(Err(io::Error::other(format!("no HTTP/2 from the upstream: {detail}"))))
        })
        .await?;
        Ok((sender, driver.map(move |_| drop(counted))))
    }

    pub(super) fn close_one_idle(&self) -> bool {
        let mut connections = self.connections.lock();
        let idle = connections.iter().position(|connection| Arc::strong_count(connection) == 1);
        idle.map(|index| connections.remove(index)).is_some()
    }

    /// Closes the connections that have had no stream since the last call.
    pub(super) fn trim(&self) {
        self.connections.lock().retain(|connection| {
            connection.used.swap(false, Relaxed) || Arc::strong_count(connection) > 1
        });
    }
}

impl Connection {
    /// False once it has closed, or the server has sent GOAWAY.
    fn takes_requests(&self) -> bool {
        let ready = self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop()));
        !matches!(ready, Poll::Ready(Err(_)))
    }
}

/// Without a sender and streams, the driver closes the connection.
impl Drop for Connection {
    fn drop(&mut self) {
        self.descriptor.release();
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.upload.iter().for_each(AbortHandle::abort);
        descriptors::note_idle(&self.endpoint);
    }
}
