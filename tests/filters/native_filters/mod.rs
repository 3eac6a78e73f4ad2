//! The filters that are built into the gateway, and their templates.

mod cache;
mod cache_sharing;
mod cache_validation;
mod guards;
mod headers;
mod json_fields;
mod responses;
mod settings;
mod target;

use crate::support::*;

/// One route that captures `id` and `rest` from `/api/{id}/{*rest}`.
fn capturing_route(upstream: impl std::fmt::Display, filters: &str) -> String {
    route("api", upstream, filters).replace("/api/**", "/api/{id}/{*rest}")
}

/// Has `probe` ahead of the filters, so that a request can set attributes.
fn start_after_probe(backend: &Backend, filters: &str) -> Gateway {
    let filters = format!(r#"{{ use = "probe" }}, {filters}"#);
    Gateway::builder().guest("probe", "").start(capturing_route(backend, &filters))
}
