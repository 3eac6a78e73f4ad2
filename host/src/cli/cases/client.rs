//! A case's request, and the client that sends it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use hyper_util::rt::TokioIo;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::content::{self, Content, Hex, Outgoing, SocketMessage};
use crate::config::{Config, ConfigError, Located, ServerLimits, balancing};
use crate::identity;

/// Between a request's chunks, so that the filter gets them one by one.
const CHUNK_PAUSE: Duration = Duration::from_millis(10);
const TOKEN_LASTS: Duration = Duration::from_secs(60 * 60);

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Request {
    #[serde(deserialize_with = "method")]
    method: Method,
    #[serde(deserialize_with = "target")]
    path: Option<PathAndQuery>,
    headers: Headers,
    text: Option<String>,
    json: Option<Value>,
    hex: Option<Hex>,
    chunks: Vec<String>,
    trailers: Headers,
    /// With these, even none, it is a WebSocket's handshake.
    messages: Option<Vec<SocketMessage>>,
    /// The chunks of the response after which the client leaves.
    leaves_after: Option<usize>,
    pub(super) token: Option<Token>,
    pub(super) client_ip: Option<IpAddr>,
    /// The name of the listener that it comes by.
    pub(super) listener: Option<Located<String>>,
}

#[derive(Deserialize)]
pub(super) struct Token {
    pub(super) issuer: String,
    #[serde(default)]
    claims: Map<String, Value>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(try_from = "BTreeMap<String, Vec<String>>")]
pub(super) struct Headers(pub(super) HeaderMap);

impl TryFrom<BTreeMap<String, Vec<String>>> for Headers {
    type Error = String;

    fn try_from(written: BTreeMap<String, Vec<String>>) -> Result<Self, String> {
        if written.values().map(Vec::len).sum::<usize>() > ServerLimits::MOST_HEADERS {
            return Err(format!("there are more than {}", ServerLimits::MOST_HEADERS));
        }
        let mut headers = HeaderMap::new();
        for (name, values) in written {
            let name = HeaderName::try_from(&name)
                .map_err(|_| format!("{name:?} is not a header name"))?;
            if name == CONTENT_LENGTH || name == TRANSFER_ENCODING {
                return Err(format!("{name} follows from the body; remove it"));
            }
            for value in values {
                let value = HeaderValue::try_from(value)
                    .map_err(|_| format!("the value of {name} has a control character"))?;
                headers.append(&name, value);
            }
        }
        Ok(Self(headers))
    }
}

fn method<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Method, D::Error> {
    let parsed = String::deserialize(deserializer)?.parse();
    parsed.map_err(|_| D::Error::custom("expected a method, such as \"POST\""))
}

fn target<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<PathAndQuery>, D::Error> {
    balancing::target(deserializer).map(Some)
}

impl Request {
    pub(super) fn checked(request: Located<Self>) -> Result<Self, ConfigError> {
        let both = |keys| {
            let error = request.location.error(format!("a request cannot have both {keys}"));
            Err(error.with_fix("keep one of them"))
        };
        if request.text.is_some() && request.json.is_some() {
            return both("text and json");
        }
        if request.hex.is_some() && (request.text.is_some() || request.json.is_some()) {
            return both("hex and another body");
        }
        let has_whole = request.text.is_some() || request.json.is_some() || request.hex.is_some();
        if has_whole && !request.chunks.is_empty() {
            return both("chunks and a whole body");
        }
        if request.messages.is_some() && (has_whole || !request.chunks.is_empty()) {
            return both("messages and a body");
        }
        if request.token.is_some() && request.headers.0.contains_key(AUTHORIZATION) {
            return both("a token and an Authorization header");
        }
        Ok(request.value)
    }

    /// `config` has the issuers that sign tokens.
    pub(super) fn to_http(
        &self,
        config: &Config,
        takes_trailers: bool,
    ) -> anyhow::Result<http::Request<Outgoing>> {
        let mut headers = self.headers.0.clone();
        headers.entry(HOST).or_insert(HeaderValue::from_static("localhost"));
        let json = self.json.as_ref().map(|json| (json.to_string(), "application/json"));
        let content = json.or_else(|| Some((self.text.clone()?, "text/plain; charset=utf-8")));
        if let Some((_, content_type)) = content {
            headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(content_type));
        }
        if let Some(Token { issuer, claims }) = &self.token {
            let known = config.issuers.iter().find(|it| *it.name == *issuer);
            let issuer = known.with_context(|| {
                format!("a token is to come from {issuer:?}, and there is no [issuers.{issuer}]")
            })?;
            let token = identity::sign(issuer, "test", &[], claims.clone(), TOKEN_LASTS)?;
            headers.insert(AUTHORIZATION, format!("Bearer {token}").try_into()?);
        }
        if self.messages.is_some() {
            headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
            headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
        }
        if takes_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        let whole = self.hex.clone().map_or(content.unwrap_or_default().0.into(), |it| it.0);
        let body =
            content::outgoing(&mut headers, whole, (&self.chunks, CHUNK_PAUSE), &self.trailers);
        let mut request = http::Request::new(body);
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.path.clone().map(Into::into).unwrap_or_default();
        *request.headers_mut() = headers;
        Ok(request)
    }
}

/// Sends the request on a connection of its own. Fails if no whole response comes.
pub(super) async fn send(
    gateway: SocketAddr,
    message: http::Request<Outgoing>,
    request: &Request,
) -> anyhow::Result<http::Response<Content>> {
    let stream = TokioIo::new(TcpStream::connect(gateway).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    let _open = scopeguard::guard(tokio::spawn(connection.with_upgrades()), |task| task.abort());
    let mut response = sender.send_request(message).await?;
    let upgrade = hyper::upgrade::on(&mut response);
    let (head, body) = response.into_parts();
    let received =
        content::receive(body, request.leaves_after).await.map_err(anyhow::Error::from_boxed)?;
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        let messages = request.messages.clone().unwrap_or_default();
        content::converse(upgrade.await?, Role::Client, messages, &received.socket).await;
    }
    Ok(http::Response::from_parts(head, received))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_case_leaves_room_for_the_headers_that_the_client_adds() {
        let written = (0..24_576).map(|number| (format!("x-{number}"), vec!["1".to_owned()]));
        assert!(Headers::try_from(BTreeMap::from_iter(written)).is_err());
    }
}
