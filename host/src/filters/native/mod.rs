//! Filters built into the gateway, for edits too small to be worth a sandbox.

pub(crate) mod cache;
mod compress;
mod headers;
mod ip_filter;
pub(crate) mod mirror;
mod query;
mod remove_json_fields;
mod request_size;
mod respond;
mod rewrite_location;
mod rewrite_path;
mod secure_headers;
mod set_status;
mod settings;
pub(crate) mod strip_prefix;
mod substitution;

use std::sync::Arc;

use schemars::JsonSchema;

pub(crate) use self::cache::{CacheFilter, ChosenCache, Fetch, Lookup};
pub(crate) use self::compress::{CompressFilter, Compression};
pub(crate) use self::mirror::ChosenMirrors;
use super::BuildWithServices;
use crate::chain::Filter;
use crate::config::schema::Describe;
use crate::config::{ConfigError, Settings};

type Build = fn(&Settings) -> Result<Arc<dyn Filter>, ConfigError>;

/// Each filter's name, what builds it, and what describes its settings.
pub(super) const ALL: &[(&str, Build, Describe)] = &[
    ("cache", cache::build, cache::CacheSettings::json_schema),
    ("compress", compress::build, Compression::json_schema),
    ("ip-filter", ip_filter::build, ip_filter::IpFilter::json_schema),
    ("query", query::build, query::Query::json_schema),
    ("remove-json-fields", remove_json_fields::build, remove_json_fields::Keys::json_schema),
    ("request-headers", headers::for_request, headers::RequestKeys::json_schema),
    ("request-size", request_size::build, request_size::RequestSize::json_schema),
    ("respond", respond::build, respond::Keys::json_schema),
    ("response-headers", headers::for_response, headers::ResponseKeys::json_schema),
    ("rewrite-location", rewrite_location::build, rewrite_location::RewriteLocation::json_schema),
    ("rewrite-path", rewrite_path::build, rewrite_path::Keys::json_schema),
    ("secure-headers", secure_headers::build, secure_headers::Keys::json_schema),
    ("set-status", set_status::build, set_status::Keys::json_schema),
    ("strip-prefix", strip_prefix::build, strip_prefix::StripPrefix::json_schema),
];

/// Those that need an upstream.
pub(super) const WITH_SERVICES: &[(&str, BuildWithServices, Describe)] =
    &[("mirror", mirror::build, mirror::Keys::json_schema)];
