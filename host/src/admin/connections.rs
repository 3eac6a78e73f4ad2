//! The admin listener's connections, bounded in number and in time.
//!
//! A probe must never wait, even behind others from its own address. So a new connection is always
//! let in, and at the limit it closes the oldest connection of the address that has most. Requests
//! with the token are spared that, in up to half of the places. They run on another thread, so that
//! none can keep this one from answering a probe.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::Router;
use axum::response::Response;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use super::context::Context;
use super::router::{self, Peer, REQUEST_TIME};
use crate::runtime::descriptors::BUDGET;
use crate::runtime::fair_share::{ClientId, FairLimit, Owner, Permit};
use crate::server::Socket;

static CAPACITY: LazyLock<usize> = LazyLock::new(|| BUDGET.spare.clamp(4, 256));
static PLACES: LazyLock<FairLimit> = LazyLock::new(|| FairLimit::new(*CAPACITY));
static PROTECTED: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(*CAPACITY / 2));
/// For the TLS handshake, and for each request's head, the idle time before it included.
const HEAD_TIME: Duration = Duration::from_secs(10);
const HEAD_BYTES: usize = 64 << 10;
/// After this a connection takes no more requests, which also ends one that is never read from.
const LIFETIME: Duration = Duration::from_secs(300);
const IDLE_CHECK: Duration = Duration::from_millis(10);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// What all the connections of a listener use.
#[derive(Clone)]
struct Shared {
    context: Context,
    router: Router,
    handlers: Handle,
}

pub(super) async fn accept(
    socket: Socket,
    context: Context,
    handlers: Handle,
    closed: CancellationToken,
) {
    let shared = Shared { router: router::build(&context), context, handlers };
    let accepting = async {
        loop {
            let Ok((stream, peer)) = socket.accept().await else {
                // Out of descriptors, most likely. Trying again at once would spin.
                sleep(PAUSE_AFTER_ERROR).await;
                continue;
            };
            let Some(place) = take_place(peer).await else { continue };
            let serving = serve(stream, peer, place.clone(), shared.clone());
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    () = serving => {}
                    () = place.revoked() => {}
                }
            });
            // Lets the connection read its request before others can push it out.
            tokio::task::yield_now().await;
        }
    };
    closed.run_until_cancelled(accepting).await;
}

pub(super) async fn idle() {
    while PLACES.used() > 0 {
        sleep(IDLE_CHECK).await;
    }
}

/// A newcomer asks as a client and a route that hold nothing, so it always gets a place.
async fn take_place(peer: SocketAddr) -> Option<Arc<Permit>> {
    PLACES.wait_for_revoked(0).await;
    let place = PLACES.acquire(Owner::new("newcomer", ClientId::default()), 1)?;
    place.set_owner(Owner::new("", ClientId::of_address(peer.ip())));
    Some(Arc::new(place))
}

async fn answer(
    request: http::Request<Incoming>,
    place: Arc<Permit>,
    Shared { context, router, handlers }: Shared,
) -> Result<Response, std::io::Error> {
    let is_quick = request.uri().path().starts_with("/actuator/health")
        || !context.in_force.load().verifier.accepts(request.headers());
    let answering = TowerToHyperService::new(router).call(request);
    let answering = async { answering.await.unwrap_or_else(|never| match never {}) };
    if is_quick {
        return Ok(answering.await);
    }
    let _protected = PROTECTED.try_acquire().ok().map(|protected| {
        place.set_revocable(false);
        scopeguard::guard(protected, |_| place.set_revocable(true))
    });
    // Dropping the set cancels the handler, as when the client leaves.
    let mut handler = JoinSet::new();
    handler.spawn_on(answering, &handlers);
    Ok(handler.join_next().await.ok_or(ErrorKind::Interrupted)??)
}

async fn serve(stream: TcpStream, peer: SocketAddr, place: Arc<Permit>, shared: Shared) {
    let _ = stream.set_nodelay(true);
    let (tls, outdated) = {
        let in_force = shared.context.in_force.load();
        (in_force.settings.tls.clone(), in_force.outdated.clone())
    };
    let stream = match tls {
        None => Either::Left(stream),
        Some(tls) => match timeout(HEAD_TIME, tls.acceptor.accept(stream)).await {
            Ok(Ok(stream)) => Either::Right(stream),
            Ok(Err(_)) | Err(_) => return,
        },
    };
    let service = service_fn(move |mut request: http::Request<Incoming>| {
        request.extensions_mut().insert(Peer(peer.ip().to_canonical()));
        answer(request, place.clone(), shared.clone())
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_header_size(HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    tokio::select! {
        biased;
        _ = timeout(LIFETIME, outdated.cancelled()) => {}
        _ = connection.as_mut() => return,
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(REQUEST_TIME + HEAD_TIME, connection).await;
}
