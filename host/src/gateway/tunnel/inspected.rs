//! A WebSocket whose messages pass through filters.
//!
//! Each direction reads a whole message, runs the hooks, and sends what is left as one uncompressed
//! frame. The two take turns with the exchange, so a socket runs one hook at a time.

use std::future::pending;
use std::io;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Mutex, Notify, mpsc};

use super::frames::{self, Close, Opcode};
use super::reader::{ReadError, Reader, Received};
use super::{Activity, CLOSE_TIMEOUT, Inspection, Peers, until_closed};
use crate::exchange::memory::{self, Account};
use crate::exchange::websocket::Fate;
use crate::exchange::{Failure, Side};
use crate::gateway::flight::Flight;
use crate::gateway::revocation;

/// After a larger message, the worker serves others first.
const LARGE_MESSAGE_BYTES: usize = 64 << 10;

/// What the two directions share.
struct Socket<'a> {
    flight: Mutex<&'a mut Flight>,
    account: Account,
    activity: &'a Activity,
    /// Takes the first reason to close the socket.
    closing: mpsc::Sender<Close>,
    /// Set once one peer has broken the protocol, and the other has been told to close.
    awaits_close: AtomicBool,
    other_has_closed: Notify,
}

struct Direction<'a, R, W> {
    reader: Reader<'a, R>,
    to: W,
    sender: Side,
    total: &'a AtomicU64,
    /// Kept here, so that `close` can finish a frame whose writing was cancelled.
    unsent: Bytes,
    has_sent_close: bool,
}

pub(super) async fn run(
    peers: Peers<
        '_,
        impl AsyncRead + Unpin,
        impl AsyncWrite + Unpin,
        impl AsyncRead + Unpin,
        impl AsyncWrite + Unpin,
    >,
    flight: &mut Flight,
    inspection: Inspection,
) -> Option<Failure> {
    let Peers {
        from_client,
        to_client,
        from_upstream,
        to_upstream,
        activity,
        uploaded,
        downloaded,
    } = peers;
    // The account of the handshake has ended with the HTTP connection.
    let account = Account::open(flight.exchange.facts.client.peer).await;
    flight.exchange.facts.account = account.clone();
    flight.exchange.account();
    let revoked = OptionFuture::from(revocation::watch(&flight.exchange));
    let (closing, mut closes) = mpsc::channel(1);
    let socket = Socket {
        flight: Mutex::new(flight),
        account: account.clone(),
        activity,
        closing,
        awaits_close: AtomicBool::new(false),
        other_has_closed: Notify::new(),
    };
    let mut up =
        Direction::new((from_client, to_upstream), Side::Request, inspection, uploaded, &socket);
    let mut down =
        Direction::new((from_upstream, to_client), Side::Response, inspection, downloaded, &socket);
    let close = {
        let relaying = pin!(until_closed(up.run(&socket), down.run(&socket), activity));
        tokio::select! {
            ended = account.unless_refused(relaying) => match ended {
                Some(failure) => return failure,
                None => Close::failed(frames::TRY_AGAIN_LATER, memory::refusal()),
            },
            Some(close) = closes.recv() => close,
            Some(failure) = revoked => Close::failed(frames::POLICY_VIOLATION, failure),
        }
    };
    let both = async { tokio::join!(up.close(&close, &socket), down.close(&close, &socket)) };
    let _ = tokio::time::timeout(CLOSE_TIMEOUT, both).await;
    close.failure
}

impl<'a, R: AsyncRead + Unpin, W: AsyncWrite + Unpin> Direction<'a, R, W> {
    fn new(
        (from, to): (R, W),
        sender: Side,
        inspection: Inspection,
        total: &'a AtomicU64,
        socket: &Socket<'a>,
    ) -> Self {
        let reader = Reader::new(from, sender, inspection, socket.activity, socket.account.clone());
        Self { reader, to, sender, total, unsent: Bytes::new(), has_sent_close: false }
    }

    /// Ends when its sender does. If the gateway must close the socket, it says so and waits.
    async fn run(&mut self, socket: &Socket<'_>) -> io::Result<()> {
        let close = loop {
            match self.reader.next().await {
                Ok(received) => match self.pass(received, socket).await {
                    Ok(()) => {}
                    Err(close) => break close,
                },
                Err(ReadError::Io(error)) => {
                    if socket.awaits_close.load(Relaxed) {
                        socket.other_has_closed.notify_one();
                        return pending().await;
                    }
                    let _ = self.to.shutdown().await;
                    return if error.kind() == io::ErrorKind::UnexpectedEof {
                        Ok(())
                    } else {
                        Err(error)
                    };
                }
                Err(ReadError::Refused(close)) => {
                    // The other peer may still be answering earlier messages, which were good.
                    socket.awaits_close.store(true, Relaxed);
                    let answered = async {
                        self.send_close(close.frame(self.sender), socket).await;
                        socket.other_has_closed.notified().await;
                    };
                    let _ = tokio::time::timeout(CLOSE_TIMEOUT, answered).await;
                    break close;
                }
            }
        };
        let _ = socket.closing.try_send(close);
        pending().await
    }

    async fn pass(&mut self, received: Received, socket: &Socket<'_>) -> Result<(), Close> {
        let message = match received {
            _ if self.has_sent_close => return Ok(()),
            Received::Control(Opcode::Close, _) if socket.awaits_close.load(Relaxed) => {
                socket.other_has_closed.notify_one();
                return pending().await;
            }
            Received::Control(opcode, payload) => {
                self.has_sent_close = opcode == Opcode::Close;
                self.send(frames::encode(opcode, &payload, self.sender), socket).await;
                return Ok(());
            }
            Received::Message(message) => message,
        };
        if message.data.len() > LARGE_MESSAGE_BYTES {
            tokio::task::yield_now().await;
        }
        let fate = {
            let Flight { exchange, route, progress, .. } = &mut **socket.flight.lock().await;
            route.chain.on_message(message, exchange, progress).await
        };
        let frame = match fate.map_err(|failure| Close::failed(frames::INTERNAL_ERROR, failure))? {
            Fate::Passing(message) => {
                let opcode = if message.is_text { Opcode::Text } else { Opcode::Binary };
                frames::encode(opcode, &message.data, self.sender)
            }
            Fate::Dropped => return Ok(()),
            Fate::Closing(status, reason) => return Err(Close { status, reason, failure: None }),
        };
        self.send(frame, socket).await;
        Ok(())
    }

    async fn close(&mut self, close: &Close, socket: &Socket<'_>) -> io::Result<()> {
        self.send_close(close.frame(self.sender), socket).await;
        self.to.shutdown().await?;
        self.reader.discard_rest().await
    }

    async fn send_close(&mut self, frame: Vec<u8>, socket: &Socket<'_>) {
        self.flush(socket).await;
        if !std::mem::replace(&mut self.has_sent_close, true) {
            self.send(frame, socket).await;
        }
    }

    async fn send(&mut self, frame: Vec<u8>, socket: &Socket<'_>) {
        self.unsent = socket.account.hold(frame);
        self.flush(socket).await;
    }

    /// A failure is ignored, because the peer's close frame may be travelling the other way.
    async fn flush(&mut self, socket: &Socket<'_>) {
        while !self.unsent.is_empty()
            && let Ok(count @ 1..) = self.to.write_buf(&mut self.unsent).await
        {
            self.total.fetch_add(count as u64, Relaxed);
            socket.activity.note();
        }
        self.unsent = Bytes::new();
        let _ = self.to.flush().await;
    }
}
