//! Upstream servers. Each displays as its URL, and stops when it is dropped.

use std::convert::Infallible;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio_rustls::TlsAcceptor;

use super::message::Fields;
use super::{Message, Wire, eventually};

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// A well-behaved HTTP/1.1 server that records the requests it gets.
pub(crate) struct Backend {
    address: SocketAddr,
    is_tls: bool,
    requests: Arc<Mutex<Vec<Message>>>,
    connections: Arc<AtomicUsize>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

pub(crate) fn response(
    status: u16,
    headers: &[(&str, &str)],
    body: impl Into<Bytes>,
) -> Response<Full<Bytes>> {
    let response = Response::builder().status(status);
    let response = headers.iter().fold(response, |it, (name, value)| it.header(*name, *value));
    response.body(Full::new(body.into())).unwrap()
}

impl Backend {
    /// Answers 200 with the request's body.
    pub(crate) fn echo() -> Self {
        Self::answering(|request| response(200, &[], request.body.clone()))
    }

    /// Answers 200 with this text.
    pub(crate) fn saying(text: &'static str) -> Self {
        Self::answering(move |_| response(200, &[], text))
    }

    pub(crate) fn answering(
        answer: impl Fn(&Message) -> Response<Full<Bytes>> + Send + Sync + 'static,
    ) -> Self {
        Self::answering_at(ANY_PORT, None, answer)
    }

    pub(crate) fn answering_at(
        address: SocketAddr,
        tls: Option<ServerConfig>,
        answer: impl Fn(&Message) -> Response<Full<Bytes>> + Send + Sync + 'static,
    ) -> Self {
        let (answer, requests) = (Arc::new(answer), Arc::<Mutex<Vec<Message>>>::default());
        let record = requests.clone();
        let mut backend = Self::serving(address, tls, move |request| {
            let (answer, record) = (answer.clone(), record.clone());
            async move {
                let Ok(request) = gather(request).await else { return response(400, &[], "") };
                let response = answer(&request);
                record.lock().push(request);
                response
            }
        });
        backend.requests = requests;
        backend
    }

    /// Hands each request to `serve` as hyper gives it, and so records none.
    pub(crate) fn serving<Serve, Serving, B>(
        address: SocketAddr,
        tls: Option<ServerConfig>,
        serve: Serve,
    ) -> Self
    where
        Serve: Fn(Request<Incoming>) -> Serving + Clone + Send + 'static,
        Serving: Future<Output = Response<B>> + Send + 'static,
        B: http_body::Body<Data = Bytes, Error: std::error::Error + Send + Sync> + Send + 'static,
    {
        let listener = TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        let (address, is_tls) = (listener.local_addr().unwrap(), tls.is_some());
        let tls = tls.map(|config| TlsAcceptor::from(Arc::new(config)));
        let connections = Arc::<AtomicUsize>::default();
        let accepted = connections.clone();
        let accept = async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            while let Ok((stream, _)) = listener.accept().await {
                accepted.fetch_add(1, Relaxed);
                let (tls, serve) = (tls.clone(), serve.clone());
                tokio::spawn(async move {
                    stream.set_nodelay(true)?;
                    match tls {
                        Some(tls) => serve_connection(tls.accept(stream).await?, serve).await,
                        None => serve_connection(stream, serve).await,
                    }
                });
            }
        };
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let runtime = runtime.unwrap();
            runtime.spawn(accept);
            let _ = runtime.block_on(stopped);
        });
        Self {
            address,
            is_tls,
            requests: Arc::default(),
            connections,
            running: Some((stop, thread)),
        }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// A request is here before its answer is sent.
    pub(crate) fn requests(&self) -> Vec<Message> {
        self.requests.lock().clone()
    }

    pub(crate) fn count(&self) -> usize {
        self.requests.lock().len()
    }

    #[track_caller]
    pub(crate) fn last(&self) -> Message {
        self.requests.lock().last().expect("no request reached the backend").clone()
    }

    /// How many connections it has accepted.
    pub(crate) fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }
}

async fn serve_connection<Serving, B>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    serve: impl Fn(Request<Incoming>) -> Serving,
) -> std::io::Result<()>
where
    Serving: Future<Output = Response<B>>,
    B: http_body::Body<Data = Bytes, Error: std::error::Error + Send + Sync> + 'static,
{
    let service = hyper::service::service_fn(move |request| {
        let serving = serve(request);
        async move { Ok::<_, Infallible>(serving.await) }
    });
    let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
    connection.with_upgrades().await.map_err(std::io::Error::other)
}

pub(super) fn fields(headers: &HeaderMap) -> Fields {
    headers.iter().map(|(name, value)| (name.to_string(), value.as_bytes().into())).collect()
}

async fn gather(request: Request<Incoming>) -> hyper::Result<Message> {
    let (head, body) = request.into_parts();
    let body = body.collect().await?;
    Ok(Message {
        line: format!("{} {} {:?}", head.method, head.uri, head.version),
        fields: fields(&head.headers),
        trailers: body.trailers().map(fields).unwrap_or_default(),
        body: body.to_bytes().into(),
    })
}

impl Drop for Backend {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}://{}", if self.is_tls { "https" } else { "http" }, self.address)
    }
}

/// A server whose part the test plays itself, byte by byte. Left alone, it never answers.
pub(crate) struct RawBackend(TcpListener);

impl RawBackend {
    /// The start of an answer whose chunks the test goes on to send.
    pub(crate) const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
    /// A whole answer, with the body `ok`.
    pub(crate) const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

    pub(crate) fn new() -> Self {
        Self::at(ANY_PORT)
    }

    pub(crate) fn at(address: SocketAddr) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    #[track_caller]
    pub(crate) fn accept(&self) -> Wire {
        let mut accepted = None;
        eventually("the gateway connects", || {
            accepted = self.try_accept();
            accepted.is_some()
        });
        accepted.unwrap()
    }

    pub(crate) fn try_accept(&self) -> Option<Wire> {
        self.0.accept().ok().map(|(stream, _)| Wire::over(stream))
    }

    /// Accepts a connection, and reads the head of its first request.
    #[track_caller]
    pub(crate) fn accept_request(&self) -> Wire {
        let mut wire = self.accept();
        wire.read_head();
        wire
    }
}

impl fmt::Display for RawBackend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "http://{}", self.address())
    }
}
