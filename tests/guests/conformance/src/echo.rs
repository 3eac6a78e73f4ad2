//! The backend that the checks expect.

use gatewright_sdk::http::HeaderMap;
use gatewright_sdk::prelude::*;

pub(crate) fn answer(exchange: &Exchange) -> Result<Reply> {
    let target = exchange.property("request.target").unwrap_or_default();
    let request = exchange.request();
    Ok(echo(&exchange.method(), &target, &request.headers(), request.body()?))
}

/// Answers 201 with the request's body, and the rest of the request in `x-echo-` headers. The
/// request's `x-answer-coding` becomes the answer's `content-encoding`.
pub(crate) fn echo(method: &Method, target: &str, headers: &HeaderMap, body: Vec<u8>) -> Reply {
    let mut reply = Reply::new(StatusCode::CREATED)
        .with_header("x-conformance", "backend")
        .with_header("x-echo-method", method.as_str())
        .with_header("x-echo-target", target)
        .with_body(body);
    for (name, value) in headers {
        reply = reply.with_header(format!("x-echo-{name}"), value);
    }
    match headers.get("x-answer-coding") {
        Some(coding) => reply.with_header("content-encoding", coding),
        None => reply,
    }
}
