//! Serves HTTP/1.1 and 1.0 on a client's connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::header::TRANSFER_ENCODING;
use http::{HeaderMap, StatusCode, Version};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio_util::either::Either;

use super::activity::{Activity, Busy, Http1State, Lapse, Sending, Watchdog};
use super::listener::Shared;
use super::signal::Stage;
use super::watched::{Stream, Watched};
use crate::exchange::{Client, Duplex, Failure, Kind, headers};
use crate::gateway::{Answer, Visit};
use crate::telemetry::log;
use crate::upstream::Interim;

/// Up to this many hyper parses headers on the stack.
const HYPER_DEFAULT_HEADERS: usize = 100;
const BUFFER_BYTES: usize = 256 << 10;
const MAX_INTERIM_BYTES: usize = 64 << 10;
/// Closing with bytes unread resets the connection, which can destroy the answer on its way.
const LINGER: Duration = Duration::from_secs(2);

enum End {
    Closed(hyper::Result<()>),
    Lapsed(Lapse),
    Cut,
}

pub(super) async fn serve(stream: Stream, client: Arc<Client>, shared: &Shared) {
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
    let activity = Activity::new(Some(Http1State::default()));
    let service =
        hyper::service::service_fn(|request| Box::pin(answer(request, &client, &activity, shared)));
    let io = TokioIo::new(Watched::new(stream, activity.clone()));
    let mut connection = builder.serve_connection(io, service);

    let (mut watchdog, mut watch, mut draining) =
        (Watchdog::new(timeouts), shared.signal.watch(), false);
    let end = poll_fn(|cx| {
        loop {
            if let Poll::Ready(closed) = connection.poll_without_shutdown(cx) {
                return Poll::Ready(End::Closed(closed));
            }
            match watch.stage(cx) {
                Stage::Draining if !std::mem::replace(&mut draining, true) => {
                    Pin::new(&mut connection).graceful_shutdown();
                }
                Stage::Cutting => return Poll::Ready(End::Cut),
                _ => return watchdog.poll(&activity, cx).map(End::Lapsed),
            }
        }
    })
    .await;

    let http1::Parts { io, read_buf, .. } = connection.into_parts();
    let stream = io.into_inner().stream;
    let (aborted, tunnel) = {
        let mut state = activity.0.lock();
        (state.aborted, state.http1.take().and_then(|http1| http1.tunnel))
    };
    let refused = |cause: &dyn std::fmt::Display| {
        log!(Info, "request refused", client_ip = client.peer, cause = cause)
    };
    match (end, tunnel) {
        (End::Closed(Ok(())), Some(tunnel)) => {
            let cutting = poll_fn(|cx| {
                if watch.stage(cx) == Stage::Cutting { Poll::Ready(()) } else { Poll::Pending }
            });
            tokio::select! {
                () = Box::pin(tunnel.run(stream, read_buf)) => {}
                () = cutting => {}
            }
        }
        (End::Closed(Ok(())), None) if draining => close(stream).await,
        (End::Closed(Ok(())), None) => say_and_close(stream, None).await,
        (End::Closed(Err(error)), _) if error.is_parse() => {
            match error.is_parse_too_large() {
                true => refused(&format_args!(
                    "{error} (server.limits.header-bytes, server.limits.headers)"
                )),
                false => refused(&error),
            }
            say_and_close(stream, None).await;
        }
        (End::Lapsed(Lapse::Headers), _) => {
            refused(&"its headers came too slowly (server.timeouts.headers)");
            say_and_close(stream, Some(StatusCode::REQUEST_TIMEOUT)).await;
        }
        (End::Lapsed(Lapse::Idle), _) => close(stream).await,
        (End::Lapsed(Lapse::NotReading), _) => {
            log!(
                Info,
                "client cut off",
                client_ip = client.peer,
                cause = "it stopped reading (server.timeouts.body)"
            );
            reset(&stream);
        }
        (End::Cut, _) => reset(&stream),
        (End::Closed(Err(_)), _) if aborted => reset(&stream),
        (End::Closed(Err(_)), _) => {}
    }
}

fn answer(
    request: http::Request<Incoming>,
    client: &Arc<Client>,
    activity: &Arc<Activity>,
    shared: &Shared,
) -> impl Future<Output = Result<http::Response<Sending>, Infallible>> + Send + use<> {
    let busy = Busy::new(activity);
    let mut is_ambiguous = false;
    if let Some(http1) = &mut activity.0.lock().http1 {
        http1.head_started = None;
        is_ambiguous =
            http1.scan.found_ambiguous() && request.headers().contains_key(TRANSFER_ENCODING);
    }
    let cause = "the request has both Content-Length and Transfer-Encoding";
    let visit = Visit {
        client: client.clone(),
        interim: (request.version() == Version::HTTP_11)
            .then(|| activity.clone() as Arc<dyn Interim>),
        refusal: is_ambiguous.then(|| Failure::new(Kind::BadFraming, cause)),
    };
    shared.generation.load_full().serve(request, visit, move |answer| match answer {
        Answer::Response(response) => Ok(busy.deliver(response)),
        Answer::Upgrade(response, tunnel) => {
            if let Some(http1) = &mut busy.activity.0.lock().http1 {
                http1.tunnel = Some(tunnel);
            }
            Ok(busy.deliver(response))
        }
    })
}

impl Interim for Activity {
    fn forward(&self, status: StatusCode, headers: &HeaderMap) {
        // The gateway has said 100 itself to a client that asked.
        if status == StatusCode::CONTINUE {
            return;
        }
        let mut headers = headers.clone();
        headers::remove_hop_by_hop(&mut headers, headers::is_framing);
        let reason = status.canonical_reason().unwrap_or_default();
        let mut message = format!("HTTP/1.1 {} {reason}\r\n", status.as_u16()).into_bytes();
        for (name, value) in &headers {
            message.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        message.extend(b"\r\n");
        if let Some(http1) = &mut self.0.lock().http1
            && http1.interim.len() + message.len() <= MAX_INTERIM_BYTES
        {
            http1.interim.append(&mut message);
        }
    }
}

/// Sends a bare answer if there is a `status`, and waits a moment for the client to close too.
pub(super) async fn say_and_close(mut stream: impl Duplex, status: Option<StatusCode>) {
    let closing = async move {
        if let Some(status) = status {
            let answer =
                format!("HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n");
            stream.write_all(answer.as_bytes()).await?;
        }
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = Box::pin(tokio::time::timeout(LINGER, closing)).await;
}

async fn close(mut stream: Stream) {
    let _ = tokio::time::timeout(LINGER, stream.shutdown()).await;
}

/// Makes the coming close a reset. To a client that reads until the connection ends, as in
/// HTTP/1.0, an orderly close would pass for the end of the body.
fn reset(stream: &Stream) {
    let socket = match stream {
        Either::Left(socket) => socket,
        Either::Right(tls) => tls.get_ref().0,
    };
    let _ = socket.set_zero_linger();
}
