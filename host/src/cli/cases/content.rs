//! Bodies that come in pieces and with trailers, and WebSocket messages: for the client and the stubs alike.

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt, stream};
use http::HeaderMap;
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use hyper::body::Incoming;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::client::Headers;

/// A filter can write a stream without end.
const MAX_BODY_BYTES: usize = 64 << 20;

pub(super) type Outgoing = UnsyncBoxBody<Bytes, Infallible>;
pub(super) type Cause = Box<dyn Error + Send + Sync>;

/// A WebSocket message as a case writes it: a string, or `{ hex = "00ff" }`.
#[derive(Clone, Deserialize)]
#[serde(try_from = "Value")]
pub(super) struct SocketMessage(Message);

/// A body that is not text.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Hex(pub(super) Bytes);

impl TryFrom<String> for Hex {
    type Error = &'static str;

    fn try_from(written: String) -> Result<Self, Self::Error> {
        hex::decode(written)
            .map(|it| Self(it.into()))
            .or(Err("expected pairs of hexadecimal digits"))
    }
}

/// What has arrived after a message's head.
#[derive(Default)]
pub(super) struct Content {
    pub(super) body: Bytes,
    pub(super) trailers: HeaderMap,
    pub(super) socket: Arc<Mutex<Socket>>,
}

#[derive(Default)]
pub(super) struct Socket {
    /// As a case writes them.
    pub(super) messages: Vec<Value>,
    /// The status of the close frame, if it had one.
    pub(super) close: Option<u16>,
}

impl TryFrom<Value> for SocketMessage {
    type Error = &'static str;

    fn try_from(written: Value) -> Result<Self, Self::Error> {
        let binary = || hex::decode(written["hex"].as_str()?).ok().map(Message::binary);
        let message = written.as_str().map(Message::text).or_else(binary);
        message.map(Self).ok_or("expected a string, or { hex = \"00ff\" } for a binary message")
    }
}

/// `chunks`, if there are any, take the place of `whole`. `headers` are made to announce the trailers.
pub(super) fn outgoing(
    headers: &mut HeaderMap,
    whole: Bytes,
    (chunks, pause): (&[String], Duration),
    Headers(trailers): &Headers,
) -> Outgoing {
    if chunks.is_empty() && trailers.is_empty() {
        return Full::new(whole).boxed_unsync();
    }
    gatewright_rules::framing::describe_trailers(headers, trailers);
    let pieces = if chunks.is_empty() {
        vec![whole]
    } else {
        chunks.iter().cloned().map(Bytes::from).collect()
    };
    let data =
        stream::iter(pieces.into_iter().enumerate()).then(move |(index, piece)| async move {
            tokio::time::sleep(if index == 0 { Duration::ZERO } else { pause }).await;
            Frame::data(piece)
        });
    let trailers = (!trailers.is_empty()).then(|| Frame::trailers(trailers.clone()));
    StreamBody::new(data.chain(stream::iter(trailers)).map(Ok)).boxed_unsync()
}

/// Reads a body to its end, or only its first `chunks`.
pub(super) async fn receive(body: Incoming, chunks: Option<usize>) -> Result<Content, Cause> {
    let frames = http_body_util::BodyStream::new(Limited::new(body, MAX_BODY_BYTES));
    let all = BodyExt::collect(StreamBody::new(frames.take(chunks.unwrap_or(usize::MAX)))).await?;
    let trailers = all.trailers().cloned().unwrap_or_default();
    Ok(Content { body: all.to_bytes(), trailers, socket: Arc::default() })
}

/// Sends `messages`, and notes what arrives until the socket closes. The client closes it.
pub(super) async fn converse(
    connection: Upgraded,
    role: Role,
    messages: Vec<SocketMessage>,
    seen: &Mutex<Socket>,
) {
    let socket = WebSocketStream::from_raw_socket(TokioIo::new(connection), role, None).await;
    let (mut sink, mut arriving) = socket.split();
    let close = (role == Role::Client).then_some(Message::Close(None));
    // A socket that the gateway has closed takes no more, and the case judges that.
    for message in messages.into_iter().map(|it| it.0).chain(close) {
        let _ = sink.send(message).await;
    }
    while let Some(Ok(message)) = arriving.next().await {
        let mut seen = seen.lock();
        match message {
            Message::Text(text) => seen.messages.push(text.as_str().into()),
            Message::Binary(data) => seen.messages.push(json!({ "hex": hex::encode(data) })),
            Message::Close(frame) => seen.close = frame.map(|frame| frame.code.into()),
            _ => {}
        }
    }
}
