//! What every request goes through: its bounds, the token, and the log.

use std::net::IpAddr;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, Request, State};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use http::header::{CACHE_CONTROL, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};

use super::context::Context;
use super::problem::{self, Problem};
use super::{dashboard, openapi};
use crate::telemetry::log;

/// From the end of the head to the answer, reading the body included.
pub(super) const REQUEST_TIME: Duration = Duration::from_secs(60);
/// An operation that needs more wraps its handler: `handler.layer(DefaultBodyLimit::max(…))`.
const BODY_BYTES: usize = 1 << 20;
const LOGGED_PATH_CHARS: usize = 200;

#[derive(Clone, Copy)]
pub(super) struct Peer(pub(super) IpAddr);

pub(super) fn build(context: &Context) -> Router {
    let (mut open, mut guarded) = (dashboard::files(), Router::new().fallback(not_found));
    for (_, operation) in openapi::operations() {
        match operation.is_open {
            true => open = open.route(operation.path, operation.handler),
            false => guarded = guarded.route(operation.path, operation.handler),
        }
    }
    guarded
        .layer(from_fn_with_state(context.clone(), require_token))
        .merge(open)
        .layer(DefaultBodyLimit::max(BODY_BYTES))
        .layer(from_fn(serve))
        .with_state(context.clone())
}

async fn not_found() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "there is no such path; /api/v1/openapi.json lists them")
}

async fn require_token(State(context): State<Context>, request: Request, next: Next) -> Response {
    if context.in_force.load().verifier.accepts(request.headers()) {
        return next.run(request).await;
    }
    let detail = "send the header `Authorization: Bearer TOKEN`, with admin.token or else what \
                  the file admin-token in the data folder holds";
    let challenge = [(WWW_AUTHENTICATE, "Bearer realm=\"gatewright-admin\"")];
    (challenge, Problem::new(StatusCode::UNAUTHORIZED, detail)).into_response()
}

async fn serve(Extension(Peer(peer)): Extension<Peer>, request: Request, next: Next) -> Response {
    let request_id = format!("{:032x}", fastrand::u128(..));
    let (method, uri) = (request.method().clone(), request.uri().clone());
    let response =
        tokio::time::timeout(REQUEST_TIME, next.run(request)).await.unwrap_or_else(|_| {
            let detail =
                format!("not done within {REQUEST_TIME:?}; a change may still take effect");
            Problem::new(StatusCode::GATEWAY_TIMEOUT, detail).into_response()
        });
    let mut response = problem::write(response, &request_id).await;
    let status = response.status();
    if !method.is_safe() || status == StatusCode::UNAUTHORIZED {
        log!(
            Info,
            "admin request",
            request_id = request_id,
            client_ip = peer,
            method = method,
            path = uri.path().chars().take(LOGGED_PATH_CHARS).collect::<String>();
            status = status.as_u16(),
        );
    }
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
