//! The services behind the gateway, and the loop of tries that gets a response from one.

mod attentive;
mod download;
mod endpoint;
mod http1;
mod http2;
mod tls;
mod upload;

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderMap, Method, StatusCode};

use self::endpoint::Endpoint;
use self::upload::Payload;
use crate::config::{self, ConfigError, Protocol};
use crate::exchange::{Body, Failure, Kind, RequestHead, Response, headers};

/// How many endpoints one request may fail to connect to.
const MAX_CONNECT_FAILURES: usize = 3;

pub(crate) type Upstreams = HashMap<Arc<str>, Arc<Upstream>, foldhash::fast::RandomState>;

/// Passes 1xx responses on to a client.
pub(crate) trait Interim: Send + Sync {
    fn forward(&self, status: StatusCode, headers: HeaderMap);
}

fn pass_on(client: &dyn Interim, status: StatusCode, headers: &HeaderMap) {
    // The gateway has said 100 itself to a client that asked.
    if !matches!(status, StatusCode::CONTINUE | StatusCode::SWITCHING_PROTOCOLS) {
        let mut headers = headers.clone();
        headers::remove_hop_by_hop(&mut headers, headers::is_framing);
        client.forward(status, headers);
    }
}

pub(crate) struct Upstream {
    pub(crate) name: Arc<str>,
    settings: config::Upstream,
    /// What its TLS files held when they were read.
    tls_files: Vec<Option<Vec<u8>>>,
    endpoints: Vec<Arc<Endpoint>>,
    turn: AtomicUsize,
}

/// A request to send. The head is borrowed, as every try builds its own message from it.
pub(crate) struct Call<'a> {
    pub(crate) head: &'a RequestHead,
    /// The client asks to switch to the WebSocket protocol.
    pub(crate) websocket: bool,
    pub(crate) accepts_trailers: bool,
    pub(crate) interim: Option<&'a Arc<dyn Interim>>,
}

/// How a try ended without a response, which decides whether another is safe.
struct Miss {
    failure: Failure,
    reach: Reach,
}

#[derive(Clone, Copy, PartialEq)]
enum Reach {
    NotConnected,
    NotSent,
    /// An idle connection closed under the request, which the upstream may have seen.
    RacedWithClose,
    MaybeDelivered,
}

impl Miss {
    fn final_failure(failure: Failure) -> Self {
        Self { failure, reach: Reach::MaybeDelivered }
    }
}

impl Upstream {
    /// Reuses `previous`, with its connections, when nothing about it has changed.
    pub(crate) fn load(
        settings: &config::Upstream,
        previous: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>, ConfigError> {
        let tls_files: Vec<_> = settings.tls.files().map(|file| std::fs::read(file).ok()).collect();
        if let Some(same) =
            previous.filter(|it| it.settings == *settings && it.tls_files == tls_files)
        {
            return Ok(same.clone());
        }
        let tls = tls::Connectors::new(settings)?;
        let endpoint = |url| Endpoint::new(url, settings, tls.as_ref()).map(Arc::new);
        Ok(Arc::new(Self {
            name: settings.name.as_str().into(),
            endpoints: settings.endpoints.iter().map(endpoint).collect::<Result<_, _>>()?,
            settings: settings.clone(),
            tls_files,
            turn: AtomicUsize::new(0),
        }))
    }

    /// Sends the request and waits for the response's head. `address` is set to each endpoint tried.
    pub(crate) async fn send(
        &self,
        call: Call<'_>,
        mut body: Body,
        address: &mut Option<Arc<str>>,
    ) -> Result<Response, Failure> {
        if call.is_seldom_with_body() && body.length().is_none() {
            body = Box::pin(once_begun(body)).await?;
        }
        let payload = Payload::new(body);
        let first = if self.endpoints.len() > 1 { self.turn.fetch_add(1, Relaxed) } else { 0 };
        let mut connect_failures = 0;
        let mut fresh_connection = false;
        loop {
            let turn = first.wrapping_add(connect_failures).checked_rem(self.endpoints.len());
            let Some(endpoint) = turn.map(|turn| &self.endpoints[turn]) else {
                return Err(Failure::new(Kind::Unavailable, "the upstream has no endpoint"));
            };
            *address = Some(endpoint.address.clone());
            let tried = if self.needs_http2(&call) {
                Box::pin(http2::send(endpoint, &call, &payload)).await
            } else {
                http1::send(endpoint, &call, &payload, fresh_connection).await
            };
            let miss = match tried {
                Ok(response) => return Ok(response),
                Err(miss) => miss,
            };
            let again = match miss.reach {
                Reach::NotConnected => {
                    connect_failures += 1;
                    connect_failures < self.endpoints.len().min(MAX_CONNECT_FAILURES)
                }
                Reach::RacedWithClose if !call.head.method.is_idempotent() => false,
                Reach::NotSent | Reach::RacedWithClose => {
                    !std::mem::replace(&mut fresh_connection, true)
                }
                Reach::MaybeDelivered => false,
            };
            if !again || !payload.can_resend() {
                return Err(payload.failure().unwrap_or(miss.failure));
            }
        }
    }

    pub(crate) fn idle_timeout(&self) -> std::time::Duration {
        self.settings.timeouts.idle
    }

    fn needs_http2(&self, call: &Call<'_>) -> bool {
        !call.websocket
            && match self.settings.protocol {
                Protocol::Http1 => false,
                Protocol::Http2 => true,
                Protocol::Auto => {
                    call.head.method == Method::POST && headers::is_grpc(&call.head.headers)
                }
            }
    }

    /// Closes the connections that have not been used since the last call.
    pub(crate) fn trim(&self) {
        for endpoint in &self.endpoints {
            endpoint.http1.iter().for_each(|pool| pool.trim());
            endpoint.http2.iter().for_each(http2::Pool::trim);
        }
    }
}

/// Some HTTP/2 clients end a GET with an empty frame. Waiting for it keeps the request from going
/// on as a chunked one, which many servers refuse.
async fn once_begun(mut body: Body) -> Result<Body, Failure> {
    while let Some(data) = poll_fn(|cx| body.poll_data(cx)).await? {
        if !data.is_empty() {
            return Ok(Body::starting_with(data, body));
        }
    }
    Ok(body)
}

impl Call<'_> {
    fn is_seldom_with_body(&self) -> bool {
        matches!(self.head.method, Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS)
            && !headers::is_grpc(&self.head.headers)
    }

    /// The message for one try, with `Host` and the length settled.
    fn message(&self, endpoint: &Endpoint, body: Body) -> http::Request<Body> {
        let mut headers = self.head.headers.clone();
        if !self.head.keep_host || !headers.contains_key(HOST) {
            headers.insert(HOST, endpoint.host_header.clone());
        }
        let expects_body = matches!(self.head.method, Method::POST | Method::PUT | Method::PATCH);
        match body.length() {
            Some(0) if !expects_body && !headers.contains_key(CONTENT_LENGTH) => {}
            Some(length) => drop(headers.insert(CONTENT_LENGTH, length.into())),
            None => drop(headers.remove(CONTENT_LENGTH)),
        }
        let mut message = http::Request::new(body);
        *message.method_mut() = self.head.method.clone();
        *message.uri_mut() = self.head.target.clone().into();
        *message.headers_mut() = headers;
        message
    }
}
