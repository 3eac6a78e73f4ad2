//! The request in flight: its head, its body, its response and what is known about it.

mod body;
mod caller;
mod cell;
mod checkpoint;
pub(crate) mod coding;
pub(crate) mod conditional;
mod credential;
pub(crate) mod credential_guess;
mod facts;
mod failure;
pub(crate) mod grpc;
pub(crate) mod http2;
mod listener;
pub(crate) mod memory;
pub(crate) mod negotiation;
mod origin;
mod packed;
pub(crate) mod piped;
mod position;
mod property;
mod receiving;
mod trail;
mod trailers;
mod try_log;
pub(crate) mod websocket;
mod window;

use std::sync::Arc;

use bytes::Bytes;
use gatewright_rules::failure::problem;
use gatewright_rules::{framing, path};
use http::header::{CONTENT_TYPE, HOST};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use tokio::io::{AsyncRead, AsyncWrite};

pub(crate) use body::Body;
pub(crate) use caller::Caller;
pub(crate) use cell::ExchangeCell;
pub(crate) use checkpoint::{Checkpoint, Editable};
pub(crate) use credential::{Credential, Credentials, TimeLimit, Validity};
pub(crate) use facts::{
    CacheStatus, Client, ClientCertificate, Facts, Outcome, RequestId, RouteFacts, Uploaded,
};
pub(crate) use failure::{Failure, Kind};
pub(crate) use gatewright_rules::attributes::Attributes;
pub(crate) use gatewright_rules::headers::{self, HeaderEdit};
pub(crate) use gatewright_rules::reserved::Reserved;
pub(crate) use listener::ListenerFacts;
pub(crate) use origin::Origin;
pub(crate) use packed::PackedHeaders;
pub(crate) use position::{FilterFacts, Position};
pub(crate) use property::{Fact, Property};
pub(crate) use trail::{Ending, Part, Trail};
pub(crate) use try_log::{Try, TryLog};

use crate::matching;

pub(crate) struct Exchange {
    pub(crate) request: Request,
    /// The request's head before any filter ran. Kept only where a rewritten path is checked.
    pub(crate) arrived_head: Option<Box<RequestHead>>,
    pub(crate) response: Option<Response>,
    /// A copy of the response's headers for `on-complete`, made when the response is sent.
    pub(crate) sent_headers: Option<PackedHeaders>,
    /// Response header edits made before there was a response. They are applied to any response
    /// that is set.
    pub(crate) early_edits: Vec<HeaderEdit>,
    pub(crate) attributes: Attributes,
    /// The request's headers before the first filter, on a route with `cache` or `compress`.
    pub(crate) unfiltered_headers: Option<Box<HeaderMap>>,
    /// The keys, tokens and logins that the filters accepted.
    pub(crate) credentials: Credentials,
    /// What the running hook has put in the attribute `consumer.recheck`.
    pub(crate) to_recheck: Option<String>,
    /// The upstream that a filter chose instead of the route's.
    pub(crate) chosen_upstream: Option<Arc<str>>,
    pub(crate) facts: Facts,
    /// Set while a filter runs whose edits may have to be undone or compared.
    pub(crate) checkpoint: Option<Box<Checkpoint>>,
    /// The token or login by which a filter has named the caller.
    pub(crate) caller_credential: Option<Arc<dyn Credential>>,
    /// Set by a response hook, and taken by the gateway when that hook has returned.
    pub(crate) forward_again: Option<Box<ForwardAgain>>,
    /// Set while the hooks for a WebSocket message run.
    pub(crate) message: Option<Box<websocket::Fate>>,
    /// The filters' leases, which end with the request.
    pub(crate) leases: Vec<Box<dyn Send + Sync>>,
    pub(crate) trail: Trail,
}

/// A filter's request to drop the response, and to ask an upstream again.
pub(crate) struct ForwardAgain {
    pub(crate) upstream: Arc<str>,
    pub(crate) target: Option<PathAndQuery>,
    pub(crate) body: Option<Bytes>,
}

#[derive(Default)]
pub(crate) struct Request {
    pub(crate) head: RequestHead,
    pub(crate) body: Body,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RequestHead {
    pub(crate) method: Method,
    /// As it will be forwarded.
    pub(crate) target: PathAndQuery,
    /// `Host` is among them whichever protocol the client spoke.
    pub(crate) headers: HeaderMap,
    /// Whether the upstream gets the `Host` in `headers`, and not its own.
    pub(crate) keep_host: bool,
}

pub(crate) struct Response {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Body,
    pub(crate) source: ResponseSource,
}

pub(crate) enum ResponseSource {
    /// The gateway or a filter made it.
    Local,
    Upstream,
    /// The upstream switched protocols; this is its connection.
    Tunnel(Box<dyn Duplex>),
}

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Duplex for T {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Request,
    Response,
}

/// What a filter decides.
pub(crate) enum Verdict {
    Proceed,
    Reply(Box<Response>),
}

impl Exchange {
    pub(crate) fn new(facts: Facts) -> Self {
        Self {
            request: Request::default(),
            arrived_head: None,
            response: None,
            sent_headers: None,
            early_edits: Vec::new(),
            attributes: Attributes::default(),
            unfiltered_headers: None,
            credentials: Credentials::default(),
            to_recheck: None,
            chosen_upstream: None,
            facts,
            checkpoint: None,
            caller_credential: None,
            forward_again: None,
            message: None,
            leases: Vec::new(),
            trail: Trail::default(),
        }
    }

    /// Makes this the response, in place of any earlier one.
    pub(crate) fn respond(&mut self, mut response: Response) {
        for edit in &self.early_edits {
            edit.clone().apply(&mut response.headers);
        }
        self.response = Some(response);
    }

    /// Like `respond`, but consumes the early edits. Use it only if no other response can follow.
    pub(crate) fn respond_for_good(&mut self, mut response: Response) {
        self.early_edits.drain(..).for_each(|edit| edit.apply(&mut response.headers));
        self.response = Some(response);
    }

    /// Answers with the failure's status, and logs its cause.
    pub(crate) fn fail(&mut self, failure: &Failure) {
        self.facts.note_failure(failure);
        // A failure in a filter's attempt hook has named that filter already.
        let is_named = failure.logged && self.facts.refused_by.is_some();
        if !is_named && failure.kind != Kind::ClientLeft {
            self.facts.refused_by = Some(Facts::GATEWAY.into());
        }
        self.respond(Response::problem(failure.kind.status(), &self.facts));
    }

    pub(crate) fn headers(&self, side: Side) -> Option<&HeaderMap> {
        match side {
            Side::Request => Some(&self.request.head.headers),
            Side::Response => match &self.sent_headers {
                Some(sent) => Some(sent.unpacked()),
                None => self.response.as_ref().map(|response| &response.headers),
            },
        }
    }

    pub(crate) fn message_mut(&mut self, side: Side) -> Option<(&mut HeaderMap, &mut Body)> {
        match side {
            Side::Request => Some((&mut self.request.head.headers, &mut self.request.body)),
            Side::Response => self.response.as_mut().map(|it| (&mut it.headers, &mut it.body)),
        }
    }

    /// Like `replace_body`, but a gRPC response keeps its trailers, which hold its status.
    pub(crate) fn set_body(&mut self, side: Side, bytes: Bytes) {
        let bytes = self.charged(bytes);
        let new = match &mut self.response {
            Some(response) if side == Side::Response && headers::is_grpc(&response.headers) => {
                trailers::with_trailers_of(response, bytes)
            }
            _ => Body::whole(bytes),
        };
        self.replace_body(side, new);
    }

    /// Replaces a message's trailers, whether or not its body has arrived.
    pub(crate) fn set_trailers(&mut self, side: Side, new: HeaderMap) {
        let Some((headers, body)) = self.message_mut(side) else { return };
        framing::describe_trailers(headers, &new);
        *body = trailers::replaced(std::mem::take(body), new);
        self.trail.note(Part::Other, ["request trailers", "response trailers"][side as usize]);
    }

    /// Whether this is a WebSocket, or a handshake that may still become one.
    pub(crate) fn is_websocket(&self) -> bool {
        let switches = |response: &Response| response.status == StatusCode::SWITCHING_PROTOCOLS;
        self.response.as_ref().map_or(self.facts.asks_for_websocket, switches)
    }

    /// Replaces the body with an unencoded one, and updates the headers that describe it.
    pub(crate) fn replace_body(&mut self, side: Side, new: Body) {
        let Some((headers, body)) = self.message_mut(side) else { return };
        framing::describe_new_body(headers, new.length());
        let old = std::mem::replace(body, new);
        self.trail.note(Part::Other, ["request body", "response body"][side as usize]);
        if let Some(checkpoint) = &mut self.checkpoint {
            checkpoint.replaced_body.get_or_insert(old);
        }
    }
}

impl RequestHead {
    pub(crate) fn authority(&self) -> &str {
        self.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default()
    }

    /// The host that the client asked for, seen through the trusted proxies.
    pub(crate) fn public_host(&self) -> Option<&str> {
        let forwarded = headers::tokens(&self.headers, &headers::X_FORWARDED_HOST);
        let hosts = forwarded.take(1).filter_map(|host| str::from_utf8(host).ok());
        hosts.chain([self.authority()]).find(|host| Origin::new("", host).is_some())
    }

    /// Sets the path and the query, which must already be escaped. The path rules apply again.
    pub(crate) fn set_target(&mut self, path: &str, query: Option<&str>) -> Result<(), String> {
        self.target = path::target(path, query)?;
        Ok(())
    }

    pub(crate) fn set_path(&mut self, path: &str) -> Result<(), String> {
        let old = self.target.clone();
        self.set_target(path, old.query())
    }

    pub(crate) fn set_query(&mut self, query: Option<&str>) -> Result<(), String> {
        let old = self.target.clone();
        self.set_target(old.path(), query)
    }

    /// Calls `look` with the view of the request that conditions match against.
    pub(crate) fn viewed<T>(&self, facts: &Facts, look: impl FnOnce(&matching::Request) -> T) -> T {
        let path = self.target.path();
        look(&matching::Request {
            method: &self.method,
            authority: self.authority(),
            path,
            normalized_path: &path::normalize(path),
            query: self.target.query(),
            headers: &self.headers,
            client_ip: facts.client_ip,
            listener: facts.listener.as_ref().map_or("", |listener| &listener.name),
            is_secure: facts.secure,
            arrived: facts.arrived,
            draw: facts.draw,
        })
    }
}

impl Default for RequestHead {
    fn default() -> Self {
        Self {
            method: Method::GET,
            target: PathAndQuery::from_static("/"),
            headers: HeaderMap::new(),
            keep_host: false,
        }
    }
}

impl Response {
    pub(crate) fn local(status: StatusCode, headers: HeaderMap, body: impl Into<Bytes>) -> Self {
        Self { status, headers, body: Body::whole(body.into()), source: ResponseSource::Local }
    }

    /// The gateway's own error answer. It tells the client nothing of the cause.
    pub(crate) fn problem(status: StatusCode, facts: &Facts) -> Self {
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        Self::local(status, headers, problem(status, facts.id.as_str()))
    }
}

/// The name of a standard method, or `None`. Keeps client-chosen text out of names such as a
/// span's.
pub(crate) fn known_method(method: &Method) -> Option<&'static str> {
    const KNOWN: [&str; 9] =
        ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS", "TRACE", "CONNECT"];
    KNOWN.into_iter().find(|known| *known == method.as_str())
}
