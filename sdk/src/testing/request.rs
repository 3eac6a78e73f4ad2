//! What a test sends, and what happens to it on the way.

use std::collections::HashMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::time::Duration;

use gatewright_rules::attributes;
use http::{Method, StatusCode};
use serde_json::Value;

use crate::message::{self, Fields};
use crate::{Call, Reply, Side, websocket};

/// A client's request, with its circumstances and the upstream's answer.
///
/// Unless told otherwise it comes from 127.0.0.1 for `http://localhost`, matches the route `test`,
/// and is answered with an empty 200.
#[derive(Clone, Debug)]
#[must_use]
pub struct Request {
    pub(super) method: Method,
    pub(super) target: String,
    pub(super) headers: Fields,
    /// `None` for a request without a body.
    pub(super) chunks: Option<Vec<Vec<u8>>>,
    pub(super) tls: bool,
    pub(super) peer: IpAddr,
    pub(super) preserves_host: bool,
    pub(super) route: String,
    pub(super) path_params: HashMap<String, String>,
    pub(super) attributes: HashMap<String, String>,
    pub(super) properties: HashMap<String, String>,
    pub(super) answer: Backend,
    pub(super) answer_chunks: Option<Vec<Vec<u8>>>,
    pub(super) latency: Duration,
    pub(super) patience: Patience,
    pub(super) claims: Option<Value>,
    /// Indexed by `Side`.
    pub(super) trailers: [Fields; 2],
    /// The endpoints that cannot be reached, and are tried first.
    pub(super) failing_endpoints: Vec<String>,
    /// What the two peers of a WebSocket send, each this long after the one before.
    pub(super) messages: Vec<(Duration, Side, websocket::Message)>,
}

#[derive(Clone)]
pub(super) struct Backend(pub(super) Rc<dyn Fn(&Call) -> Reply>);

impl fmt::Debug for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Backend")
    }
}

/// How long the client stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Patience {
    None,
    Chunks(usize),
}

impl Request {
    /// A request for `target`: a path, with a query if there is one.
    pub fn new(method: Method, target: &str) -> Self {
        Self {
            method,
            target: target.to_owned(),
            headers: Vec::new(),
            chunks: None,
            tls: false,
            peer: Ipv4Addr::LOCALHOST.into(),
            preserves_host: false,
            route: "test".to_owned(),
            path_params: HashMap::new(),
            attributes: HashMap::new(),
            properties: HashMap::new(),
            answer: Backend(Rc::new(|_| Reply::new(StatusCode::OK))),
            answer_chunks: None,
            latency: Duration::ZERO,
            patience: Patience::Chunks(usize::MAX),
            claims: None,
            trailers: Default::default(),
            failing_endpoints: Vec::new(),
            messages: Vec::new(),
        }
    }

    /// A `GET` request.
    pub fn get(target: &str) -> Self {
        Self::new(Method::GET, target)
    }

    /// A `POST` request.
    pub fn post(target: &str) -> Self {
        Self::new(Method::POST, target)
    }

    /// A WebSocket's handshake, which the upstream accepts.
    pub fn websocket(target: &str) -> Self {
        let handshake = Self::get(target)
            .with_header("connection", "upgrade")
            .with_header("upgrade", "websocket");
        handshake.answered_with(Reply::new(StatusCode::SWITCHING_PROTOCOLS))
    }

    /// Adds a message to a [WebSocket](Self::websocket). [`Side::Request`] is the client.
    pub fn with_message(self, sender: Side, message: impl Into<websocket::Message>) -> Self {
        self.with_message_after(Duration::ZERO, sender, message)
    }

    /// Adds a message that is sent this long after the one before, by the host's clock.
    pub fn with_message_after(
        mut self,
        pause: Duration,
        sender: Side,
        message: impl Into<websocket::Message>,
    ) -> Self {
        self.messages.push((pause, sender, message.into()));
        self
    }

    /// Adds a trailer to the request's body, or to that of the upstream's answer.
    pub fn with_trailer(mut self, side: Side, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.trailers[side as usize].push(message::field(name, value.as_ref()));
        self
    }

    /// Names the caller as an earlier filter would have by a token with these claims.
    pub fn with_claims(mut self, claims: Value) -> Self {
        for (attribute, claim) in [(attributes::SUBJECT, "sub"), (attributes::ISSUER, "iss")] {
            self.attributes
                .extend(claims[claim].as_str().map(|text| (attribute.to_owned(), text.to_owned())));
        }
        Self { claims: Some(claims), ..self }
    }

    /// Has the gateway try an endpoint that cannot be reached, such as `10.0.0.1:80`, before the one that
    /// answers.
    pub fn with_failing_endpoint(mut self, address: &str) -> Self {
        self.failing_endpoints.push(address.to_owned());
        self
    }

    /// Adds a header line. As in the gateway, reserved and hop-by-hop headers never reach the
    /// filter, nor do forwarding headers unless the peer is [trusted](super::Host::trust_proxy).
    /// `host` is the authority.
    pub fn with_header(mut self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Self {
        self.headers.push(message::field(name.as_ref(), value.as_ref()));
        self
    }

    /// Sets the body, and its `content-length`.
    pub fn with_body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        let length = body.len().to_string();
        self.with_chunks([body]).with_header("content-length", length)
    }

    /// Sets a JSON body, and `content-type: application/json`.
    pub fn with_json(self, body: Value) -> Self {
        self.with_header("content-type", "application/json").with_body(body.to_string())
    }

    /// Sets a body of unknown length that arrives in these pieces.
    pub fn with_chunks(mut self, chunks: impl IntoIterator<Item = impl Into<Vec<u8>>>) -> Self {
        self.headers.retain(|(name, _)| name != "content-length");
        self.chunks = Some(chunks.into_iter().map(Into::into).collect());
        self
    }

    /// Makes the scheme `https`.
    pub fn with_tls(mut self) -> Self {
        self.tls = true;
        self
    }

    /// Sets the address that the connection comes from: `[203, 0, 113, 7]`, or an `IpAddr`. It is
    /// the client's, unless it is a trusted proxy's.
    pub fn with_client_ip(mut self, address: impl Into<IpAddr>) -> Self {
        self.peer = address.into();
        self
    }

    /// Sets the id of the route that matched, which is also its default service.
    pub fn with_route(mut self, id: &str) -> Self {
        self.route = id.to_owned();
        self
    }

    /// Sets `preserve-host` on the route, so that the upstream gets the client's `host`.
    pub fn with_preserved_host(mut self) -> Self {
        self.preserves_host = true;
        self
    }

    /// Sets what `{name}` in the route's path matched.
    pub fn with_path_param(mut self, name: &str, value: &str) -> Self {
        self.path_params.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Sets an attribute, as an earlier filter would have.
    pub fn with_attribute(mut self, name: &str, value: &str) -> Self {
        self.attributes.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Sets or overrides a [property](crate::Exchange::property), such as `route.service`.
    pub fn with_property(mut self, name: &str, value: &str) -> Self {
        self.properties.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Sets the upstream's answer.
    pub fn answered_with(self, answer: impl Into<Reply>) -> Self {
        let answer = answer.into();
        self.answered_by(move |_| answer.clone())
    }

    /// Makes the upstream's answer from the request that reaches it.
    pub fn answered_by(mut self, backend: impl Fn(&Call) -> Reply + 'static) -> Self {
        self.answer = Backend(Rc::new(backend));
        self
    }

    /// Makes the answer's body one of unknown length that arrives in these pieces.
    pub fn answered_in_chunks(
        mut self,
        chunks: impl IntoIterator<Item = impl Into<Vec<u8>>>,
    ) -> Self {
        self.answer_chunks = Some(chunks.into_iter().map(Into::into).collect());
        self
    }

    /// Makes the upstream take this long, by the host's clock.
    pub fn answered_after(mut self, latency: Duration) -> Self {
        self.latency = latency;
        self
    }

    /// Makes the client leave while it waits for the upstream.
    pub fn abandoned(mut self) -> Self {
        self.patience = Patience::None;
        self
    }

    /// Makes the client leave once it has received that many chunks of the response's body.
    pub fn abandoned_after(mut self, chunks: usize) -> Self {
        self.patience = Patience::Chunks(chunks);
        self
    }
}

/// Of the URI, only the path and the query count.
impl<B: Into<Vec<u8>>> From<http::Request<B>> for Request {
    fn from(request: http::Request<B>) -> Self {
        let Call { method, target, headers, body, .. } = request.into();
        let request = Self { headers, ..Self::new(method, &target) };
        if body.is_empty() { request } else { request.with_body(body) }
    }
}
