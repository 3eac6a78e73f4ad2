//! A request to an upstream, and what comes of it.

use std::future::poll_fn;
use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use gatewright_rules::framing::seldom_has_body;
use http::{HeaderMap, StatusCode};

use super::Lease;
use crate::exchange::memory::Account;
use crate::exchange::{
    Attributes, Body, Caller, Client, Exchange, Failure, RequestHead, Response, ResponseSource,
    headers,
};
use crate::runtime::fair_share::Owner;

/// Passes 1xx responses on to a client.
pub(crate) trait Interim: Send + Sync {
    fn forward(&self, status: StatusCode, headers: HeaderMap);
}

/// Edits the head of each attempt, once its endpoint is chosen.
pub(crate) trait BeforeAttempt: Send + Sync {
    /// `head` has the `Host` that will be sent. `number` counts the request's attempts from 1.
    fn edit(
        &self,
        head: RequestHead,
        address: Arc<str>,
        number: u32,
    ) -> BoxFuture<'_, Result<RequestHead, Failure>>;
}

/// A request to an upstream. The head is borrowed, since each attempt builds its own message.
#[derive(Clone, Copy)]
pub(crate) struct Call<'a> {
    pub(crate) head: &'a RequestHead,
    /// With `client_ip` and the head, the input of `hash-on`.
    pub(crate) attributes: &'a Attributes,
    pub(crate) client_ip: IpAddr,
    /// The connection that the request came on. None for the gateway's and filters' own calls.
    pub(crate) client: Option<&'a Client>,
    /// The id of the request's route. None if no request waits for the call.
    pub(crate) route: Option<&'a str>,
    /// Is charged for the buffers of the response.
    pub(crate) account: &'a Account,
    /// The client asks to switch to the WebSocket protocol.
    pub(crate) websocket: bool,
    pub(crate) accepts_trailers: bool,
    pub(crate) interim: Option<&'a Arc<dyn Interim>>,
    /// For a RabbitMQ upstream. If None, the key is built from the head and the attributes.
    pub(crate) routing_key: Option<&'a str>,
    /// For `balance = "hash"`. If None, the hash is computed from `hash-on`.
    pub(crate) affinity: Option<u64>,
    pub(crate) before_attempt: Option<&'a dyn BeforeAttempt>,
}

pub(crate) struct Reply {
    pub(crate) response: Response,
    /// Counts the call as in flight, so hold it until the body ends. None if it has already ended.
    pub(crate) lease: Option<Lease>,
}

/// A call that got no response.
pub(crate) struct CallError {
    pub(crate) failure: Failure,
    /// False if the upstream cannot have carried the request out.
    pub(crate) may_be_delivered: bool,
}

/// For a failure before anything was sent.
impl From<Failure> for CallError {
    fn from(failure: Failure) -> Self {
        Self { failure, may_be_delivered: false }
    }
}

impl From<CallError> for Failure {
    fn from(error: CallError) -> Self {
        error.failure
    }
}

impl<'a> Call<'a> {
    /// A call with no client connection, upgrade, trailers or 1xx responses.
    pub(crate) fn plain(
        head: &'a RequestHead,
        attributes: &'a Attributes,
        client_ip: IpAddr,
    ) -> Self {
        Self {
            head,
            attributes,
            client_ip,
            client: None,
            route: None,
            account: Account::none(),
            websocket: false,
            accepts_trailers: false,
            interim: None,
            routing_key: None,
            affinity: None,
            before_attempt: None,
        }
    }

    /// A client's request, as a plain call.
    pub(crate) fn of(Exchange { request, attributes, facts, .. }: &'a Exchange) -> Self {
        let plain = Self::plain(&request.head, attributes, facts.client_ip);
        Self { client: Some(&facts.client), route: Some(facts.route_id()), ..plain }
    }

    /// Whom the call's connection and its place in `max-requests` are charged to.
    pub(super) fn owner(&self) -> Owner {
        let client = || Caller::of(self.attributes, self.client_ip).client_id();
        self.route.map_or_else(Owner::default, |route| Owner::new(route, client()))
    }
}

impl Reply {
    pub(super) fn new(response: Response, lease: Lease) -> Self {
        let goes_on = response.body.as_whole().is_none()
            || matches!(response.source, ResponseSource::Tunnel(_));
        Self { response, lease: goes_on.then_some(lease) }
    }
}

impl From<Response> for Reply {
    fn from(response: Response) -> Self {
        Self { response, lease: None }
    }
}

pub(super) fn pass_on(client: &dyn Interim, status: StatusCode, headers: &HeaderMap) {
    // The gateway sends `100 Continue` to the client itself.
    if !matches!(status, StatusCode::CONTINUE | StatusCode::SWITCHING_PROTOCOLS) {
        let mut headers = headers.clone();
        headers::remove_hop_by_hop(&mut headers, headers::is_framing);
        client.forward(status, headers);
    }
}

/// Waits to see whether a body of unknown length is empty, for methods that rarely have one. Some
/// HTTP/2 clients end a GET with an empty DATA frame. Without the wait, the request would be
/// forwarded as chunked, which many servers refuse.
pub(crate) async fn settle_body(head: &RequestHead, mut body: Body) -> Result<Body, Failure> {
    if !seldom_has_body(&head.method) || headers::is_grpc(&head.headers) {
        return Ok(body);
    }
    while let Some(data) = poll_fn(|cx| body.poll_data(cx)).await? {
        if !data.is_empty() {
            return Ok(Body::starting_with(data, body));
        }
    }
    Ok(body)
}
