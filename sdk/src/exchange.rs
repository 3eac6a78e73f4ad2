use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use gatewright_rules::attributes::RECHECK;
use http::{Method, StatusCode};
use serde::de::DeserializeOwned;

use crate::sys::{self, lift};
use crate::{Claims, Message, Result, Sibling, Side, Upstream};

/// Declares, in `configure`, that a request header carries identity. The gateway then removes it
/// from what clients send, on every route, and only plugins with `allow.identity` can set it.
///
/// It needs that grant itself, and refuses standard headers.
pub fn reserve_header(name: impl AsRef<str>) -> Result<()> {
    lift(sys::reserve_header(name.as_ref()))
}

/// The names that [`Exchange::property`] knows, for checking a setting that names one.
pub const PROPERTIES: &[&str] = &gatewright_rules::properties::ALL;

/// Who calls, as the filters so far have said.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Caller {
    /// The application, such as an API key's name.
    pub consumer: Option<String>,
    /// Whose user `subject` is.
    pub issuer: Option<String>,
    /// The user. It is unique only together with `issuer`.
    pub subject: Option<String>,
}

/// Where [`Exchange::forward`] sends the request, and what differs this time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Forward {
    upstream: Upstream,
    target: Option<String>,
    body: Option<Vec<u8>>,
}

impl Forward {
    /// The same request, to an upstream that `allow.upstreams` grants.
    pub fn to(upstream: &Upstream) -> Self {
        Self { upstream: upstream.clone(), target: None, body: None }
    }

    /// Replaces the path and the query.
    pub fn with_target(self, target: impl Into<String>) -> Self {
        Self { target: Some(target.into()), ..self }
    }

    /// Replaces the body. Without this, the request's own must have been read in `on_request`.
    pub fn with_body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: Some(body.into()), ..self }
    }
}

/// The request in flight and its response.
///
/// Both stay in the gateway, and each method is one call to it: read what you need, once.
/// Headers and bodies are under [`request`](Self::request) and [`response`](Self::response).
#[derive(Debug)]
pub struct Exchange<'a> {
    raw: &'a sys::Exchange,
}

impl<'a> Exchange<'a> {
    pub(crate) fn new(raw: &'a sys::Exchange) -> Self {
        Self { raw }
    }

    /// The request's headers and body. They can be changed in `on_request` only.
    pub fn request(&self) -> Message<'a> {
        Message::new(self.raw, Side::Request)
    }

    /// The response's headers and body.
    ///
    /// Before there is a response, it reads as empty, and header edits are kept for whichever
    /// response is sent: the upstream's, a filter's reply or the gateway's own error.
    /// `on_response` hooks see them applied, and can override them.
    pub fn response(&self) -> Message<'a> {
        Message::new(self.raw, Side::Response)
    }

    /// The request's method.
    pub fn method(&self) -> Method {
        Method::from_bytes(self.raw.method().as_bytes()).unwrap_or_default()
    }

    /// Changes the method, to anything but `CONNECT`.
    pub fn set_method(&self, method: Method) -> Result<()> {
        lift(self.raw.set_method(method.as_str()))
    }

    /// `http` or `https`.
    pub fn scheme(&self) -> String {
        self.raw.scheme()
    }

    /// The host that the client asked for, with its port if it gave one.
    pub fn authority(&self) -> String {
        self.raw.authority()
    }

    /// Sets the `Host` that the upstream sees.
    pub fn set_authority(&self, authority: &str) -> Result<()> {
        lift(self.raw.set_authority(authority))
    }

    /// The path as it will be forwarded, with its percent-escapes. Decide access on
    /// [`normalized_path`](Self::normalized_path) instead.
    pub fn path(&self) -> String {
        self.raw.path()
    }

    /// The path as routes see it: needless escapes decoded, `//` merged, `;params` left out.
    pub fn normalized_path(&self) -> String {
        self.raw.normalized_path()
    }

    /// Changes the path. It starts with `/` and holds no `?`, no `#`, and no `.` or `..` segment.
    pub fn set_path(&self, path: &str) -> Result<()> {
        lift(self.raw.set_path(path))
    }

    /// The query, without its `?` and with its percent-escapes.
    pub fn query(&self) -> Option<String> {
        self.raw.query()
    }

    /// Replaces or removes the query.
    pub fn set_query(&self, query: Option<&str>) -> Result<()> {
        lift(self.raw.set_query(query))
    }

    /// The response's status. `None` until there is a response, and if the client left before one.
    pub fn status(&self) -> Option<StatusCode> {
        StatusCode::from_u16(self.raw.status()?).ok()
    }

    /// Changes the response's status, in `on_response`, to one from 200 to 599.
    pub fn set_status(&self, status: StatusCode) -> Result<()> {
        lift(self.raw.set_status(status.as_u16()))
    }

    /// The client's address, seen through the trusted proxies.
    pub fn client_ip(&self) -> IpAddr {
        self.raw.client_ip().parse().unwrap_or(Ipv4Addr::UNSPECIFIED.into())
    }

    /// The route's `id`. Empty when no route matched and only the default filters run.
    pub fn route_id(&self) -> String {
        self.raw.route_id()
    }

    /// What `{name}` in the route's path matched.
    pub fn path_param(&self, name: &str) -> Option<String> {
        self.raw.path_param(name)
    }

    /// Sends the request to another upstream, which `allow.upstreams` must grant. A route with
    /// `respond` or `redirect` still answers by itself.
    pub fn set_upstream(&self, upstream: &Upstream) -> Result<()> {
        lift(self.raw.set_upstream(upstream.name()))
    }

    /// For `on_response`: once the hook proceeds, drops the response and sends the request again. The
    /// new response streams, and the response hooks run on it, this one too.
    ///
    /// A request can be forwarded again three times, and only if it has been sent to an upstream. It
    /// keeps its headers, so set a provider's key in [`on_attempt`](crate::Filter::on_attempt).
    pub fn forward(&self, Forward { upstream, target, body }: Forward) -> Result<()> {
        lift(self.raw.forward(upstream.name(), target.as_deref(), body.as_deref()))
    }

    /// Who calls. Without a filter before this one that says so, nobody is named.
    pub fn caller(&self) -> Caller {
        self.raw.caller()
    }

    /// The verified claims of the token or login by which an earlier filter has named the caller.
    pub fn claims(&self) -> Result<Option<Claims>> {
        Ok(sys::caller_claims()?.map(Claims::new))
    }

    /// For `on_request`: ends the request's WebSocket or other stream within half a second of `time`
    /// from now, even if it is idle. A socket is closed with 1008.
    pub fn end_streams_after(&self, time: Duration) -> Result<()> {
        lift(self.raw.end_streams_after(crate::store::millis(time)))
    }

    /// A fact that only the gateway can state. `None` if it is unknown, or not known yet.
    ///
    /// | Name | Value |
    /// |---|---|
    /// | `request.id` | The id in the gateway's log lines and error answers |
    /// | `request.method`, `request.target` | The method, and the path and query, as they arrived |
    /// | `request.path` | The path alone, as it arrived |
    /// | `client.ip` | As [`client_ip`](Self::client_ip) |
    /// | `request.protocol` | Such as `HTTP/1.1` |
    /// | `request.bytes`, `response.bytes` | Body bytes so far |
    /// | `request.duration-ms` | As [`elapsed`](Self::elapsed), in milliseconds with a fraction |
    /// | `response.status` | As [`status`](Self::status) |
    /// | `request.outcome` | In `on_complete`: `completed`, `client-left` or `aborted` |
    /// | `request.error` | The kind of the gateway's own failure, if there was one |
    /// | `request.refused-by` | The id of the filter that has refused or failed the request, or `gateway` |
    /// | `request.reason` | The [reason](crate::Reply::with_reason) that a filter gave, or the cause of a failure |
    /// | `request.filters-ms`, `request.upstream-ms` | The time so far in filters, and waiting for the upstream's head |
    /// | `grpc.status` | A gRPC response's status, once it has arrived |
    /// | `route.service` | The route's `service` |
    /// | `filter.id`, `filter.position` | This entry's `id`, or else its `use`; its place in the route's filters, from 0 |
    /// | `filter.siblings` | As [`siblings`](Self::siblings), in JSON |
    /// | `trace.id` | From a valid `traceparent` |
    /// | `tls.client.subject`, `.alt-names`, `.fingerprint` | Of the client's certificate |
    /// | `upstream.name`, `.address`, `.tries` | Where the request went, and how often |
    pub fn property(&self, name: &str) -> Option<String> {
        self.raw.property(name)
    }

    /// The route's entries of this plugin, in their order and with this one among them. Empty if this
    /// is the only one. Their settings are read as `configure` reads its own, on every call.
    pub fn siblings<T: DeserializeOwned>(&self) -> Result<Vec<Sibling<T>>> {
        let json = self.property("filter.siblings");
        json.map_or(Ok(Vec::new()), |json| crate::settings::from_json(&json))
    }

    /// The time since the request arrived.
    pub fn elapsed(&self) -> Duration {
        Duration::from_micros(self.raw.elapsed())
    }

    /// A note that a filter left on this request, such as `consumer` or `subject`.
    pub fn attribute(&self, name: &str) -> Option<String> {
        self.raw.attribute(name)
    }

    /// Leaves a note for later hooks and filters. Notes are never sent anywhere.
    ///
    /// A request holds 64, with names up to 128 bytes and values up to 16 KiB. `subject`,
    /// `consumer` and names under them (`consumer.rate`) need `allow.identity`. When a hook has set
    /// `subject`, the gateway sets `subject.issuer`. Tell users apart by the two together.
    pub fn set_attribute(&self, name: &str, value: &str) -> Result<()> {
        lift(self.raw.set_attribute(name, value))
    }

    /// Has the gateway end this request's WebSocket or other stream once the filter refuses
    /// `credential`. It needs `allow.identity`, and no other filter can read the credential.
    ///
    /// While the stream is open, the gateway runs the filter's latest `on_request` twice a second, on
    /// an empty request for the same route that has a
    /// [`credential_to_recheck`](Self::credential_to_recheck). A reply from 400 to 499 ends the
    /// stream. Tokens that an [`Issuer`](crate::Issuer) verified and the gateway's own
    /// [`ApiKey`](crate::ApiKey)s are watched without this.
    pub fn recheck(&self, credential: &str) -> Result<()> {
        self.set_attribute(RECHECK, credential)
    }

    /// What was given to [`recheck`](Self::recheck), if this call is such a check.
    pub fn credential_to_recheck(&self) -> Option<String> {
        self.attribute(RECHECK)
    }
}
