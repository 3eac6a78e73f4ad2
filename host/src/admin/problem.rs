//! Errors, as `application/problem+json`.

use axum::Extension;
use axum::body::{Body, to_bytes};
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, StatusCode};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

pub(super) const MEDIA_TYPE: &str = "application/problem+json";
const MAX_REJECTION_BYTES: usize = 4096;
/// What follows it names the field, and says what is wrong.
const PARSERS_PREAMBLE: &str = "Failed to deserialize the JSON body into the target type: ";

/// A handler's error. The detail names the cause and the fix, and holds no secret.
#[derive(Clone)]
pub(super) struct Problem {
    status: StatusCode,
    detail: String,
}

/// An error, as in RFC 9457.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Problem")]
pub(super) struct ProblemDetails<'a> {
    r#type: &'a str,
    title: &'a str,
    status: u16,
    /// The cause, and the fix.
    detail: String,
    request_id: &'a str,
}

impl Problem {
    pub(super) fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into() }
    }
}

/// The body is left to [`write()`], which knows the request's id.
impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Extension(self)).into_response()
    }
}

/// Gives a handler's `Problem` its body, and makes one of what axum refuses in plain text.
pub(super) async fn write(response: Response, request_id: &str) -> Response {
    let status = response.status();
    let is_json = response.headers().get(CONTENT_TYPE).is_some_and(|it| it == "application/json");
    if status.as_u16() < 400 || is_json {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let detail = match head.extensions.remove::<Problem>() {
        Some(problem) => problem.detail,
        None if status == StatusCode::METHOD_NOT_ALLOWED => {
            "this path does not take this method; the Allow header lists those it takes".into()
        }
        None => match to_bytes(body, MAX_REJECTION_BYTES).await {
            Ok(text) => String::from_utf8_lossy(&text).trim_start_matches(PARSERS_PREAMBLE).into(),
            Err(_) => "the request cannot be read".into(),
        },
    };
    let (title, status) = (status.canonical_reason().unwrap_or_default(), status.as_u16());
    let problem =
        json!(ProblemDetails { r#type: "about:blank", title, status, detail, request_id });
    head.headers.remove(CONTENT_LENGTH);
    head.headers.insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    Response::from_parts(head, Body::from(problem.to_string()))
}
