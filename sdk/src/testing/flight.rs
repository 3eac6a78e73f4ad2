//! The state of one request on the fake host.

use std::collections::HashMap;
use std::time::Duration;

use gatewright_rules::attributes::Attributes;
use gatewright_rules::forwarding::{self, Downstream, Hop};
use gatewright_rules::headers::{self, HeaderEdit};
use gatewright_rules::{framing, message, path};
use http::header::{CONTENT_LENGTH, HOST, TE};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};

use super::body::{Body, Parts};
use super::caller::IdentityEdits;
use super::failure::Failure;
use super::host::World;
use super::sys::Hook;
use super::{PLUGIN, Request, invalid, refused};
use crate::message::Fields;
use crate::{Result, Side};

#[derive(Debug)]
pub(super) struct Flight {
    pub(super) given: Request,
    pub(super) arrived: Duration,
    pub(super) client: Downstream,
    pub(super) asks_for_websocket: bool,
    pub(super) accepts_trailers: bool,
    pub(super) hook: Hook,
    pub(super) method: Method,
    pub(super) target: PathAndQuery,
    /// Whether the upstream gets the request's `Host`, and not its own.
    pub(super) keeps_host: bool,
    pub(super) request: Parts,
    /// Set once there is a response.
    pub(super) status: Option<StatusCode>,
    pub(super) response: Parts,
    /// Made before there was a response, and replayed onto each one that is set.
    early_edits: Vec<HeaderEdit>,
    /// The state for `on_body`, indexed by `Side`, if a hook has asked to stream that body. The flag
    /// says whether it may read on after the client has left.
    pub(super) stream_requests: [Option<(Vec<u8>, bool)>; 2],
    /// What `on_request` has asked for the response. It holds for each one that the request gets.
    pub(super) awaited_stream: Option<(Vec<u8>, bool)>,
    /// Set by the running hook, for when it proceeds. Indexed by `Side`.
    pub(super) new_trailers: [Option<HeaderMap>; 2],
    pub(super) forward: Option<ForwardAgain>,
    pub(super) forwards: u8,
    /// When a WebSocket is closed, by the host's clock.
    pub(super) streams_end: Option<Duration>,
    pub(super) claims: Option<serde_json::Value>,
    /// Why the running hook could not read a body. If the hook then fails, this is the real cause.
    pub(super) body_failure: Option<Failure>,
    pub(super) upstream: Option<String>,
    pub(super) attributes: Attributes,
    /// Set by `on_body`. They join the others before `on_complete`.
    pub(super) stream_attributes: Attributes,
    pub(super) identity: IdentityEdits,
    pub(super) to_recheck: Option<String>,
    properties: HashMap<&'static str, String>,
}

#[derive(Debug)]
pub(super) struct ForwardAgain {
    pub(super) upstream: String,
    pub(super) target: Option<PathAndQuery>,
    pub(super) body: Option<Vec<u8>>,
}

impl Flight {
    /// Fails for a request that the gateway would refuse before routing it.
    pub(super) fn arrive(given: Request, world: &mut World) -> Result<Self> {
        let sent: PathAndQuery = given.target.parse()?;
        let target = path::target(&path::resolve(sent.path())?, sent.query()).map_err(invalid)?;
        message::method(given.method.as_str()).map_err(refused)?;

        let mut headers = parse(&given.headers)?;
        headers.entry(HOST).or_insert(HeaderValue::from_static("localhost"));
        if headers.get_all(HOST).iter().count() > 1 || !headers::is_valid_host(&headers[HOST]) {
            return Err(invalid("`host` must be one host, with an optional port"));
        }
        let has_length = given.chunks.is_none() || headers.contains_key(CONTENT_LENGTH);
        let body = Body::arriving(given.chunks.clone().unwrap_or_default(), has_length);
        let asks_for_websocket =
            framing::is_websocket_handshake(&given.method, &headers, !body.is_held);
        let accepts_trailers = headers::has_token(&headers, &TE, "trailers");
        let peer = given.peer.to_canonical();
        let peer_text = &HeaderValue::try_from(peer.to_string())?;
        let hop = Hop { peer, peer_text, tls: given.tls, version: Version::HTTP_11 };
        let is_proxy = |address| world.trusted_proxies.contains(&address);
        let client = forwarding::receive(&mut headers, &hop, &world.reserved, is_proxy);

        let mut attributes = Attributes::default();
        for (name, value) in &given.attributes {
            attributes.set_own(name.clone(), value.clone());
        }
        world.requests += 1;
        let mut properties = HashMap::from([
            ("request.id", format!("00000000-0000-4000-8000-{:012}", world.requests)),
            ("request.method", given.method.to_string()),
            ("request.target", sent.as_str().to_owned()),
            ("request.path", sent.path().to_owned()),
            ("request.protocol", "HTTP/1.1".to_owned()),
            ("response.bytes", "0".to_owned()),
            ("client.ip", client.address.to_string()),
            ("filter.id", PLUGIN.to_owned()),
            ("filter.position", "0".to_owned()),
        ]);
        if !given.route.is_empty() {
            properties.insert("route.service", given.route.clone());
        }
        Ok(Self {
            arrived: world.clock,
            client,
            asks_for_websocket,
            accepts_trailers,
            hook: Hook::Request,
            method: given.method.clone(),
            target,
            keeps_host: given.preserves_host,
            request: Parts {
                trailers: parse(&given.trailers[Side::Request as usize])?,
                ..Parts::new(headers, body)
            },
            status: None,
            response: Parts::default(),
            early_edits: Vec::new(),
            stream_requests: [None, None],
            awaited_stream: None,
            new_trailers: [None, None],
            forward: None,
            forwards: 0,
            streams_end: None,
            claims: given.claims.clone(),
            body_failure: None,
            upstream: None,
            attributes,
            stream_attributes: Attributes::default(),
            identity: IdentityEdits::default(),
            to_recheck: None,
            properties,
            given,
        })
    }

    pub(super) fn parts(&mut self, side: Side) -> &mut Parts {
        match side {
            Side::Request => &mut self.request,
            Side::Response => &mut self.response,
        }
    }

    /// Makes this the response, in place of any earlier one.
    pub(super) fn respond(&mut self, status: StatusCode, mut response: Parts) {
        self.early_edits.iter().for_each(|edit| edit.clone().apply(&mut response.headers));
        (self.status, self.response) = (Some(status), response);
    }

    pub(super) fn property(&self, name: &str) -> Option<String> {
        let known = self.given.properties.get(name).or(self.properties.get(name));
        known.cloned().or_else(|| match name {
            "request.bytes" => Some(self.request.received.to_string()),
            "response.status" => Some(self.status?.as_str().to_owned()),
            "grpc.status" => {
                let Parts { headers, body, trailers, .. } = &self.response;
                let in_trailers = framing::grpc_status(trailers).filter(|_| body.is_held);
                Some(in_trailers.or(framing::grpc_status(headers))?.to_string())
            }
            "trace.id" => headers::trace_id(&self.request.headers).map(str::to_owned),
            _ => None,
        })
    }

    pub(super) fn set_property(&mut self, name: &'static str, value: impl ToString) {
        self.properties.insert(name, value.to_string());
    }

    pub(super) fn clear_property(&mut self, name: &str) {
        self.properties.remove(name);
    }

    /// Called when this side's trailers pass.
    pub(super) fn note_grpc_status(&mut self, side: Side) {
        if let Some(status) =
            framing::grpc_status(&self.response.trailers).filter(|_| side == Side::Response)
        {
            self.set_property("grpc.status", status);
        }
    }

    /// As `check_editable`, for the parts of a head that may differ between attempts.
    pub(super) fn check_head_editable(&self, side: Side) -> Result<()> {
        if (self.hook, side) == (Hook::Attempt, Side::Request) {
            Ok(())
        } else {
            self.check_editable(side)
        }
    }

    pub(super) fn check_editable(&self, side: Side) -> Result<()> {
        match (self.hook, side) {
            (Hook::Request, _) | (Hook::Response, Side::Response) => Ok(()),
            (Hook::Response, Side::Request) => Err(invalid("the request has already been sent")),
            (Hook::Attempt, _) => Err(invalid(
                "`on_attempt` can change only the request's headers, query and authority",
            )),
            (
                Hook::Message | Hook::Complete | Hook::Configure | Hook::Body | Hook::Background,
                _,
            ) => Err(invalid("the exchange is read-only in this hook")),
        }
    }

    /// Fails for a WebSocket, and for a handshake that may still become one.
    pub(super) fn check_no_websocket(&self) -> Result<()> {
        let switches = |status| status == StatusCode::SWITCHING_PROTOCOLS;
        if self.status.map_or(self.asks_for_websocket, switches) {
            return Err(invalid("a WebSocket has no body; use `on_message` to see its messages"));
        }
        Ok(())
    }

    pub(super) fn check_exists(&self, side: Side) -> Result<()> {
        if side == Side::Response && self.status.is_none() {
            return Err(invalid("there is no response yet"));
        }
        Ok(())
    }

    /// Applies an edit that the filter may make, or keeps it for the response that is yet to come.
    pub(super) fn edit(&mut self, side: Side, edit: HeaderEdit) -> Result<()> {
        let edited = match self.check_exists(side) {
            Ok(()) => edit.apply_bounded(&mut self.parts(side).headers),
            Err(_) => edit.defer_bounded(&mut self.early_edits),
        };
        edited.map_err(|error| refused(error.into()))
    }
}

/// The headers that a test gave for a client's request or for an upstream's answer.
pub(super) fn parse(fields: &Fields) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (name, value) in fields {
        let name = message::header_name(name).map_err(refused)?;
        let value = message::header_value(&name, value).map_err(refused)?;
        headers.try_append(name, value)?;
    }
    Ok(headers)
}
