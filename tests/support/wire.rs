//! One end of an HTTP/1.1 connection. It sends exactly the bytes that it is given, and reads with a
//! parser of its own, so that nothing is repaired on the way.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::message::Fields;
use super::{Message, PATIENCE};

pub(crate) struct Wire {
    reader: BufReader<TcpStream>,
    framing: Framing,
    trailers: Fields,
}

/// What is left of the body that is being read.
#[derive(Clone, Copy)]
enum Framing {
    Length(usize),
    Chunked,
    UntilClose,
}

/// `source` is the client's own address, which tells it from other clients.
pub(super) fn connect(source: Option<IpAddr>, address: SocketAddr) -> TcpStream {
    assert!(address.ip().is_loopback(), "{address} is not on loopback");
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
    if let Some(source) = source {
        socket.bind(&SocketAddr::new(source, 0).into()).unwrap();
    }
    socket.connect(&address.into()).unwrap();
    socket.into()
}

impl Wire {
    pub(crate) fn connect(address: SocketAddr) -> Self {
        Self::over(connect(None, address))
    }

    pub(crate) fn connect_from(source: IpAddr, address: SocketAddr) -> Self {
        Self::over(connect(Some(source), address))
    }

    pub(super) fn over(stream: TcpStream) -> Self {
        stream.set_nonblocking(false).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        let reader = BufReader::with_capacity(64 << 10, stream);
        Self { reader, framing: Framing::Length(0), trailers: Fields::new() }
    }

    /// Another handle on the connection, for a thread that sends while this one reads.
    pub(crate) fn sender(&self) -> Self {
        Self::over(self.reader.get_ref().try_clone().unwrap())
    }

    #[track_caller]
    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_send(bytes).unwrap();
    }

    pub(crate) fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.reader.get_mut().write_all(bytes.as_ref())
    }

    #[track_caller]
    pub(crate) fn send_chunk(&mut self, data: impl AsRef<[u8]>) {
        let data = data.as_ref();
        self.send([format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat());
    }

    #[track_caller]
    pub(crate) fn send_last_chunk(&mut self) {
        self.send("0\r\n\r\n");
    }

    /// Sends `x` until the peer takes no more or `most` bytes have gone, and tells how many went.
    pub(crate) fn send_until_blocked(&mut self, most: usize) -> usize {
        let (stream, filler) = (self.reader.get_mut(), vec![b'x'; 64 << 10]);
        stream.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
        let mut sent = 0;
        while sent < most {
            match stream.write(&filler[..filler.len().min(most - sent)]) {
                Ok(count) => sent += count,
                Err(error) if is_timeout(&error) => break,
                Err(error) => panic!("cannot send: {error}"),
            }
        }
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        sent
    }

    pub(crate) fn close_sending_side(&self) {
        self.reader.get_ref().shutdown(Shutdown::Write).unwrap();
    }

    /// Reads a whole request or response.
    #[track_caller]
    pub(crate) fn read_message(&mut self) -> Message {
        self.try_read_message().unwrap()
    }

    /// An error means that the message was cut off.
    pub(crate) fn try_read_message(&mut self) -> io::Result<Message> {
        let head = self.try_read_head()?;
        let body = self.read_rest()?;
        Ok(Message { body, trailers: std::mem::take(&mut self.trailers), ..head })
    }

    /// Reads up to the body. For an answer to HEAD, that is all there is.
    #[track_caller]
    pub(crate) fn read_head(&mut self) -> Message {
        self.try_read_head().unwrap()
    }

    fn try_read_head(&mut self) -> io::Result<Message> {
        let line = String::from_utf8_lossy(&self.read_line()?).into_owned();
        let head = Message { line, fields: self.read_fields()?, ..Message::default() };
        let is_response = head.line.starts_with("HTTP/");
        self.framing = match (head.header("transfer-encoding"), head.header("content-length")) {
            (Some(_), Some(_)) => panic!("framed in two ways: {head:?}"),
            _ if is_response && matches!(head.status(), ..200 | 204 | 304) => Framing::Length(0),
            (Some(_), None) => Framing::Chunked,
            (None, Some(length)) => Framing::Length(length.parse().unwrap()),
            (None, None) if is_response => Framing::UntilClose,
            (None, None) => Framing::Length(0),
        };
        Ok(head)
    }

    /// Reads as much of the body as `expected` is long, and compares.
    #[track_caller]
    pub(crate) fn assert_receives(&mut self, expected: &str) {
        let mut received = Vec::new();
        while received.len() < expected.len() {
            received.extend(self.read_data().unwrap().expect("the body ended early"));
        }
        assert_eq!(String::from_utf8_lossy(&received), expected);
    }

    /// The rest of the body. An error means that it was cut off.
    pub(crate) fn read_rest(&mut self) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        while let Some(data) = self.read_data()? {
            body.extend_from_slice(&data);
        }
        Ok(body)
    }

    /// The next piece of the body, or none at its clean end.
    pub(crate) fn read_data(&mut self) -> io::Result<Option<Vec<u8>>> {
        match self.framing {
            Framing::Length(0) => Ok(None),
            Framing::Length(left) => {
                let data = self.read_some(left)?.ok_or(ErrorKind::UnexpectedEof)?;
                self.framing = Framing::Length(left - data.len());
                Ok(Some(data))
            }
            Framing::UntilClose => self.read_some(usize::MAX),
            Framing::Chunked => self.read_chunk(),
        }
    }

    /// Waits until the peer closes the connection, whatever it sends first.
    pub(crate) fn wait_until_closed(&mut self) {
        while let Ok(Some(_)) = self.read_some(usize::MAX) {}
    }

    fn read_some(&mut self, most: usize) -> io::Result<Option<Vec<u8>>> {
        let buffered = in_time(self.reader.fill_buf())?;
        let data = buffered[..buffered.len().min(most)].to_vec();
        self.reader.consume(data.len());
        Ok(Some(data).filter(|data| !data.is_empty()))
    }

    fn read_chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let size = usize::from_str_radix(str::from_utf8(&self.read_line()?).unwrap(), 16).unwrap();
        if size == 0 {
            self.trailers = self.read_fields()?;
            self.framing = Framing::Length(0);
            return Ok(None);
        }
        let mut data = vec![0; size];
        in_time(self.reader.read_exact(&mut data))?;
        assert_eq!(self.read_line()?, b"", "a chunk is longer than it says");
        Ok(Some(data))
    }

    fn read_fields(&mut self) -> io::Result<Fields> {
        let mut fields = Fields::new();
        loop {
            let line = self.read_line()?;
            if line.is_empty() {
                return Ok(fields);
            }
            let colon = memchr::memchr(b':', &line).expect("a header has a colon");
            let name = String::from_utf8_lossy(&line[..colon]).to_ascii_lowercase();
            fields.push((name, line[colon + 1..].trim_ascii().to_vec()));
        }
    }

    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        in_time(self.reader.read_until(b'\n', &mut line))?;
        Ok(line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?.to_vec())
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

/// A silent peer must not pass for one that broke off.
fn in_time<T>(result: io::Result<T>) -> io::Result<T> {
    assert!(!result.as_ref().is_err_and(is_timeout), "the peer has been silent for {PATIENCE:?}");
    result
}
