//! The dashboard's files. They hold no data, and a browser asks for them without the token.

use axum::Router;
use axum::response::IntoResponse;
use axum::routing::get;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY};

use super::context::Context;

/// Only the listener's own files run, and the browser refuses to parse a string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'; \
                      trusted-types 'none'";

const PAGE: &str = include_str!("../../dashboard/index.html");

macro_rules! files {
    ($($name:literal,)*) => {
        &[$((concat!("/dashboard/", $name), include_str!(concat!("../../dashboard/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files![
    "logo.svg",
    "src/api.js",
    "src/chart.js",
    "src/dom.js",
    "src/figures.js",
    "src/format.js",
    "src/listing.js",
    "src/main.js",
    "src/parts.js",
    "src/shell.js",
    "src/status.js",
    "src/theme.js",
    "src/traffic.js",
    "src/views/explain.js",
    "src/views/failures.js",
    "src/views/key-form.js",
    "src/views/keys.js",
    "src/views/usage.js",
    "src/views/outbox.js",
    "src/views/overview.js",
    "src/views/plugins.js",
    "src/views/request.js",
    "src/views/requests.js",
    "src/views/route.js",
    "src/views/routes.js",
    "src/views/sign-in.js",
    "src/views/upstreams.js",
    "styles/base.css",
    "styles/chart.css",
    "styles/parts.css",
    "styles/shell.css",
];

pub(super) fn files() -> Router<Context> {
    FILES.iter().chain([&("/", PAGE)]).fold(Router::new(), |router, &(path, text)| {
        router.route(path, get(move || async move { answer(path, text) }))
    })
}

fn answer(path: &str, text: &'static str) -> impl IntoResponse + use<> {
    let media_type = match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let headers = [
        (CONTENT_TYPE, media_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "no-referrer"),
    ];
    (headers, text)
}
