//! The upstream, which checks every request that reaches it.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message as Frame;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::neighbour;
use super::ticket::{Conduct, Ticket};
use crate::support::*;

pub(super) struct Service {
    pub(super) port: Port,
    server: Option<Backend>,
    offences: Arc<Mutex<Vec<String>>>,
}

impl Service {
    pub(super) fn new() -> Self {
        let mut service = Self { port: Port::reserve(), server: None, offences: Arc::default() };
        service.start();
        service
    }

    pub(super) fn start(&mut self) {
        let offences = self.offences.clone();
        self.server = Some(Backend::serving(self.port.address(), None, move |request| {
            let offences = offences.clone();
            async move {
                serve(request).await.unwrap_or_else(|offence| {
                    offences.lock().push(offence);
                    response(418, &[], "")
                })
            }
        }));
    }

    /// Cuts every connection, whatever it is doing.
    pub(super) fn stop(&mut self) {
        self.server = None;
    }

    #[track_caller]
    pub(super) fn assert_no_offence(&self) {
        assert_eq!(*self.offences.lock(), [""; 0]);
    }
}

async fn serve(mut request: Request<Incoming>) -> Result<Response<Full<Bytes>>, String> {
    let headers = request.headers().clone();
    let header = |name: &str| {
        let values = headers.get_all(name).iter().map(|value| value.to_str().unwrap());
        values.collect::<Vec<_>>().join(",")
    };
    if header("x-consumer") == neighbour::NAME {
        return Ok(serve_neighbour(request).await);
    }
    let ticket = Ticket(header("x-number").parse().map_err(|_| "a request has no number")?);
    if ticket.conduct() != Conduct::Honest {
        return Err(format!("{ticket:?} got through, with {:?}", ticket.conduct()));
    }
    let identity = [header("x-consumer"), header("x-user-id")];
    if identity != [ticket.user(), ticket.user()] {
        return Err(format!("{ticket:?} of {} came as {identity:?}", ticket.user()));
    }
    if headers.contains_key("upgrade") {
        tokio::spawn(answer_frames(hyper::upgrade::on(&mut request), ticket));
        let accept = derive_accept_key(header("sec-websocket-key").as_bytes());
        let switch = [("connection", "upgrade"), ("upgrade", "websocket")];
        return Ok(response(101, &[switch[0], switch[1], ("sec-websocket-accept", &accept)], ""));
    }
    // An upload may be broken off, as long as it does not look whole.
    let Ok(body) = request.into_body().collect().await else { return Ok(response(400, &[], "")) };
    let body = body.to_bytes();
    if sha256(&body) != header("x-checksum") {
        return Err(format!("{ticket:?} came with another body, of {} bytes", body.len()));
    }
    let fields = [("x-number", &*header("x-number")), ("content-type", "application/octet-stream")];
    Ok(response(200, &fields, ticket.answer_to(&body)))
}

async fn serve_neighbour(request: Request<Incoming>) -> Response<Full<Bytes>> {
    static LARGE: LazyLock<Bytes> = LazyLock::new(|| vec![b'x'; 16 << 20].into());
    let is_large = request.uri().path().ends_with("/large");
    let _ = request.into_body().collect().await;
    response(200, &[], if is_large { LARGE.clone() } else { Bytes::new() })
}

async fn answer_frames(upgrade: hyper::upgrade::OnUpgrade, ticket: Ticket) {
    let Ok(stream) = upgrade.await else { return };
    let mut socket =
        WebSocketStream::from_raw_socket(TokioIo::new(stream), Role::Server, None).await;
    while let Some(Ok(Frame::Binary(data))) = socket.next().await {
        let _ = socket.send(Frame::binary(ticket.answer_to(&data))).await;
    }
}
