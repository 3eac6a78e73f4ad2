//! Both ends of a WebSocket through the gateway.

use std::fmt::Display;
use std::io::Write;
use std::net::{TcpListener, TcpStream};

use tokio_tungstenite::tungstenite::Message as Sent;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocket};

use super::{Call, PATIENCE, assert_contains};

pub(crate) type Socket = WebSocket<TcpStream>;

/// A WebSocket server whose part the test plays itself. Displays as its URL.
pub(crate) struct SocketBackend(TcpListener);

impl SocketBackend {
    pub(crate) fn new() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").unwrap())
    }

    /// Gives the client's end and the server's. The server agrees to `extension`.
    pub(crate) fn connect(&self, call: Call, extension: Option<&str>) -> (Socket, Socket) {
        let line =
            extension.map(|it| format!("Sec-WebSocket-Extensions: {it}\r\n")).unwrap_or_default();
        let call = call.header("Connection", "Upgrade").header("Upgrade", "websocket");
        let mut client = TcpStream::connect(call.address).unwrap();
        client
            .write_all(
                &call.header("Sec-WebSocket-Extensions", "permessage-deflate, x-other").bytes(),
            )
            .unwrap();
        let mut served = self.0.accept().unwrap().0;
        skip_head(&mut served);
        write!(
            served,
            "HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n{line}\r\n"
        )
        .unwrap();
        assert_contains(skip_head(&mut client), " 101 ");
        (
            Socket::from_raw_socket(client, Role::Client, None),
            Socket::from_raw_socket(served, Role::Server, None),
        )
    }
}

impl Display for SocketBackend {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "http://{}", self.0.local_addr().unwrap())
    }
}

fn skip_head(stream: &mut TcpStream) -> String {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        std::io::Read::read_exact(stream, &mut byte).unwrap();
        head.extend(byte);
    }
    String::from_utf8(head).unwrap()
}

#[track_caller]
pub(crate) fn close_status(socket: &mut Socket) -> u16 {
    let Sent::Close(Some(close)) = socket.read().unwrap() else { panic!("the socket is open") };
    let _ = socket.flush();
    close.code.into()
}
