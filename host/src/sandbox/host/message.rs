//! Checks the parts of a message that a guest hands over.

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::{invalid, shorten};
use crate::exchange::headers::{TooManyHeaders, is_framing};
use crate::exchange::{HeaderEdit, Response};
use crate::sandbox::bindings::{Error, Field, Reply};

pub(super) fn header_name(name: &str) -> Result<HeaderName, Error> {
    HeaderName::try_from(name)
        .map_err(|_| invalid(format_args!("{:?} is not a header name", shorten(name))))
}

/// The value is not quoted in the error: it may be a credential.
pub(in crate::sandbox) fn header_value(
    name: &HeaderName,
    bytes: &[u8],
) -> Result<HeaderValue, Error> {
    // HTTP/1.1 drops the spaces around a value, and HTTP/2 forbids them.
    let is_text = |byte: &u8| !matches!(byte, b' ' | b'\t');
    let start = bytes.iter().position(is_text).unwrap_or(0);
    let end = bytes.iter().rposition(is_text).map_or(0, |last| last + 1);
    HeaderValue::from_bytes(&bytes[start..end]).map_err(|_| {
        invalid(format_args!(
            "the value for `{name}` has a line break or another control character"
        ))
    })
}

pub(super) fn method(name: &str) -> Result<Method, Error> {
    let method = Method::try_from(name).ok().filter(|method| method != Method::CONNECT);
    let method = method.filter(|_| name.len() <= 64);
    method.ok_or_else(|| invalid(format_args!("{:?} is not a method to forward", shorten(name))))
}

pub(super) fn status(code: u16) -> Result<StatusCode, Error> {
    let status = StatusCode::from_u16(code).ok().filter(|_| (200..600).contains(&code));
    status.ok_or_else(|| invalid(format_args!("status {code} is not between 200 and 599")))
}

/// Builds a header map. Framing headers and `Host` are dropped rather than refused, so that a
/// filter can pass on a message that it received elsewhere.
pub(super) fn header_map(fields: Vec<Field>) -> Result<HeaderMap, Error> {
    let mut headers = HeaderMap::new();
    for (name, value) in fields {
        let name = header_name(&name)?;
        if !is_framing(&name) && name != HOST {
            let value = header_value(&name, &value)?;
            HeaderEdit::Append(name, value).apply_bounded(&mut headers)?;
        }
    }
    Ok(headers)
}

pub(super) fn fields(headers: &HeaderMap) -> Vec<Field> {
    headers.iter().map(|(name, value)| (name.as_str().into(), value.as_bytes().into())).collect()
}

pub(super) fn check_body_size(body: &[u8], limit: usize) -> Result<(), Error> {
    match body.len() > limit {
        true => {
            Err(Error::TooLarge(format!("the body is longer than {limit} bytes (limits.body)")))
        }
        false => Ok(()),
    }
}

pub(super) fn response_from(reply: Reply, body_limit: usize) -> Result<Response, Error> {
    check_body_size(&reply.body, body_limit)?;
    Ok(Response::local(status(reply.status)?, header_map(reply.headers)?, reply.body))
}

impl From<TooManyHeaders> for Error {
    fn from(error: TooManyHeaders) -> Self {
        Self::TooLarge(error.to_string())
    }
}
