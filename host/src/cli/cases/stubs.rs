//! Upstreams that give canned answers, and keep what they are sent.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, StatusCode};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::client::Headers;
use super::content::{self, Cause, Content, Hex, Outgoing, SocketMessage};
use super::suite::Case;
use crate::config::{ConfigError, Respond, RespondTable, Settings, Time};

/// The name of the route's own upstream.
pub(super) const BACKEND: &str = "backend";

#[derive(Clone)]
pub(super) struct CannedResponse {
    respond: Respond,
    delivery: Delivery,
}

/// How an answer is given.
#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Delivery {
    down: bool,
    delay: Option<Time>,
    hex: Option<Hex>,
    chunks: Vec<String>,
    chunk_delay: Option<Time>,
    trailers: Headers,
    /// Sent as soon as a WebSocket is open.
    messages: Vec<SocketMessage>,
}

impl CannedResponse {
    pub(super) fn read(table: &Settings) -> Result<Self, ConfigError> {
        const DELIVERY: [&str; 7] =
            ["down", "delay", "hex", "chunks", "chunk-delay", "trailers", "messages"];
        let [delivery, respond] =
            table.split([&DELIVERY, &["status", "headers", "text", "json"]])?;
        let has_whole = respond.has("text") || respond.has("json");
        if [delivery.has("chunks"), delivery.has("hex"), has_whole].iter().filter(|it| **it).count()
            > 1
        {
            let error = table
                .location()
                .error("an answer can have only one of chunks, hex and a whole body");
            return Err(error.with_fix("keep one of them"));
        }
        Ok(Self { respond: respond.read::<RespondTable>()?.check()?, delivery: delivery.read()? })
    }

    pub(super) fn has_trailers(&self) -> bool {
        !self.delivery.trailers.0.is_empty()
    }
}

/// A request that reached an upstream whole.
pub(super) struct Received {
    pub(super) upstream: String,
    pub(super) request: http::Request<Content>,
}

/// What all of a case's upstreams have received, in order.
pub(super) type Inbox = Arc<Mutex<Vec<Received>>>;

/// They stop when this is dropped.
#[derive(Default)]
pub(super) struct Stubs {
    pub(super) addresses: BTreeMap<String, SocketAddr>,
    pub(super) inbox: Inbox,
    serving: JoinSet<()>,
}

struct Stub {
    name: String,
    /// Given in turn, and the last one from then on. With none, the answer is an empty 200.
    answers: Vec<CannedResponse>,
    turn: AtomicUsize,
    inbox: Inbox,
}

impl Stubs {
    pub(super) async fn start(
        names: impl IntoIterator<Item = &str>,
        case: &Case,
    ) -> std::io::Result<Self> {
        let mut stubs = Self::default();
        for name in names.into_iter().map(String::from) {
            let answers = case.upstreams.get(&name).unwrap_or(&case.backend).clone();
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
            stubs.addresses.insert(name.clone(), listener.local_addr()?);
            let stub = Stub { name, answers, turn: 0.into(), inbox: stubs.inbox.clone() };
            stubs.serving.spawn(Arc::new(stub).serve(listener));
        }
        Ok(stubs)
    }
}

impl Stub {
    async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        while let Ok((stream, _)) = listener.accept().await {
            let stub = self.clone();
            let service = hyper::service::service_fn(move |request| stub.clone().answer(request));
            let server = hyper::server::conn::http1::Builder::new();
            connections
                .spawn(server.serve_connection(TokioIo::new(stream), service).with_upgrades());
        }
    }

    /// An error closes the connection.
    async fn answer(
        self: Arc<Self>,
        mut request: http::Request<Incoming>,
    ) -> Result<http::Response<Outgoing>, Cause> {
        let upgrade =
            request.headers().contains_key(UPGRADE).then(|| hyper::upgrade::on(&mut request));
        let (head, body) = request.into_parts();
        let request = http::Request::from_parts(head, content::receive(body, None).await?);
        let socket = request.body().socket.clone();
        self.inbox.lock().push(Received { upstream: self.name.clone(), request });
        let canned =
            self.answers.get(self.turn.fetch_add(1, Relaxed)).or(self.answers.last()).cloned();
        let empty = Respond {
            status: StatusCode::OK,
            headers: Default::default(),
            body: Default::default(),
        };
        let (Respond { mut status, mut headers, body }, delivery) =
            canned.map_or((empty, Delivery::default()), |it| (it.respond, it.delivery));
        let length = |time: Option<Time>| time.map_or(Duration::ZERO, |it| it.0);
        tokio::time::sleep(length(delivery.delay)).await;
        if delivery.down {
            return Err("the upstream is down".into());
        }
        if let Some(upgrade) = upgrade.filter(|_| status == StatusCode::OK) {
            status = StatusCode::SWITCHING_PROTOCOLS;
            headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
            headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
            tokio::spawn(async move {
                if let Ok(connection) = upgrade.await {
                    content::converse(connection, Role::Server, delivery.messages, &socket).await;
                }
            });
        } else {
            // On a connection that it had used before, the gateway would try again after `down`.
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let body = delivery.hex.map_or(body, |it| it.0);
        let chunks = (&delivery.chunks[..], length(delivery.chunk_delay));
        let mut response =
            http::Response::new(content::outgoing(&mut headers, body, chunks, &delivery.trailers));
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }
}
