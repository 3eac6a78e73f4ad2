//! The listening half of a backend that a part writes by hand.

use std::io::{BufRead, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::{io, thread};

/// Gives each connection to `serve` on a thread of its own, until the task ends. Gives the port.
pub(crate) fn listen(
    serve: impl Fn(&TcpStream) -> io::Result<()> + Clone + Send + 'static,
) -> io::Result<u16> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let port = listener.local_addr()?.port();
    thread::spawn(move || {
        for connection in listener.incoming().flatten() {
            let serve = serve.clone();
            thread::spawn(move || serve(&connection));
        }
    });
    Ok(port)
}

/// The request line and the header lines. The body stays in `reader`.
pub(crate) fn read_head(reader: impl BufRead) -> Vec<String> {
    reader.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect()
}

/// Answers 200, as the connection's last answer.
pub(crate) fn answer_with(
    mut connection: &TcpStream,
    media_type: &str,
    body: &str,
) -> io::Result<()> {
    let fields = format!("content-type: {media_type}\r\ncontent-length: {}", body.len());
    let answer = format!("HTTP/1.1 200 OK\r\nconnection: close\r\n{fields}\r\n\r\n{body}");
    connection.write_all(answer.as_bytes())
}
