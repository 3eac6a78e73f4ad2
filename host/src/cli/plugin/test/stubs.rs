//! Upstreams that give canned answers, and keep what they are sent.

use std::collections::BTreeMap;
use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::client::whole_body;
use crate::config::{ConfigError, Respond, RespondTable, Settings};

/// The name of the route's own upstream.
pub(super) const BACKEND: &str = "backend";

#[derive(Clone)]
pub(super) enum CannedResponse {
    Respond(Respond),
    Down,
}

impl CannedResponse {
    pub(super) fn read(table: &Settings) -> Result<Self, ConfigError> {
        let [health, respond] = table.split([&["down"], &["status", "headers", "text", "json"]])?;
        let respond = respond.read::<RespondTable>()?.check()?;
        Ok(if health.get("down")? == Some(true) { Self::Down } else { Self::Respond(respond) })
    }
}

/// A request that reached an upstream whole.
pub(super) struct Received {
    pub(super) upstream: String,
    pub(super) request: http::Request<Bytes>,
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
        upstreams: &BTreeMap<String, Vec<CannedResponse>>,
    ) -> std::io::Result<Self> {
        let mut stubs = Self::default();
        for (name, answers) in upstreams.clone() {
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
            // On a connection that it had used before, the gateway would try again after `down`.
            let mut server = hyper::server::conn::http1::Builder::new();
            connections
                .spawn(server.keep_alive(false).serve_connection(TokioIo::new(stream), service));
        }
    }

    /// An error closes the connection.
    async fn answer(
        self: Arc<Self>,
        request: http::Request<Incoming>,
    ) -> Result<http::Response<Full<Bytes>>, Box<dyn Error + Send + Sync>> {
        let (head, body) = request.into_parts();
        let request = http::Request::from_parts(head, whole_body(body).await?);
        self.inbox.lock().push(Received { upstream: self.name.clone(), request });
        match self.answers.get(self.turn.fetch_add(1, Relaxed)).or(self.answers.last()).cloned() {
            None => Ok(http::Response::default()),
            Some(CannedResponse::Down) => Err("the upstream is down".into()),
            Some(CannedResponse::Respond(Respond { status, headers, body })) => {
                let mut response = http::Response::new(body.into());
                (*response.status_mut(), *response.headers_mut()) = (status, headers);
                Ok(response)
            }
        }
    }
}
