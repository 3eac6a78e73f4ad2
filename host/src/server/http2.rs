//! Serves HTTP/2 on a client's connection.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::header::{CONTENT_LENGTH, COOKIE, DATE, EXPECT};
use http::{HeaderMap, StatusCode};
use http_body::Body as _;
use parking_lot::Mutex;

use super::activity::{Activity, Busy, Lapse, Watchdog};
use super::closing;
use super::drain::{Drain, Handshake};
use super::head_memory::{self, HeadMemory};
use super::listener::Shared;
use super::permits::Permits;
use super::signal::Stage;
use super::watched::{Stream, Watched};
use crate::config::ServerLimits;
use crate::exchange::http2::{self, Receiving, SEND_BUFFER_BYTES, STREAM_WINDOW, Unsent};
use crate::exchange::memory::{Account, FREE_BYTES};
use crate::exchange::{Client, Failure, Kind, ListenerFacts, headers};
use crate::gateway::{Arriving, ClientResponse, ConnectionInfo, Generation};
use crate::telemetry::log;
use crate::upstream::Interim;

/// The most upload data that one connection may buffer. With sixteen stream windows, a few stalled
/// streams cannot block the others.
const CONNECTION_WINDOW: u32 = 16 * STREAM_WINDOW;
/// h2's budget for the overhead of small DATA frames. A gRPC stream can fill its window with them.
const SMALL_FRAME_BYTES: usize = 16 << 20;
/// What HTTP/2 adds to the size of each header (RFC 9113 §6.5.2).
const FIELD_OVERHEAD: usize = 32;
const MAX_INTERIM_RESPONSES: usize = 16;
/// The connection yields after this many new streams, so that a burst neither holds up other
/// connections nor gets all its tasks before the worker can refuse one.
const STREAMS_PER_POLL: usize = 16;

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
    let activity = Activity::new(None, permits.clone());
    let mut watched = Watched::new(stream, activity.clone());
    // Set above the gateway's own limit, because h2 refuses without a response body or a log line.
    let header_bytes = 2 * limits.header_bytes + FIELD_OVERHEAD * limits.headers;
    let preface = h2::server::Builder::new()
        .max_concurrent_streams(u32::try_from(limits.http2_streams).unwrap_or(u32::MAX))
        .max_header_list_size(u32::try_from(header_bytes).unwrap_or(u32::MAX))
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .data_frame_budget(SMALL_FRAME_BYTES)
        .max_send_buffer_size(SEND_BUFFER_BYTES)
        .handshake(&mut watched);
    let mut head_memory = HeadMemory::default();
    let mut connection = tokio::select! {
        biased;
        opened = tokio::time::timeout(timeouts.headers, preface) => match opened {
            Ok(Ok(connection)) => connection,
            Ok(Err(_)) | Err(_) => return,
        },
        () = poll_fn(|cx| head_memory.poll_exceeded(0, permits, cx)) => {
            return head_memory::note_exceeded(client);
        }
    };
    // Held until the first request.
    let mut head_memory = Some(head_memory);

    let (mut watchdog, mut drain, mut leaving) =
        (Watchdog::new(timeouts), Drain::new(shared, client, handshake), false);
    let has_more_to_deliver = poll_fn(|cx| {
        let mut accepted = 0;
        loop {
            match connection.poll_accept(cx) {
                Poll::Ready(Some(Ok((request, mut respond)))) => {
                    head_memory = None;
                    let generation = shared.generation.load_full();
                    // A GOAWAY alone is not enough, since the client can ignore it.
                    if drain.stage(cx) >= Stage::Refusing {
                        respond.send_reset(Reason::REFUSED_STREAM);
                    } else {
                        let busy = Busy::new(&activity);
                        let from = (client.clone(), shared.settings.load().facts.clone());
                        tokio::spawn(answer(request, respond, generation, from, busy));
                    }
                    accepted += 1;
                    if accepted == STREAMS_PER_POLL {
                        cx.waker().wake_by_ref();
                        return Poll::Pending;
                    }
                    continue;
                }
                Poll::Ready(Some(Err(error))) if error.is_library() => {
                    log!(Info, "client cut off", client_ip = client.peer, cause = error);
                    return Poll::Ready(true);
                }
                Poll::Ready(end) => return Poll::Ready(end.is_none()),
                Poll::Pending => {}
            }
            if let Some(memory) = &mut head_memory
                && memory.poll_exceeded(activity.head_bytes.load(Relaxed), permits, cx).is_ready()
            {
                head_memory::note_exceeded(client);
                return Poll::Ready(false);
            }
            match (drain.stage(cx), watchdog.poll(&activity, cx), leaving) {
                (Stage::Cutting, ..) | (_, Poll::Ready(Lapse::Idle), true) => {
                    return Poll::Ready(false);
                }
                (_, Poll::Ready(Lapse::NotReading), _) => {
                    super::log_not_reading(client);
                    return Poll::Ready(false);
                }
                // Send GOAWAY. A client that ignores it is closed when the watchdog next finds it
                // idle.
                (Stage::HandedOver | Stage::Draining | Stage::Refusing, _, false)
                | (_, Poll::Ready(_), false) => {
                    leaving = true;
                    connection.graceful_shutdown();
                }
                _ => return Poll::Pending,
            }
        }
    })
    .await;
    drop(connection);
    if has_more_to_deliver {
        closing::linger(watched.stream, None).await;
    }
}

async fn answer(
    request: http::Request<RecvStream>,
    respond: SendResponse<Bytes>,
    generation: Arc<Generation>,
    (client, listener): (Arc<Client>, Option<Arc<ListenerFacts>>),
    _busy: Busy,
) {
    let responder = Arc::new(Responder(Mutex::new((respond, MAX_INTERIM_RESPONSES))));
    let (mut head, stream) = request.into_parts();
    let patience = generation.server.timeouts.body;
    let size = check_size(&head, &generation.server.limits);
    if size.is_err() {
        // Drop the oversized headers: the default filters still run, and need room to add their
        // own.
        head.headers = HeaderMap::new();
    }
    let refusal = size.and_then(|()| check_values(&head.headers)).err();
    let awaits_continue =
        headers::has_token(&head.headers, &EXPECT, "100-continue").then(|| responder.clone() as _);
    let account = Account::open(client.peer).await;
    let body = Arriving::http2(Receiving::new(stream, &head.headers, &account), awaits_continue);
    let connection_info = ConnectionInfo {
        client: client.clone(),
        listener,
        interim: Some(responder.clone()),
        refusal,
        account: account.clone(),
    };
    let answer = {
        let mut serving =
            pin!(generation.serve(http::Request::from_parts(head, body), connection_info, Some));
        poll_fn(|cx| {
            let is_reset = responder.0.lock().0.poll_reset(cx).is_ready();
            if is_reset { Poll::Ready(None) } else { serving.as_mut().poll(cx) }
        })
        .await
    };
    let Some(ClientResponse::Response(response)) = answer else { return };

    let (mut head, body) = response.into_parts();
    let has_body = !body.is_end_stream();
    if let Some(length) = body.size_hint().exact().filter(|_| has_body) {
        head.headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    add_date(&mut head.headers);
    let sending = {
        let (respond, interim_left) = &mut *responder.0.lock();
        *interim_left = 0;
        respond.send_response(http::Response::from_parts(head, ()), !has_body)
    };
    let (Ok(stream), true) = (sending, has_body) else { return };
    let is_small = body.size_hint().upper().is_some_and(|length| length <= FREE_BYTES as u64);
    let sent = {
        let sending = pin!(http2::send(stream, body, Some(patience), Reason::INTERNAL_ERROR));
        account.unless_refused(sending).await
    };
    let is_refused = match sent {
        None => true,
        // The end of the body may still be in h2's queue, and only this task can free it.
        Some(Ok(())) if !is_small && account.is_charged() => {
            Box::pin(tokio::time::timeout(patience, account.released())).await != Ok(true)
        }
        Some(Err(Unsent::PeerStalled)) => return super::log_not_reading(&client),
        Some(_) => false,
    };
    if is_refused {
        responder.0.lock().0.send_reset(Reason::ENHANCE_YOUR_CALM);
    }
}

/// Measures the head as if it had come by HTTP/1.1, where `Cookie` is one line.
fn check_size(head: &http::request::Parts, limits: &ServerLimits) -> Result<(), Failure> {
    let crumbs = head.headers.get_all(COOKIE).iter().count();
    let lines = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let cause = if head.headers.len() - crumbs.saturating_sub(1) > limits.headers {
        "the request has too many headers (server.limits.headers)"
    } else if target + lines.sum::<usize>() > limits.header_bytes {
        "the request's headers are too large (server.limits.header-bytes)"
    } else {
        return Ok(());
    };
    Err(Failure::new(Kind::TooManyHeaders, cause))
}

/// Rejects values with surrounding whitespace (RFC 9113 §8.2.1). An HTTP/1.1 backend would trim it,
/// and so see a different value than the filters did.
fn check_values(headers: &HeaderMap) -> Result<(), Failure> {
    match headers.iter().find(|(_, value)| value.as_bytes().trim_ascii().len() != value.len()) {
        Some((name, _)) => {
            Err(Failure::new(Kind::BadRequest, format!("`{name}` starts or ends with white space")))
        }
        None => Ok(()),
    }
}

/// RFC 9110 §6.6.1.
fn add_date(headers: &mut HeaderMap) {
    if !headers.contains_key(DATE) {
        let printer = jiff::fmt::rfc2822::DateTimePrinter::new();
        let now = printer.timestamp_to_rfc9110_string(&jiff::Timestamp::now());
        headers.extend(now.ok().and_then(|now| Some((DATE, now.try_into().ok()?))));
    }
}

/// A stream's answering side, and how many more 1xx responses it may carry.
struct Responder(Mutex<(SendResponse<Bytes>, usize)>);

impl Interim for Responder {
    fn forward(&self, status: StatusCode, headers: HeaderMap) {
        let (respond, left) = &mut *self.0.lock();
        let Some(fewer) = left.checked_sub(1) else { return };
        *left = fewer;
        let mut response = http::Response::new(());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        let _ = respond.send_informational(response);
    }
}
