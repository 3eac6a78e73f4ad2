//! The message that a request becomes.

use std::borrow::Cow;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use percent_encoding::percent_decode_str;

use super::Publisher;
use crate::config::broker::REQUEST_PATH;
use crate::config::template::Part;
use crate::exchange::{Attributes, Failure, Kind, RequestHead, Response};
use crate::matching::Captures;
use crate::upstream::{Call, Payload};

pub(crate) const CORRELATION_ID: HeaderName = HeaderName::from_static("x-correlation-id");
pub(crate) const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

const USUAL_HEADERS: [&str; 14] = [
    "traceparent",
    "tracestate",
    "b3",
    "x-b3-traceid",
    "x-b3-spanid",
    "x-b3-parentspanid",
    "x-b3-sampled",
    "x-correlation-id",
    "idempotency-key",
    "x-consumer",
    "x-user-id",
    "x-user-issuer",
    "x-user-email",
    "x-user-roles",
];
/// AMQP sends all headers in one frame, and the broker closes the connection on an oversized frame.
const MAX_HEADER_BYTES: usize = 32 << 10;
const PERSISTENT: u8 = 2;

pub(super) struct Message {
    pub(super) id: String,
    pub(super) routing_key: ShortString,
    pub(super) properties: BasicProperties,
    pub(super) body: Bytes,
}

impl Publisher {
    /// Fills in the routing key's template. A value may not contain a dot, so that a client cannot
    /// add words to the key.
    pub(crate) fn routing_key(
        &self,
        head: &RequestHead,
        attributes: &Attributes,
        captures: &Captures,
    ) -> Result<String, Failure> {
        let template = &self.settings.routing_key;
        let missing = |name: &str| {
            let cause =
                format!("the routing key at {} has no value for `{name}`", template.location);
            Failure::new(Kind::FilterFailed, cause)
        };
        let filled = template.parts.iter().map(|part| match part {
            Part::Text(text) => Ok(text.clone()),
            Part::Capture(name) if name == REQUEST_PATH => words(head.target.path()),
            Part::Capture(name) => match captures.iter().find(|(known, _)| **known == **name) {
                Some((_, value)) => words(value),
                None => Err(missing(name)),
            },
            Part::Attribute(name) => {
                word(attributes.get(name).ok_or_else(|| missing(name))?.into())
            }
        });
        let key = filled.collect::<Result<String, _>>()?;
        short(&key, "the routing key").map(|_| key)
    }

    pub(super) async fn message(
        &self,
        call: &Call<'_>,
        payload: &Payload,
    ) -> Result<Message, Failure> {
        let RequestHead { method, headers, .. } = call.head;
        if method.is_safe() {
            let cause = format!("{method} publishes nothing; use POST");
            return Err(Failure::new(Kind::BadRequest, cause));
        }
        let routing_key = match call.routing_key {
            Some(key) => key.to_owned(),
            None => self.routing_key(call.head, call.attributes, &Captures::new())?,
        };
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let id = text(IDEMPOTENCY_KEY)
            .map_or_else(|| format!("{:032x}", fastrand::u128(..)), String::from);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut properties = BasicProperties::default()
            .with_delivery_mode(PERSISTENT)
            .with_message_id(short(&id, "Idempotency-Key")?)
            .with_timestamp(now.as_secs())
            .with_headers(self.headers(headers)?);
        if let Some(value) = text(CONTENT_TYPE) {
            properties = properties.with_content_type(short(value, "Content-Type")?);
        }
        if let Some(value) = text(CONTENT_ENCODING) {
            properties = properties.with_content_encoding(short(value, "Content-Encoding")?);
        }
        if let Some(value) = text(CORRELATION_ID) {
            properties = properties.with_correlation_id(short(value, "X-Correlation-ID")?);
        }
        let routing_key = short(&routing_key, "the routing key")?;
        let body = payload.for_try().gather(self.settings.body_limit, call.account).await?;
        Ok(Message { id, routing_key, properties, body })
    }

    pub(crate) fn body_limit(&self) -> usize {
        self.settings.body_limit
    }

    fn headers(&self, headers: &HeaderMap) -> Result<FieldTable, Failure> {
        let (mut table, mut bytes) = (FieldTable::default(), 0);
        let listed = self.settings.headers.iter().map(HeaderName::as_str);
        for name in USUAL_HEADERS.into_iter().chain(listed).filter(|it| headers.contains_key(*it)) {
            let lines: Vec<&[u8]> =
                headers.get_all(name).iter().map(HeaderValue::as_bytes).collect();
            let value = lines.join(&b", "[..]);
            bytes += name.len() + value.len();
            table.insert(short(name, "a header's name")?, AMQPValue::LongString(value.into()));
        }
        if bytes > MAX_HEADER_BYTES {
            return Err(Failure::new(Kind::TooManyHeaders, "a message's headers may have 32 KiB"));
        }
        Ok(table)
    }
}

/// The 202 response for a request that will be carried out later.
pub(crate) fn accepted(id: &str) -> Response {
    let json = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    Response::local(StatusCode::ACCEPTED, json, serde_json::json!({ "id": id }).to_string())
}

/// Turns a path into routing key words: `/a/b` becomes `a.b`.
fn words(path: &str) -> Result<String, Failure> {
    let segments = path.split('/').filter(|segment| !segment.is_empty());
    let words = segments.map(|segment| word(percent_decode_str(segment).decode_utf8_lossy()));
    Ok(words.collect::<Result<Vec<_>, _>>()?.join("."))
}

fn word(value: Cow<'_, str>) -> Result<String, Failure> {
    if value.contains(|it: char| it == '.' || it.is_control()) {
        let cause = "a value in the routing key has a dot or a control character";
        return Err(Failure::new(Kind::BadRequest, cause));
    }
    Ok(value.into_owned())
}

fn short(text: &str, what: &str) -> Result<ShortString, Failure> {
    ShortString::try_new(text)
        .map_err(|_| Failure::new(Kind::BadRequest, format!("{what} is longer than 255 bytes")))
}
