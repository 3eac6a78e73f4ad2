//! An HTTP/2 client and server whose parts the test plays itself, frame by frame.

use std::fmt;
use std::future::poll_fn;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, Request, Response};
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_rustls::TlsAcceptor;

use super::backend::fields;
use super::runtime::{RUNTIME, wait};
use super::{Message, PATIENCE, wire};

type Headers<'a> = &'a [(&'a str, &'a str)];

fn header_map(headers: Headers) -> HeaderMap {
    headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

/// One connection, which closes when this is dropped.
pub(crate) struct H2Client {
    sender: SendRequest<Bytes>,
    driver: JoinHandle<Result<(), h2::Error>>,
}

impl H2Client {
    pub(crate) fn connect(address: SocketAddr) -> Self {
        Self::over(wire::connect(None, address))
    }

    pub(crate) fn connect_from(source: IpAddr, address: SocketAddr) -> Self {
        Self::over(wire::connect(Some(source), address))
    }

    fn over(stream: std::net::TcpStream) -> Self {
        stream.set_nonblocking(true).unwrap();
        let (sender, driver) = wait(async {
            let stream = TcpStream::from_std(stream).unwrap();
            stream.set_nodelay(true).unwrap();
            let mut builder = h2::client::Builder::new();
            builder.initial_connection_window_size(16 << 20).handshake(stream).await.unwrap()
        });
        Self { sender, driver: RUNTIME.spawn(driver) }
    }

    /// A request that ends with its headers. Its `:authority` is `app.test`.
    pub(crate) fn request(&self, method: &str, target: &str, headers: Headers) -> H2Stream {
        self.start(method, target, headers, true)
    }

    pub(crate) fn get(&self, target: &str) -> H2Stream {
        self.request("GET", target, &[])
    }

    /// A request whose body the test goes on to send.
    pub(crate) fn open(&self, method: &str, target: &str, headers: Headers) -> H2Stream {
        self.start(method, target, headers, false)
    }

    fn start(&self, method: &str, target: &str, headers: Headers, ends: bool) -> H2Stream {
        let request = Request::builder().method(method).uri(format!("http://app.test{target}"));
        let mut request = request.body(()).unwrap();
        *request.headers_mut() = header_map(headers);
        let (answer, sending) = self.sender.clone().send_request(request, ends).unwrap();
        H2Stream { answer: Some(answer), sending: Some(sending), ..H2Stream::default() }
    }

    /// As the server last said.
    pub(crate) fn allowed_streams(&self) -> usize {
        self.sender.current_max_send_streams()
    }

    #[track_caller]
    pub(crate) fn wait_until_closed(&mut self) {
        let _ = wait(&mut self.driver).unwrap();
    }

    /// False once a GOAWAY has come.
    pub(crate) fn takes_requests(&self) -> bool {
        wait(self.sender.clone().ready()).is_ok()
    }
}

impl Drop for H2Client {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// Either end of a stream.
#[derive(Default)]
pub(crate) struct H2Stream {
    /// What the peer began with. A request's target is its whole URL.
    pub(crate) head: Message,
    answer: Option<ResponseFuture>,
    respond: Option<SendResponse<Bytes>>,
    sending: Option<SendStream<Bytes>>,
    receiving: Option<RecvStream>,
}

fn head_of<B>(response: &Response<B>) -> Message {
    let line = format!("HTTP/2 {}", response.status());
    Message { line, fields: fields(response.headers()), ..Message::default() }
}

impl H2Stream {
    /// Sends a response's head, which may be a 1xx.
    pub(crate) fn respond(&mut self, status: u16, headers: Headers) -> &mut Self {
        let mut response = Response::builder().status(status).body(()).unwrap();
        *response.headers_mut() = header_map(headers);
        let respond = self.respond.as_mut().unwrap();
        match status {
            ..200 => respond.send_informational(response).unwrap(),
            _ => self.sending = Some(respond.send_response(response, false).unwrap()),
        }
        self
    }

    pub(crate) fn send(&mut self, data: impl AsRef<[u8]>) -> &mut Self {
        let data = Bytes::copy_from_slice(data.as_ref());
        self.sending.as_mut().unwrap().send_data(data, false).unwrap();
        self
    }

    pub(crate) fn finish(&mut self) -> &mut Self {
        self.sending.as_mut().unwrap().send_data(Bytes::new(), true).unwrap();
        self
    }

    /// Does nothing if the peer has reset the stream.
    pub(crate) fn try_finish_with(&mut self, data: &'static str) {
        let _ = self.sending.as_mut().unwrap().send_data(data.into(), true);
    }

    pub(crate) fn send_trailers(&mut self, trailers: Headers) -> &mut Self {
        self.sending.as_mut().unwrap().send_trailers(header_map(trailers)).unwrap();
        self
    }

    /// Sends `x` until the window stays shut or `most` bytes have gone, and tells how many went.
    pub(crate) fn send_until_blocked(&mut self, most: usize) -> usize {
        let (stream, mut sent) = (self.sending.as_mut().unwrap(), 0);
        while sent < most {
            stream.reserve_capacity(64 << 10);
            if stream.capacity() == 0 {
                let opened = poll_fn(|cx| stream.poll_capacity(cx));
                match wait(async { tokio::time::timeout(Duration::from_millis(300), opened).await })
                {
                    Ok(Some(Ok(_))) => {}
                    _ => break,
                }
            }
            let count = stream.capacity();
            stream.send_data(vec![b'x'; count].into(), false).unwrap();
            sent += count;
        }
        sent
    }

    pub(crate) fn reset(&mut self, reason: Reason) {
        match &mut self.sending {
            Some(sending) => sending.send_reset(reason),
            None => self.respond.as_mut().unwrap().send_reset(reason),
        }
    }

    #[track_caller]
    pub(crate) fn wait_for_reset(&mut self) -> Reason {
        let reset = poll_fn(|cx| match &mut self.sending {
            Some(sending) => sending.poll_reset(cx),
            None => self.respond.as_mut().unwrap().poll_reset(cx),
        });
        wait(reset).unwrap()
    }

    /// None if the final response comes first.
    #[track_caller]
    pub(crate) fn read_interim(&mut self) -> Option<Message> {
        let answer = self.answer.as_mut().unwrap();
        Some(head_of(&wait(poll_fn(|cx| answer.poll_informational(cx)))?.unwrap()))
    }

    #[track_caller]
    pub(crate) fn read_head(&mut self) -> Message {
        if let Some(answer) = self.answer.take() {
            let response = wait(answer).unwrap();
            self.head = head_of(&response);
            self.receiving = Some(response.into_body());
        }
        self.head.clone()
    }

    /// The next piece of the body, or none at its clean end.
    #[track_caller]
    pub(crate) fn read_data(&mut self) -> Result<Option<Bytes>, h2::Error> {
        self.read_head();
        let stream = self.receiving.as_mut().unwrap();
        let data = wait(stream.data()).transpose()?;
        let _ = stream.flow_control().release_capacity(data.as_ref().map_or(0, Bytes::len));
        Ok(data)
    }

    /// Reads as much of the body as `expected` is long, and compares.
    #[track_caller]
    pub(crate) fn assert_receives(&mut self, expected: impl AsRef<[u8]>) {
        let mut received = Vec::new();
        while received.len() < expected.as_ref().len() {
            received.extend(self.read_data().unwrap().expect("the body ended early"));
        }
        assert_eq!(received, expected.as_ref());
    }

    /// The head, and what is left of the message. An error means that it was cut off.
    #[track_caller]
    pub(crate) fn try_read_message(&mut self) -> Result<Message, h2::Error> {
        let mut message = self.read_head();
        while let Some(data) = self.read_data()? {
            message.body.extend_from_slice(&data);
        }
        let trailers = wait(self.receiving.as_mut().unwrap().trailers())?;
        Ok(Message { trailers: trailers.as_ref().map(fields).unwrap_or_default(), ..message })
    }

    #[track_caller]
    pub(crate) fn read_message(&mut self) -> Message {
        self.try_read_message().unwrap()
    }
}

/// Left alone, it never answers. It displays as its URL.
pub(crate) struct H2Backend {
    url: String,
    streams: mpsc::Receiver<H2Stream>,
    connections: Arc<AtomicUsize>,
    go_away: watch::Sender<()>,
    accepting: JoinHandle<()>,
}

impl H2Backend {
    pub(crate) fn new() -> Self {
        Self::with(100, None)
    }

    pub(crate) fn with(allowed_streams: u32, tls: Option<ServerConfig>) -> Self {
        let listener = wait(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let tls = tls.map(|config| TlsAcceptor::from(Arc::new(config)));
        let ((found, streams), go_away) = (mpsc::channel(), watch::Sender::new(()));
        let connections = Arc::<AtomicUsize>::default();
        let (accepted, orders) = (connections.clone(), go_away.clone());
        let accepting = RUNTIME.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                accepted.fetch_add(1, Relaxed);
                stream.set_nodelay(true).unwrap();
                let (tls, found, order) = (tls.clone(), found.clone(), orders.subscribe());
                tokio::spawn(async move {
                    let Some(tls) = tls else {
                        return serve(stream, allowed_streams, found, order).await;
                    };
                    serve(tls.accept(stream).await.ok()?, allowed_streams, found, order).await
                });
            }
        });
        Self { url, streams, connections, go_away, accepting }
    }

    #[track_caller]
    pub(crate) fn accept(&self) -> H2Stream {
        self.streams.recv_timeout(PATIENCE).expect("no request reached the backend")
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    /// Sends GOAWAY on the open connections, whose streams may finish.
    pub(crate) fn go_away(&self) {
        self.go_away.send_replace(());
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    allowed_streams: u32,
    found: mpsc::Sender<H2Stream>,
    mut go_away: watch::Receiver<()>,
) -> Option<()> {
    let mut builder = h2::server::Builder::new();
    builder.max_concurrent_streams(allowed_streams).initial_connection_window_size(16 << 20);
    let mut connection = builder.handshake(stream).await.ok()?;
    loop {
        tokio::select! {
            biased;
            Ok(()) = go_away.changed() => connection.graceful_shutdown(),
            next = connection.accept() => {
                let (request, respond) = next?.ok()?;
                let line = format!("{} {} HTTP/2", request.method(), request.uri());
                let head = Message { line, fields: fields(request.headers()), ..Message::default() };
                let (respond, receiving) = (Some(respond), Some(request.into_body()));
                found.send(H2Stream { head, respond, receiving, ..H2Stream::default() }).ok()?;
            }
        }
    }
}

impl Drop for H2Backend {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

impl fmt::Display for H2Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.url)
    }
}
