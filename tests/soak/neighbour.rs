//! A client at an address of its own that takes all it can get, and minds no refusal.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::runtime::Builder;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

/// Its consumer and its subject.
pub(super) const NAME: &str = "neighbour";
/// The gateway's limits, each of which the neighbour wants more than.
pub(super) const CONNECTIONS: usize = 200;
pub(super) const INSTANCES: usize = 32;
pub(super) const STREAMS: usize = 32;

const ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
const STREAMS_ON_A_CONNECTION: usize = 48;

/// Stops when it is dropped.
pub(super) struct Neighbour {
    state: Arc<State>,
    _stop: oneshot::Sender<()>,
}

struct State {
    gateway: SocketAddr,
    credentials: [(&'static str, String); 2],
    seen: Mutex<BTreeMap<(Deed, Option<u16>), u64>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Deed {
    /// Sends requests past its rate limit, one after another.
    Floods,
    StaysSilent,
    /// Sends the start of a body to this path, by HTTP/1.1.
    StallsUpload(&'static str),
    /// The same on many streams of HTTP/2.
    StallsUploads(&'static str),
    /// Asks for large answers on many streams of HTTP/2.
    NeverReads(&'static str),
}

/// Each with its number of connections.
const DEEDS: [(Deed, usize); 8] = [
    (Deed::Floods, 32),
    (Deed::StaysSilent, CONNECTIONS),
    (Deed::StallsUpload("/streamed"), 8),
    (Deed::StallsUpload("/buffered"), 8),
    (Deed::StallsUploads("/streamed"), 2),
    (Deed::StallsUploads("/buffered"), 2),
    (Deed::NeverReads("/whole/large"), 2),
    (Deed::NeverReads("/streamed/large"), 2),
];

impl Neighbour {
    pub(super) fn start(gateway: SocketAddr, credentials: [(&'static str, String); 2]) -> Self {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let state = Arc::new(State { gateway, credentials, seen: Mutex::default() });
        for deed in DEEDS.into_iter().flat_map(|(deed, count)| std::iter::repeat_n(deed, count)) {
            runtime.spawn(state.clone().repeat(deed));
        }
        let (stop, stopped) = oneshot::channel();
        std::thread::spawn(move || runtime.block_on(stopped));
        Self { state, _stop: stop }
    }

    /// How often each deed got each status. `None` counts the connections that the gateway closed.
    pub(super) fn seen(&self) -> BTreeMap<(Deed, Option<u16>), u64> {
        self.state.seen.lock().clone()
    }
}

impl State {
    /// A new connection every few seconds, so that it also competes for what has come free.
    async fn repeat(self: Arc<Self>, deed: Deed) {
        loop {
            sleep(Duration::from_millis(fastrand::u64(..300))).await;
            let patience = Duration::from_millis(fastrand::u64(2000..10_000));
            if timeout(patience, self.on_one_connection(deed)).await.is_ok() {
                self.note(deed, None);
            }
        }
    }

    /// Returns once the gateway has closed the connection.
    async fn on_one_connection(&self, deed: Deed) -> Result<()> {
        let socket = TcpSocket::new_v4()?;
        socket.bind((ADDRESS, 0).into())?;
        let mut stream = socket.connect(self.gateway).await?;
        match deed {
            Deed::Floods => return self.flood(stream).await,
            Deed::StallsUploads(path) => return self.hold_streams(stream, deed, path).await,
            Deed::NeverReads(path) => return self.hold_streams(stream, deed, path).await,
            Deed::StaysSilent => {}
            Deed::StallsUpload(path) => {
                let lines = self.credentials.iter().map(|(name, it)| format!("{name}: {it}\r\n"));
                let lines = String::from_iter(lines) + "content-length: 1000000\r\n";
                let head = format!("PUT {path} HTTP/1.1\r\nhost: app.test\r\n{lines}\r\n");
                stream.write_all(&[head.as_bytes(), &[b'x'; 500_000]].concat()).await?;
            }
        }
        stream.read_to_end(&mut Vec::new()).await?;
        Ok(())
    }

    async fn flood(&self, stream: TcpStream) -> Result<()> {
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        loop {
            let request = self.request("GET", "/limited").header("host", "app.test");
            sender.ready().await?;
            let answer = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
            self.note(Deed::Floods, Some(answer.status().as_u16()));
            answer.into_body().collect().await?;
        }
    }

    async fn hold_streams(&self, stream: TcpStream, deed: Deed, path: &str) -> Result<()> {
        let (mut sender, connection) = h2::client::handshake(stream).await?;
        let is_upload = matches!(deed, Deed::StallsUploads(_));
        let hold = async {
            let mut streams = Vec::new();
            for _ in 0..STREAMS_ON_A_CONNECTION {
                let method = if is_upload { "PUT" } else { "GET" };
                let request = self.request(method, &format!("http://app.test{path}")).body(())?;
                sender = sender.ready().await?;
                let (answer, mut body) = sender.send_request(request, !is_upload)?;
                if is_upload {
                    body.send_data(vec![b'x'; 100_000].into(), false)?;
                }
                streams.push(async move {
                    let answer = answer.await.ok();
                    answer.iter().for_each(|it| self.note(deed, Some(it.status().as_u16())));
                    (answer, body)
                });
            }
            let _unread = futures_util::future::join_all(streams).await;
            std::future::pending::<Result<()>>().await
        };
        tokio::select! {
            closed = connection => Ok(closed?),
            failed = hold => failed,
        }
    }

    fn request(&self, method: &str, target: &str) -> http::request::Builder {
        let request = Request::builder().method(method).uri(target);
        self.credentials.iter().fold(request, |it, (name, value)| it.header(*name, value))
    }

    fn note(&self, deed: Deed, status: Option<u16>) {
        *self.seen.lock().entry((deed, status)).or_default() += 1;
    }
}
