//! The HTTP/1.1 client for upstream endpoints.
//!
//! A connection has no task of its own: the task that waits for the response also writes the
//! request. Responses are parsed with httparse. When the body has been read, the connection returns
//! to the worker's pool. hyper's client is not used, since it would need a copy of the headers and
//! two channels for each attempt.

mod body;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzzing;
mod head;
mod inbox;
mod outgoing;
#[cfg(test)]
mod tests;

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use http::StatusCode;
use http_body::{Frame, SizeHint};
use rustls::pki_types::ServerName;
use tokio::io::AsyncReadExt;
use tokio::task::coop::unconstrained;
use tokio::time::Sleep;
use tokio_util::io::InspectReader;

use self::body::{Decoder, Step};
use self::head::Head;
use self::inbox::Inbox;
use self::outgoing::Outgoing;
use super::attempt::{Attempt, AttemptError, Reach};
use super::download::Download;
use super::endpoint::{Endpoint, Transport, with_descriptor};
use super::pinning::PinnedPools;
use super::revocable::{Holder, Revocable, out_of_descriptors};
use super::{Call, call};
use crate::exchange::{Body, Failure, Kind, Response, ResponseSource};
use crate::runtime::descriptors::{self, Descriptor};
use crate::runtime::fair_share::Owner;
use crate::runtime::idle_stack::IdleStack;
use crate::telemetry::metrics::OpenGuard;

/// Per worker and endpoint.
const MAX_IDLE_CONNECTIONS: usize = 1024;
/// Stop reusing a connection this long before the upstream's idle timeout, so that a request in
/// transit does not race with the close.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);

pub(super) type Pool = IdleStack<Box<Connection>>;
/// A login's connection stays charged to its client while it is idle.
pub(super) type PinnedPool = IdleStack<Revocable<Box<Connection>>>;

pub(super) struct Connection {
    wire: Wire,
    descriptor: Descriptor,
    /// Kept between requests, since resetting a timer is much cheaper than creating one.
    alarm: Pin<Box<Sleep>>,
    /// Set if the connection has carried a login. It may then return only to that login's pools.
    pinned: Option<Weak<PinnedPools>>,
    /// Set if the upstream has said when it closes an idle connection.
    reusable_until: Option<Instant>,
    /// See `Attempt::server_name`.
    server_name: Option<ServerName<'static>>,
}

struct Wire {
    transport: Transport,
    inbox: Inbox,
    outgoing: Outgoing,
    counted: OpenGuard,
}

pub(super) async fn send(
    endpoint: &Arc<Endpoint>,
    attempt: &Attempt<'_>,
    fresh_connection: bool,
) -> Result<Response, AttemptError> {
    let pinned = attempt.login.map(|login| login.pools_at(endpoint));
    let name = attempt.server_name(endpoint);
    let next_idle = || match &pinned {
        None if endpoint.follows_host => {
            endpoint.http1.local().take_newest(|idle| idle.server_name == name)
        }
        None => endpoint.http1.local().pop(),
        Some(pools) => take_pinned(&pools.http1).filter(|idle| idle.server_name == name),
    };
    let idle = if fresh_connection { None } else { first_usable(std::iter::from_fn(next_idle)) };
    let is_reused = idle.is_some();
    let mut connection = match idle {
        Some(connection) => connection,
        None => Box::pin(attempt.connect(Connection::open(endpoint, name, attempt))).await?,
    };
    connection.pinned = pinned.as_ref().map(Arc::downgrade);
    let Connection { wire, descriptor, alarm, .. } = &mut *connection;
    if descriptors::are_scarce() {
        descriptor.charge(attempt.call.owner());
    }
    wire.outgoing = Outgoing::request(endpoint, attempt);
    let head = poll_fn(|cx| wire.poll_head(cx, attempt.call, is_reused));
    let head = attempt.await_head(alarm.as_mut(), Some(descriptor), head).await?;
    let Head { status, headers, decoder, keeps_alive, idle_timeout, offers_websocket } = head;
    // Count from now: the upstream may finish sending, and start its idle timer, long before the
    // client has read the body.
    connection.reusable_until =
        idle_timeout.and_then(|it| Instant::now().checked_add(it - KEEP_ALIVE_MARGIN.min(it / 2)));
    let (body, source) = match status {
        StatusCode::SWITCHING_PROTOCOLS if attempt.call.websocket && offers_websocket => {
            (Body::default(), connection.into_tunnel(attempt.call.owner()))
        }
        StatusCode::SWITCHING_PROTOCOLS => {
            let cause = "the upstream switched to a protocol that was not asked for";
            return Err(AttemptError::unusable(Failure::new(Kind::BadResponse, cause)));
        }
        _ => (
            connection.into_body(decoder, keeps_alive.then_some(endpoint), attempt),
            ResponseSource::Upstream,
        ),
    };
    Ok(Response { status, headers, body, source })
}

fn no_waker() -> Context<'static> {
    Context::from_waker(Waker::noop())
}

fn take_pinned(pool: &PinnedPool) -> Option<Box<Connection>> {
    let connection = pool.pop()?.into_inner()?;
    connection.descriptor.permit().set_idle(false);
    Some(connection)
}

fn first_usable(idle: impl Iterator<Item = Box<Connection>>) -> Option<Box<Connection>> {
    idle.filter(|it| it.reusable_until.is_none_or(|until| Instant::now() < until)).find_map(
        |mut connection| {
            // Idle connections are not polled, so check now. Anything readable is a close or
            // unsolicited data, and makes the connection unusable.
            let Wire { transport, inbox, .. } = &mut connection.wire;
            // Bypass tokio's task budget, which could make a readable socket look idle.
            let news = unconstrained(poll_fn(|cx| inbox.poll_fill(transport, cx))).now_or_never();
            news.is_none().then_some(connection)
        },
    )
}

impl Connection {
    async fn open(
        endpoint: &Endpoint,
        server_name: Option<ServerName<'static>>,
        attempt: &Attempt<'_>,
    ) -> io::Result<Box<Self>> {
        let connecting = endpoint.connect(false, server_name.as_ref(), attempt.timeouts.connect);
        let ((transport, counted), descriptor) =
            with_descriptor(attempt.call.owner(), connecting).await?;
        Ok(Box::new(Self {
            wire: Wire {
                transport,
                inbox: Inbox::default(),
                outgoing: Outgoing::default(),
                counted,
            },
            descriptor,
            alarm: Box::pin(tokio::time::sleep(attempt.timeouts.response)),
            pinned: None,
            reusable_until: None,
            server_name,
        }))
    }

    /// Makes the response body. If all of it arrived with the head, the connection is released at
    /// once. `home` is the endpoint whose pool gets it back, or None if it cannot be reused.
    fn into_body(
        mut self: Box<Self>,
        decoder: Decoder,
        home: Option<&Arc<Endpoint>>,
        attempt: &Attempt<'_>,
    ) -> Body {
        let unread = &mut self.wire.inbox.unread;
        if decoder.length() == Some(unread.len() as u64) {
            let whole = Body::whole(std::mem::take(unread));
            self.release(home);
            return whole;
        }
        if decoder.length() == Some(0) {
            return Body::default();
        }
        let is_charged = self.descriptor.is_charged();
        self.wire.inbox.charge_to(attempt.call.account);
        let frames = Frames { decoder, connection: Some(self), home: home.cloned() };
        let download = Download::new(frames, (), attempt);
        Body::stream(match is_charged {
            true => Revocable::new(download),
            false => Revocable::charged_later(download, attempt.call.owner()),
        })
    }

    fn into_tunnel(self, owner: Owner) -> ResponseSource {
        let Self { wire: Wire { transport, inbox, counted, .. }, mut descriptor, .. } = self;
        let (reader, writer) = tokio::io::split(transport);
        let reader = io::Cursor::new(inbox.unread).chain(reader);
        // The closure is only there to own the guard for as long as the tunnel lasts.
        let reader = InspectReader::new(reader, move |_| _ = &counted);
        descriptor.charge(owner);
        let stream = tokio::io::join(reader, writer);
        ResponseSource::Tunnel(Box::new(Revocable::new((stream, descriptor))))
    }

    /// Returns the connection to its pool, unless the request is not fully sent or the upstream
    /// sent extra bytes.
    fn release(mut self: Box<Self>, home: Option<&Arc<Endpoint>>) {
        let Some(home) = home else { return };
        let Wire { transport, inbox, outgoing, .. } = &mut self.wire;
        outgoing.drive(transport, &mut no_waker());
        if outgoing.is_sent() && inbox.unread.is_empty() {
            inbox.shrink();
            match self.pinned.as_ref().map(Weak::upgrade) {
                None => {
                    if self.descriptor.discharge() {
                        let pool = home.http1.local();
                        // Connections for names that nobody asks for again must not fill the pool.
                        if home.follows_host && pool.len() >= MAX_IDLE_CONNECTIONS {
                            pool.pop_oldest();
                        }
                        pool.push(self, MAX_IDLE_CONNECTIONS);
                        descriptors::note_idle(home);
                    }
                }
                Some(Some(pools)) => {
                    self.descriptor.permit().set_idle(true);
                    pools.http1.push(Revocable::new(self), 1);
                }
                // The client connection that owned the login has closed.
                Some(None) => {}
            }
        }
    }
}

impl Wire {
    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        call: &Call<'_>,
        is_reused: bool,
    ) -> Poll<Result<Head, AttemptError>> {
        loop {
            match Head::parse(&mut self.inbox.unread, &call.head.method)
                .map_err(AttemptError::unusable)?
            {
                Some(head) if head.is_interim() => {
                    if let Some(client) = call.interim {
                        call::pass_on(&**client, head.status, &head.headers);
                    }
                    continue;
                }
                Some(head) => return Poll::Ready(Ok(head)),
                None => {}
            }
            let failure = match ready!(self.poll_more(cx)) {
                Ok(true) => continue,
                Ok(false) => Failure::new(Kind::BadResponse, "the connection closed"),
                Err(failure) => failure,
            };
            let reach = match (self.outgoing.has_begun(), is_reused) {
                (false, _) => Reach::NotSent,
                (true, true) => Reach::RacedWithClose,
                (true, false) => Reach::MaybeDelivered,
            };
            return Poll::Ready(Err(AttemptError { failure, reach }));
        }
    }

    /// Reads on, and sends the request meanwhile. False at the end of the input.
    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, Failure>> {
        let broken = |error: io::Error| Failure::caused_by(Kind::BadResponse, &error);
        match self.inbox.poll_fill(&mut self.transport, cx).map_err(broken)? {
            // A socket reports a reset only once. If a write got that error, the read sees a clean
            // end.
            Poll::Ready(false) if self.outgoing.was_reset() => {
                Poll::Ready(Err(broken(ErrorKind::ConnectionReset.into())))
            }
            Poll::Ready(false) => Poll::Ready(Ok(false)),
            filled => {
                self.outgoing.drive(&mut self.transport, cx);
                match self.outgoing.failure() {
                    Some(failure) if filled.is_pending() => Poll::Ready(Err(failure.clone())),
                    _ => filled.map(Ok),
                }
            }
        }
    }
}

impl Holder for Box<Connection> {
    type Value = Self;

    fn value(&mut self) -> &mut Self {
        self
    }

    fn poll_revoked(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        self.descriptor.poll_revoked(cx).map(|()| out_of_descriptors())
    }
}

impl Holder for Download<Frames, ()> {
    type Value = Self;

    fn value(&mut self) -> &mut Self {
        self
    }

    fn charge(&mut self, owner: Owner) {
        self.frames.connection.iter_mut().for_each(|it| it.descriptor.charge(owner));
    }

    fn poll_revoked(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        self.frames.connection.as_mut().map_or(Poll::Pending, |it| it.poll_revoked(cx))
    }
}

/// A response's frames, with the connection that they come on.
struct Frames {
    decoder: Decoder,
    /// None once the body has ended.
    connection: Option<Box<Connection>>,
    home: Option<Arc<Endpoint>>,
}

impl http_body::Body for Frames {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Self { decoder, connection, home } = self.get_mut();
        let Some(Connection { wire, .. }) = connection.as_deref_mut() else {
            return Poll::Ready(None);
        };
        let next = loop {
            match decoder.step(&mut wire.inbox.unread)? {
                Step::Frame(frame) => break Some(Ok(frame)),
                Step::End => break None,
                Step::More if ready!(wire.poll_more(cx))? => {}
                Step::More => decoder.close()?,
            }
        };
        if let Some(connection) = connection.take_if(|_| decoder.length() == Some(0)) {
            connection.release(home.as_ref());
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.connection.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.decoder.length().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
