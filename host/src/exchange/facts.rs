//! The one record of what happened to a request, from which logs and properties are read.

use std::any::Any;
use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Instant, SystemTime};

use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Version};
use parking_lot::Mutex;

use super::memory::Account;
use super::{Failure, Kind, ListenerFacts, Position, TryLog};
use crate::telemetry::{Level, Line, key, repeats, sink, trace};

#[derive(Clone)]
pub(crate) struct Facts {
    pub(crate) id: RequestId,
    pub(crate) started: Instant,
    pub(crate) arrived: SystemTime,
    /// A random number that picks the request's route in each weight group.
    pub(crate) draw: u64,
    pub(crate) client: Arc<Client>,
    /// None for a listener that has no name and does not redirect.
    pub(crate) listener: Option<Arc<ListenerFacts>>,
    /// The client's address, taken from forwarding headers if the peer is a trusted proxy.
    pub(crate) client_ip: IpAddr,
    /// Whether the client used HTTPS, seen through the trusted proxies.
    pub(crate) secure: bool,
    pub(crate) version: Version,
    pub(crate) asks_for_websocket: bool,
    /// The original method, before any filter's edits.
    pub(crate) method: Method,
    /// The original target, before any filter's edits.
    pub(crate) target: PathAndQuery,
    pub(crate) route: Option<Arc<RouteFacts>>,
    pub(crate) captures: crate::matching::Captures,
    /// The chain entry whose plugin hook is running, or ran last.
    pub(crate) position: Option<Position>,
    pub(crate) upstream: Option<Arc<str>>,
    pub(crate) try_log: TryLog,
    /// The span of the hook that runs or ran last, if the trace is recorded.
    pub(crate) hook_span: Option<trace::Context>,
    /// Whether the route's fallback stood in for the upstream.
    pub(crate) fell_back: bool,
    /// How often a filter has had the request forwarded again.
    pub(crate) forwards: u8,
    /// None if the request has not reached a cache.
    pub(crate) cache: Option<CacheStatus>,
    /// The upstream that a split by weight has chosen.
    pub(crate) side: Option<Arc<str>>,
    /// The id of the filter that has refused or failed the request, or `GATEWAY`.
    pub(crate) refused_by: Option<Cow<'static, str>>,
    /// What a filter has said of its answer, or the cause of the last failure.
    pub(crate) reason: Option<Cow<'static, str>>,
    /// What plugins with `capture` have been given so far. The type is private to `sandbox`.
    pub(crate) captures_so_far: Option<Arc<dyn Any + Send + Sync>>,
    /// Set once a gRPC response's trailers have passed.
    pub(crate) grpc_status: Option<u8>,
    /// None for a request without a body.
    pub(crate) uploaded: Option<Arc<Uploaded>>,
    /// Is charged for the bodies in memory. Use `Exchange::account` for a new charge.
    pub(crate) account: Account,
    pub(crate) response_bytes: u64,
    pub(crate) failure: Option<Kind>,
    /// None while the request is in flight.
    pub(crate) outcome: Option<Outcome>,
}

#[derive(Default)]
pub(crate) struct RouteFacts {
    pub(crate) id: String,
    /// The id for display, with variables shown as references instead of their values.
    pub(crate) shown_id: String,
    pub(crate) service: String,
    pub(crate) ends_streams_at_expiry: bool,
}

/// The connection that a request came on.
pub(crate) struct Client {
    pub(crate) peer: IpAddr,
    /// `peer` as text, made once for all the connection's requests.
    pub(crate) peer_text: HeaderValue,
    pub(crate) tls: bool,
    pub(crate) certificate: Option<ClientCertificate>,
    /// Counts the connection as open until its last request is dropped.
    pub(crate) permit: Option<Box<dyn Send + Sync>>,
    /// The client that a trusted proxy has named for the latest request.
    pub(crate) forwarded_for: Mutex<Option<IpAddr>>,
    /// Upstream connections that this client has authenticated. The type is private to `upstream`.
    pub(crate) upstream_logins: OnceLock<Box<dyn Any + Send + Sync>>,
}

#[derive(Clone)]
pub(crate) struct ClientCertificate {
    pub(crate) subject: String,
    pub(crate) alt_names: String,
    pub(crate) fingerprint: String,
}

/// Shared with the request's body, which may travel on after the response has begun.
#[derive(Default)]
pub(crate) struct Uploaded {
    pub(crate) bytes: AtomicU64,
    /// Set once the response has started. The body timeout then stops, as the client may only be
    /// reading.
    pub(crate) answered: AtomicBool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Completed,
    ClientLeft,
    /// Broken off in mid-body.
    Aborted,
}

impl Outcome {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Completed => "completed",
            Self::ClientLeft => "client-left",
            Self::Aborted => "aborted",
        }
    }
}

/// What a cache has done with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CacheStatus {
    Hit,
    /// It answered with a response that is no longer fresh.
    Stale,
    /// The upstream confirmed the stored response with a 304.
    Revalidated,
    Miss,
    /// The request is of a kind that is never cached.
    Bypass,
}

impl CacheStatus {
    pub(crate) const ALL: [Self; 5] =
        [Self::Hit, Self::Stale, Self::Revalidated, Self::Miss, Self::Bypass];

    pub(crate) fn name(self) -> &'static str {
        ["hit", "stale", "revalidated", "miss", "bypass"][self as usize]
    }

    /// Whether the answer's content came from the cache.
    pub(crate) fn is_answer(self) -> bool {
        !matches!(self, Self::Miss | Self::Bypass)
    }
}

/// A version 4 UUID. It is unique, not secret.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct RequestId([u8; 36]);

impl RequestId {
    fn random() -> Self {
        let mut bytes = fastrand::u128(..).to_be_bytes();
        bytes[6] = bytes[6] & 0x0f | 0x40;
        bytes[8] = bytes[8] & 0x3f | 0x80;
        let mut text = [b'-'; 36];
        let places = [0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34];
        for (byte, place) in bytes.into_iter().zip(places) {
            text[place] = b"0123456789abcdef"[usize::from(byte >> 4)];
            text[place + 1] = b"0123456789abcdef"[usize::from(byte & 0xf)];
        }
        Self(text)
    }

    pub(crate) fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl Client {
    pub(crate) fn new(peer: SocketAddr) -> Self {
        let peer = peer.ip().to_canonical();
        let peer_text = HeaderValue::try_from(peer.to_string());
        let peer_text = peer_text.unwrap_or(HeaderValue::from_static("unknown"));
        Self {
            peer,
            peer_text,
            tls: false,
            certificate: None,
            permit: None,
            forwarded_for: Mutex::default(),
            upstream_logins: OnceLock::new(),
        }
    }
}

impl Facts {
    pub(crate) const GATEWAY: &str = "gateway";

    pub(crate) fn new(client: Arc<Client>) -> Self {
        Self {
            id: RequestId::random(),
            started: Instant::now(),
            arrived: SystemTime::now(),
            draw: fastrand::u64(..),
            client_ip: client.peer,
            secure: client.tls,
            listener: None,
            client,
            version: Version::HTTP_11,
            asks_for_websocket: false,
            method: Method::GET,
            target: PathAndQuery::from_static("/"),
            route: None,
            captures: Default::default(),
            position: None,
            upstream: None,
            try_log: TryLog::default(),
            hook_span: None,
            fell_back: false,
            forwards: 0,
            cache: None,
            side: None,
            refused_by: None,
            reason: None,
            captures_so_far: None,
            grpc_status: None,
            uploaded: None,
            account: Account::default(),
            response_bytes: 0,
            failure: None,
            outcome: None,
        }
    }

    /// A copy that does not keep the request's connection counted as open.
    pub(crate) fn detached(&self) -> Self {
        let client = Client {
            peer_text: self.client.peer_text.clone(),
            certificate: self.client.certificate.clone(),
            permit: None,
            forwarded_for: Mutex::default(),
            upstream_logins: OnceLock::new(),
            ..*self.client
        };
        Self { client: Arc::new(client), account: Account::default(), ..self.clone() }
    }

    /// Empty when no route matched.
    pub(crate) fn route_id(&self) -> &str {
        self.route.as_ref().map_or("", |route| &route.id)
    }

    /// None without `[tracing]`.
    pub(crate) fn trace_id(&self) -> Option<&str> {
        self.try_log.trace.as_ref().map(trace::Context::trace_id)
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.secure { "https" } else { "http" }
    }

    pub(crate) fn capture(&self, name: &str) -> Option<&str> {
        self.captures.iter().find(|(known, _)| &**known == name).map(|(_, value)| value.as_str())
    }

    pub(crate) fn client_ip_text(&self) -> Cow<'_, str> {
        match self.client.peer_text.to_str() {
            Ok(text) if self.client_ip == self.client.peer => text.into(),
            _ => self.client_ip.to_string().into(),
        }
    }

    /// Adds the fields that tie a log line to this request.
    pub(crate) fn identify(&self, line: &mut Line) {
        if let Some(route) = &self.route {
            line.text(key!("route"), &route.id);
        }
        line.text(key!("request_id"), self.id.as_str());
        if let Some(id) = self.trace_id() {
            line.text("trace_id", id);
        }
    }

    /// Records a failure, and logs its cause.
    pub(crate) fn note_failure(&mut self, failure: &Failure) {
        self.failure = Some(failure.kind);
        if failure.kind != Kind::ClientLeft {
            self.reason = Some(failure.cause.clone());
        }
        let level = match failure.kind {
            Kind::NoRoute | Kind::ClientLeft => Level::Debug,
            kind if kind.status().is_client_error() => Level::Info,
            _ => Level::Warn,
        };
        const MESSAGE: &str = "request failed";
        let source = [("route", self.route_id()), ("error", failure.kind.name())];
        let detail = (self.client_ip, &failure.cause, &self.try_log.address);
        if failure.logged || !repeats::admit(level, MESSAGE, &source, detail) {
            return;
        }
        let mut line = Line::new(level, MESSAGE);
        self.identify(&mut line);
        line.text("error", failure.kind.name());
        line.text("cause", &failure.cause);
        for (name, value) in [("upstream", &self.upstream), ("address", &self.try_log.address)] {
            if let Some(value) = value {
                line.text(name, value);
            }
        }
        sink::write(&mut line);
    }
}

impl Default for Facts {
    fn default() -> Self {
        Self::new(Arc::new(Client::new((Ipv4Addr::LOCALHOST, 0).into())))
    }
}
