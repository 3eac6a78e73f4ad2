//! Serves HTTP/2 on a client's connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::activity::{Activity, Busy, Lapse, Watchdog};
use super::listener::Shared;
use super::signal::Stage;
use super::watched::{Stream, Watched};
use crate::exchange::{Client, Failure, Kind};
use crate::gateway::{Answer, Visit};
use crate::telemetry::log;

const STREAM_WINDOW: u32 = 256 << 10;
/// The most of one connection's uploads that waits in memory. It takes sixteen stuck streams to
/// hold up the others.
const CONNECTION_WINDOW: u32 = 16 * STREAM_WINDOW;
const SEND_BUFFER_BYTES: usize = 128 << 10;

pub(super) async fn serve(stream: Stream, client: Arc<Client>, shared: &Shared) {
    let (limits, timeouts) = {
        let server = &shared.generation.load().server;
        (server.limits, server.timeouts)
    };
    let activity = Activity::new(None);
    let service = hyper::service::service_fn(|request: http::Request<Incoming>| {
        let busy = Busy::new(&activity);
        let refusal = (request.headers().len() > limits.headers).then(|| {
            Failure::new(
                Kind::TooManyHeaders,
                "the request has too many headers (server.limits.headers)",
            )
        });
        let visit = Visit { client: client.clone(), interim: None, refusal };
        shared.generation.load_full().serve(request, visit, move |answer| {
            let (Answer::Response(response) | Answer::Upgrade(response, _)) = answer;
            Ok::<_, Infallible>(busy.deliver(response))
        })
    });
    let mut connection = pin!(
        http2::Builder::new(TokioExecutor::new())
            .max_concurrent_streams(u32::try_from(limits.http2_streams).ok())
            .max_header_list_size(u32::try_from(limits.header_bytes).unwrap_or(u32::MAX))
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(SEND_BUFFER_BYTES)
            .serve_connection(TokioIo::new(Watched::new(stream, activity.clone())), service)
    );

    let (mut watchdog, mut watch, mut leaving) =
        (Watchdog::new(timeouts), shared.signal.watch(), false);
    poll_fn(|cx| {
        while connection.as_mut().poll(cx).is_pending() {
            match (watch.stage(cx), watchdog.poll(&activity, cx), leaving) {
                (Stage::Cutting, ..) | (_, Poll::Ready(Lapse::Idle), true) => break,
                (_, Poll::Ready(Lapse::NotReading), _) => {
                    log!(
                        Info,
                        "client cut off",
                        client_ip = client.peer,
                        cause = "it stopped reading (server.timeouts.body)"
                    );
                    break;
                }
                // A client that does not answer the GOAWAY is closed at the watchdog's next look.
                (Stage::Draining, _, false) | (_, Poll::Ready(_), false) => {
                    leaving = true;
                    connection.as_mut().graceful_shutdown();
                }
                _ => return Poll::Pending,
            }
        }
        Poll::Ready(())
    })
    .await;
}
