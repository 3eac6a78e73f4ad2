//! Gives browsers a page in place of an error answer of the gateway or of a filter.

use http::HeaderValue;
use http::header::CONTENT_TYPE;

use crate::config::ErrorPage;
use crate::exchange::{Exchange, ResponseSource, Side, headers, negotiation};

pub(super) fn apply(pages: &[ErrorPage], exchange: &mut Exchange) {
    let Exchange { request, response: Some(response), facts, .. } = exchange else { return };
    let media_type = response.headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    let is_replaceable = matches!(response.source, ResponseSource::Local)
        && !media_type.starts_with(b"text/html")
        && !headers::is_grpc(&response.headers);
    let Some(page) = pages.iter().find(|it| is_replaceable && it.covers(response.status)) else {
        return;
    };
    negotiation::add_vary(&mut response.headers, "Accept");
    if !negotiation::prefers_html(&request.head.headers) {
        return;
    }
    let values = [
        ("{status}", response.status.as_str()),
        ("{title}", response.status.canonical_reason().unwrap_or("Error")),
        ("{request-id}", facts.id.as_str()),
    ];
    let fill = |html: String, (name, value)| html.replace(name, &html_escape::encode_safe(value));
    let html = values.into_iter().fold(page.html.value.clone(), fill);
    response.headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    exchange.set_body(Side::Response, html.into());
}
