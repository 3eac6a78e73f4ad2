//! A request, sent as it is spelled.

use std::net::{IpAddr, SocketAddr};

use super::{Message, Wire, wire};

#[derive(Clone)]
#[must_use]
pub(crate) struct Call {
    source: Option<IpAddr>,
    pub(super) address: SocketAddr,
    line: String,
    host: String,
    headers: Vec<u8>,
    body: Vec<u8>,
}

impl Call {
    pub(crate) fn new(address: SocketAddr, method: &str, target: &str) -> Self {
        let line = format!("{method} {target} HTTP/1.1");
        let host = address.to_string();
        Self { source: None, address, line, host, headers: Vec::new(), body: Vec::new() }
    }

    /// Sends it from this loopback address, as another client.
    pub(crate) fn by(self, source: IpAddr) -> Self {
        Self { source: Some(source), ..self }
    }

    pub(crate) fn host(self, host: &str) -> Self {
        Self { host: host.into(), ..self }
    }

    pub(crate) fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.extend([name.as_bytes(), b": ", value.as_ref(), b"\r\n"].concat());
        self
    }

    pub(crate) fn bearer(self, token: &str) -> Self {
        self.header("Authorization", format!("Bearer {token}"))
    }

    /// Steps for the `probe` filter to take in `hook`, with `;` between them.
    pub(crate) fn probe(self, hook: &str, steps: &str) -> Self {
        self.header(&format!("x-probe-{hook}"), steps)
    }

    pub(crate) fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        let call = self.header("Content-Length", body.len().to_string());
        Self { body, ..call }
    }

    /// Announces a chunked body, which the test sends after [`Self::open`].
    pub(crate) fn chunked(self) -> Self {
        self.header("Transfer-Encoding", "chunked")
    }

    /// Sends it on a new connection, and leaves the rest to the test.
    pub(crate) fn open(&self) -> Wire {
        let mut wire = self.connect();
        wire.send(self.bytes());
        wire
    }

    #[track_caller]
    pub(crate) fn send(&self) -> Message {
        self.send_on(&mut self.connect())
    }

    #[track_caller]
    pub(crate) fn send_on(&self, wire: &mut Wire) -> Message {
        let read =
            if self.line.starts_with("HEAD ") { Wire::read_head } else { Wire::read_message };
        let bytes = self.bytes();
        if bytes.len() < 16 << 10 {
            wire.send(bytes);
            return read(wire);
        }
        // The answer may begin, or refuse the request, before all of it is sent.
        let mut sender = wire.sender();
        std::thread::spawn(move || sender.try_send(bytes));
        read(wire)
    }

    pub(crate) fn bytes(&self) -> Vec<u8> {
        let start = format!("{}\r\nHost: {}\r\n", self.line, self.host);
        [start.as_bytes(), &self.headers, b"\r\n", &self.body].concat()
    }

    pub(crate) fn connect(&self) -> Wire {
        Wire::over(wire::connect(self.source, self.address))
    }
}
