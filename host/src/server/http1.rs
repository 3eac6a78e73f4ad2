//! Serves HTTP/1.1 and 1.0 on a client's connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, ready};

use bytes::Bytes;
use http::header::{CONNECTION, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, StatusCode, Version};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::activity::{Activity, Busy, Http1State, Lapse, Sending, Watchdog};
use super::closing::{close, linger, reset};
use super::current::{Current, Handover};
use super::drain::{Drain, Handshake};
use super::head_memory::{self, HeadMemory};
use super::intake::Turn;
use super::listener::Shared;
use super::permits::Permits;
use super::read_buffer::ReadBuffer;
use super::signal::Stage;
use super::watched::{Stream, Watched};
use crate::exchange::memory::Account;
use crate::exchange::{Client, Failure, Kind};
use crate::gateway::{Arriving, ClientResponse, ConnectionInfo};
use crate::runtime::batching;
use crate::telemetry::log;
use crate::upstream::Interim;

/// hyper's default header limit. Leaving it unset lets hyper parse headers on the stack.
const HYPER_DEFAULT_HEADERS: usize = 100;
const BUFFER_BYTES: usize = 256 << 10;
const MAX_INTERIM_BYTES: usize = 64 << 10;

enum End {
    Closed(hyper::Result<()>),
    Lapsed(Lapse),
    /// A request arrived from a client that a reload no longer admits, or an idle connection must
    /// free its buffer.
    Refused,
    Cut,
    /// A lighter client has taken its place.
    Displaced,
    OutOfHeadMemory,
}

pub(super) async fn serve(
    stream: Stream,
    client: &Arc<Client>,
    permits: &Arc<Permits>,
    handshake: Handshake,
    shared: &Shared,
) {
    let (limits, timeouts) = {
        let server = &shared.generation.load().server;
        (server.limits, server.timeouts)
    };
    let mut builder = http1::Builder::new();
    builder
        .half_close(shared.settings.load().half_close)
        .header_read_timeout(None)
        .max_header_size(limits.header_bytes)
        .max_buf_size(BUFFER_BYTES.max(limits.header_bytes));
    if limits.headers != HYPER_DEFAULT_HEADERS {
        builder.max_headers(limits.headers);
    }
    let activity = Activity::new(Some(Http1State::default()), permits.clone());
    let account = Account::open(client.peer).await;
    let handover = Handover::new();
    let mut current = Current::new(&handover);
    let service =
        service_fn(|request| handover.begin(answer(request, client, &activity, &account, shared)));
    let mut watched = Watched::new(stream, activity.clone());
    watched.read_buffer = Some(ReadBuffer::new(&account));
    let mut connection = builder.serve_connection(TokioIo::new(watched), service);

    let (mut watchdog, mut drain, mut draining) =
        (Watchdog::new(timeouts), Drain::new(shared, client, handshake), false);
    let (mut head_memory, mut is_new) = (HeadMemory::default(), true);
    let forwarded_for = || *client.forwarded_for.lock();
    // Registers the waker, so that the loop need only read a flag.
    let _ = poll_fn(|cx| Poll::Ready(permits.poll_revoked(cx))).await;
    let mut turn = Turn::default();
    let end = poll_fn(|cx| {
        if !current.is_running() && !activity.is_busy() {
            ready!(turn.poll(cx));
        }
        loop {
            if batching::has_yielded(|| current.advance(cx)) {
                return Poll::Pending;
            }
            if let Poll::Ready(closed) = connection.poll_without_shutdown(cx) {
                return Poll::Ready(End::Closed(closed));
            }
            let has_new_request = current.take_next();
            if has_new_request {
                is_new = false;
                head_memory.release();
                if permits.is_proxy {
                    permits.begin_forwarded(forwarded_for);
                }
            }
            // A request that has no response yet answers a refusal itself.
            if account.is_refused() && !current.is_running() {
                return Poll::Ready(if activity.is_sending() { End::Cut } else { End::Refused });
            }
            match drain.stage(cx) {
                Stage::Refusing if has_new_request => return Poll::Ready(End::Refused),
                Stage::Serving | Stage::HandedOver | Stage::Draining if has_new_request => {}
                Stage::Draining | Stage::Refusing if !std::mem::replace(&mut draining, true) => {
                    Pin::new(&mut connection).graceful_shutdown();
                }
                Stage::Cutting => return Poll::Ready(End::Cut),
                _ => break,
            }
        }
        if permits.is_revoked() {
            return Poll::Ready(End::Displaced);
        }
        let head_bytes = activity.head_bytes.load(Relaxed);
        if (is_new || head_bytes > 0)
            && head_memory.poll_exceeded(head_bytes, permits, cx).is_ready()
        {
            return Poll::Ready(End::OutOfHeadMemory);
        }
        let lapse = watchdog.poll(&activity, cx);
        if permits.is_proxy && std::mem::take(&mut watchdog.has_fired) {
            permits.pass_on(activity.is_busy().then(forwarded_for).flatten());
        }
        lapse.map(End::Lapsed)
    })
    .await;

    let was_busy = activity.is_busy();
    let http1::Parts { io, read_buf, .. } = connection.into_parts();
    current.cancel();
    head_memory.release();
    let stream = io.into_inner().stream;
    let (aborted, tunnel) = {
        let mut state = activity.state.lock();
        (state.aborted, state.http1.take().and_then(|http1| http1.tunnel))
    };
    // hyper's buffer may have grown, so it is not kept for a tunnel or a lingering close.
    let tunnel = tunnel.map(|tunnel| (tunnel, Bytes::copy_from_slice(&read_buf)));
    drop((read_buf, account));
    let refused = |cause: &dyn std::fmt::Display| {
        log!(Info, "request refused", client_ip = client.peer, cause = cause)
    };
    let ending = async {
        match (end, tunnel) {
            (End::Closed(Ok(())), Some((tunnel, early))) => {
                permits.set_idle(false);
                permits.pass_on(forwarded_for().filter(|_| permits.is_proxy));
                let cutting = poll_fn(|cx| {
                    if drain.stage(cx) == Stage::Cutting { Poll::Ready(()) } else { Poll::Pending }
                });
                tokio::select! {
                    () = Box::pin(tunnel.run(stream, early)) => {}
                    () = cutting => {}
                }
            }
            (End::Closed(Ok(())), None) if draining => close(stream).await,
            (End::Closed(Ok(())), None) => linger(stream, None).await,
            (End::Closed(Err(error)), _) if error.is_parse() => {
                match error.is_parse_too_large() {
                    true => refused(&format_args!(
                        "{error} (server.limits.header-bytes, server.limits.headers)"
                    )),
                    false => refused(&error),
                }
                linger(stream, None).await;
            }
            (End::Lapsed(Lapse::Headers), _) => {
                refused(&"its headers came too slowly (server.timeouts.headers)");
                linger(stream, Some(StatusCode::REQUEST_TIMEOUT)).await;
            }
            (End::Lapsed(Lapse::Idle) | End::Refused, _) => close(stream).await,
            (End::Lapsed(Lapse::NotReading), _) => {
                super::log_not_reading(client);
                reset(stream);
            }
            (End::Cut, _) => reset(stream),
            (End::Closed(Err(_)), _) if aborted => reset(stream),
            (End::Displaced | End::OutOfHeadMemory, _) if was_busy => reset(stream),
            (End::Closed(Err(_)) | End::Displaced, _) => {}
            (End::OutOfHeadMemory, _) => head_memory::note_exceeded(client),
        }
    };
    tokio::select! {
        biased;
        () = Box::pin(ending) => {}
        () = permits.revoked() => {}
    }
}

fn answer(
    request: http::Request<Incoming>,
    client: &Arc<Client>,
    activity: &Arc<Activity>,
    account: &Account,
    shared: &Shared,
) -> impl Future<Output = Result<http::Response<Sending>, Infallible>> + Send + use<> {
    let (busy, number, is_ambiguous) = Busy::over_http1(activity);
    let has_body = !request.body().is_end_stream();
    let is_chunked = has_body && request.headers().contains_key(TRANSFER_ENCODING);
    let cause = "the request has both Content-Length and Transfer-Encoding, or a padded length";
    let connection_info = ConnectionInfo {
        client: client.clone(),
        listener: shared.settings.load().facts.clone(),
        interim: (request.version() == Version::HTTP_11)
            .then(|| activity.clone() as Arc<dyn Interim>),
        refusal: is_ambiguous.then(|| Failure::new(Kind::BadFraming, cause)),
        account: account.clone(),
    };
    let is_last = shared.signal.stage() == Stage::HandedOver;
    let request = request.map(Arriving::Http1);
    shared.generation.load_full().serve(request, connection_info, move |answer| match answer {
        ClientResponse::Response(mut response) => {
            // hyper closes the connection after an unread body, unless one more read finishes it.
            // Announce the close, or the client would send its next request on a closing
            // connection.
            let has_ended = |http1: &Http1State| http1.framing.has_ended(number);
            if is_last
                || (is_chunked && response.status().as_u16() >= 300)
                || (has_body && !busy.activity.state.lock().http1.as_ref().is_some_and(has_ended))
            {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok(busy.deliver(response))
        }
        ClientResponse::Upgrade(response, tunnel) => {
            if let Some(http1) = &mut busy.activity.state.lock().http1 {
                http1.tunnel = Some(tunnel);
            }
            Ok(busy.deliver(response))
        }
    })
}

impl Interim for Activity {
    fn forward(&self, status: StatusCode, headers: HeaderMap) {
        let reason = status.canonical_reason().unwrap_or_default();
        let mut message = format!("HTTP/1.1 {} {reason}\r\n", status.as_u16()).into_bytes();
        for (name, value) in &headers {
            message.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        message.extend(b"\r\n");
        if let Some(http1) = &mut self.state.lock().http1
            && http1.interim.len() + message.len() <= MAX_INTERIM_BYTES
        {
            http1.interim.append(&mut message);
            self.has_interim.store(true, Relaxed);
        }
    }
}
