//! Checks the parts of a message that a filter hands over.

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use crate::Violation;
use crate::headers::{HeaderEdit, is_framing, is_valid_host};
use crate::limits::shorten;

const MAX_METHOD_BYTES: usize = 64;

/// A header's name and value, as they cross the filter interface.
pub type Field = (String, Vec<u8>);

pub fn header_name(name: &str) -> Result<HeaderName, Violation> {
    HeaderName::try_from(name)
        .map_err(|_| Violation::Invalid(format!("{:?} is not a header name", shorten(name))))
}

/// Fails for a name that is malformed, or that no filter may edit.
pub fn editable_name(name: &str) -> Result<HeaderName, Violation> {
    let name = header_name(name)?;
    if is_framing(&name) {
        let cause = format!("`{name}` is a framing header, which the host keeps");
        return Err(Violation::Invalid(cause));
    }
    Ok(name)
}

/// The further check of an [editable name](editable_name) on the request's side.
#[inline]
pub fn check_request_header(name: &HeaderName) -> Result<(), Violation> {
    match name == HOST {
        true => Err(Violation::Invalid("`host` is changed with `set-authority`".into())),
        false => Ok(()),
    }
}

/// The value is not quoted in the error: it may be a credential.
#[inline]
pub fn header_value(name: &HeaderName, bytes: &[u8]) -> Result<HeaderValue, Violation> {
    // HTTP/1.1 drops the spaces around a value, and HTTP/2 forbids them.
    let is_text = |byte: &u8| !matches!(byte, b' ' | b'\t');
    let start = bytes.iter().position(is_text).unwrap_or(0);
    let end = bytes.iter().rposition(is_text).map_or(0, |last| last + 1);
    HeaderValue::from_bytes(&bytes[start..end]).map_err(|_| {
        Violation::Invalid(format!(
            "the value for `{name}` has a line break or another control character"
        ))
    })
}

/// The authority as a value for `Host`.
pub fn authority(authority: &str) -> Result<HeaderValue, Violation> {
    HeaderValue::try_from(authority).ok().filter(is_valid_host).ok_or_else(|| {
        Violation::Invalid(format!("{:?} is not a host with an optional port", shorten(authority)))
    })
}

pub fn method(name: &str) -> Result<Method, Violation> {
    let method = Method::try_from(name).ok().filter(|method| method != Method::CONNECT);
    let method = method.filter(|_| name.len() <= MAX_METHOD_BYTES);
    method.ok_or_else(|| {
        Violation::Invalid(format!("{:?} is not a method to forward", shorten(name)))
    })
}

pub fn status(code: u16) -> Result<StatusCode, Violation> {
    let status = StatusCode::from_u16(code).ok().filter(|_| (200..600).contains(&code));
    status.ok_or_else(|| Violation::Invalid(format!("status {code} is not between 200 and 599")))
}

/// Builds the headers of a reply or an outbound call. Framing headers and `Host` are dropped rather
/// than refused, so that a filter can pass on a message that it received elsewhere.
pub fn header_map(fields: &[Field]) -> Result<HeaderMap, Violation> {
    let mut headers = HeaderMap::new();
    for (name, value) in fields {
        let name = header_name(name)?;
        if !is_framing(&name) && name != HOST {
            let value = header_value(&name, value)?;
            HeaderEdit::Append(name, value).apply_bounded(&mut headers)?;
        }
    }
    Ok(headers)
}

/// Unlike in `header_map`, a name that has no place there is refused.
pub fn trailer_map(fields: &[Field]) -> Result<HeaderMap, Violation> {
    for (name, _) in fields {
        check_request_header(&editable_name(name)?)?;
    }
    header_map(fields)
}

/// Checks the status and the reason with which a filter closes a WebSocket (RFC 6455 §7.4).
pub fn check_close(status: u16, reason: &str) -> Result<(), Violation> {
    if !matches!(status, 1000..=1003 | 1007..=1014 | 3000..=4999) {
        let cause =
            format!("{status} cannot close a WebSocket; use 1008, or one from 4000 to 4999");
        return Err(Violation::Invalid(cause));
    }
    if reason.len() > 123 {
        return Err(Violation::TooLarge("the reason for closing is longer than 123 bytes".into()));
    }
    Ok(())
}

pub fn fields(headers: &HeaderMap) -> Vec<Field> {
    headers.iter().map(|(name, value)| (name.as_str().into(), value.as_bytes().into())).collect()
}

pub fn check_body_size(bytes: usize, limit: usize) -> Result<(), Violation> {
    if bytes > limit {
        let cause = format!("the body is longer than {limit} bytes (limits.body)");
        return Err(Violation::TooLarge(cause));
    }
    Ok(())
}
