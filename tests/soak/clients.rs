//! The kinds of traffic. Each checks its own answer, and panics if there is none in time.

use std::io::{ErrorKind, Read};
use std::net::{SocketAddr, TcpStream};

use flate2::read::GzDecoder;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, Error, HandshakeError, Message as Frame};

use super::ticket::{Conduct, Ticket, Tokens};
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Http1,
    Http2,
    WebSocket,
    /// Chunks that pass through a filter in both directions.
    Stream,
    Large,
    /// A body that a filter reads whole.
    Buffered,
    /// An upload whose client leaves half way.
    Abandoned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Ending {
    Served,
    Refused(u16),
    Cut,
}

pub(super) struct Client<'a> {
    address: SocketAddr,
    tokens: &'a Tokens,
    http1: Option<Wire>,
    http2: Option<H2Client>,
}

const STREAMS_AT_ONCE: usize = 8;

impl<'a> Client<'a> {
    pub(super) fn new(address: SocketAddr, tokens: &'a Tokens) -> Self {
        Self { address, tokens, http1: None, http2: None }
    }

    pub(super) fn send(&mut self, kind: Kind, draw: impl Fn() -> Ticket) -> Vec<(Ticket, Ending)> {
        if kind == Kind::Http2 {
            return self.http2([(); STREAMS_AT_ONCE].map(|()| draw()));
        }
        let ticket = draw();
        let ending = match kind {
            Kind::WebSocket => self.websocket(ticket),
            Kind::Stream => self.stream(ticket),
            Kind::Large => self.http1(ticket, "/whole", 4 << 20),
            Kind::Buffered => self.http1(ticket, "/buffered", 100 << 10),
            Kind::Abandoned => self.abandon(ticket),
            Kind::Http1 | Kind::Http2 => self.http1(ticket, "/whole", ticket.0 as usize % 2000),
        };
        vec![(ticket, ending)]
    }

    fn call(&self, ticket: Ticket, path: &str, body: &[u8]) -> Call {
        let headers = ticket.headers(self.tokens, body).into_iter();
        let call = Call::new(self.address, "PUT", path);
        headers.fold(call, |call, (name, value)| call.header(name, value))
    }

    /// Keeps its connection after an answer of the service, so that a stray byte would show.
    fn http1(&mut self, ticket: Ticket, path: &str, length: usize) -> Ending {
        let body = ticket.body(length);
        let bytes = self.call(ticket, path, &body).body(body.clone()).bytes();
        let mut wire = self.http1.take().unwrap_or_else(|| Wire::connect(self.address));
        // The answer may come before all of it is sent, and is read either way.
        let _ = wire.try_send(bytes);
        let ending = judge(ticket, &body, wire.try_read_message().ok());
        self.http1 = (ending == Ending::Served).then_some(wire);
        ending
    }

    fn http2(&mut self, tickets: [Ticket; STREAMS_AT_ONCE]) -> Vec<(Ticket, Ending)> {
        let client = self.http2.get_or_insert_with(|| H2Client::connect(self.address));
        let opened = tickets.map(|ticket| {
            let headers = ticket.headers(self.tokens, b"");
            let headers = Vec::from_iter(headers.iter().map(|(name, it)| (*name, it.as_str())));
            (ticket, client.request("GET", "/whole", &headers))
        });
        let read = |(ticket, mut stream): (Ticket, H2Stream)| {
            (ticket, judge(ticket, b"", stream.try_read_message().ok()))
        };
        opened.map(read).into()
    }

    fn stream(&self, ticket: Ticket) -> Ending {
        let body = ticket.body(64 << 10);
        let mut wire = self.call(ticket, "/streamed", &body).chunked().open();
        let _ = body.chunks(4096).chain([&[][..]]).try_for_each(|chunk| {
            wire.try_send([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat())
        });
        judge(ticket, &body, wire.try_read_message().ok())
    }

    fn abandon(&self, ticket: Ticket) -> Ending {
        let mut wire = self.call(ticket, "/streamed", b"half and half").chunked().open();
        let _ = wire.try_send("4\r\nhalf\r\n");
        // Sometimes the gateway has passed the half on by the time that the client leaves.
        std::thread::sleep(std::time::Duration::from_millis(ticket.0 % 60));
        Ending::Cut
    }

    fn websocket(&self, ticket: Ticket) -> Ending {
        let stream = TcpStream::connect(self.address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut request = "ws://app.test/whole".into_client_request().unwrap();
        for (name, value) in ticket.headers(self.tokens, b"") {
            request.headers_mut().insert(name, value.parse().unwrap());
        }
        let mut socket = match tungstenite::client(request, stream) {
            Ok((socket, _)) => socket,
            Err(HandshakeError::Failure(Error::Http(answer))) => {
                return refusal(ticket, answer.status().as_u16());
            }
            Err(error) => panic!("the handshake of {ticket:?} failed: {error}"),
        };
        for length in [1, 100, 10_000, 100_000, 10] {
            let data = ticket.body(length);
            match socket.send(Frame::binary(data.clone())).and_then(|()| socket.read()) {
                Ok(frame) => assert!(frame.into_data() == ticket.answer_to(&data), "{ticket:?}"),
                Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => {
                    panic!("{ticket:?} hangs")
                }
                Err(_) => return Ending::Cut,
            }
        }
        Ending::Served
    }
}

fn judge(ticket: Ticket, sent: &[u8], answer: Option<Message>) -> Ending {
    let Some(answer) = answer else { return Ending::Cut };
    if answer.status() != 200 {
        answer.assert_problem(answer.status());
        return refusal(ticket, answer.status());
    }
    assert_eq!(answer.header("x-number"), Some(ticket.0.to_string().as_str()));
    let mut body = Vec::new();
    match answer.header("content-encoding") {
        Some(_) => drop(GzDecoder::new(&answer.body[..]).read_to_end(&mut body).unwrap()),
        None => body.extend_from_slice(&answer.body),
    }
    assert!(body == ticket.answer_to(sent), "{ticket:?} got {answer:?}");
    Ending::Served
}

fn refusal(ticket: Ticket, status: u16) -> Ending {
    let expected: &[u16] = match ticket.conduct() {
        Conduct::Honest => &[502, 503],
        Conduct::Provokes(_) => &[500, 503],
        _ => &[401, 503],
    };
    assert!(expected.contains(&status), "{ticket:?}, {:?}, got {status}", ticket.conduct());
    Ending::Refused(status)
}
