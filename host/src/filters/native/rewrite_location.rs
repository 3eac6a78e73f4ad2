//! `rewrite-location`: makes an upstream's redirects lead back through the gateway.

use std::sync::Arc;

use http::header::{Entry, LOCATION};
use http::{HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

use super::headers::check_editable;
use super::settings::List;
use crate::chain::{Filter, Template};
use crate::config::{ConfigError, Header, Located, Settings};
use crate::exchange::headers::is_valid_host;
use crate::exchange::{Exchange, Failure, Origin, ResponseSource, Side};

/// Makes the upstream's redirects lead to the gateway.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct RewriteLocation {
    /// The header to rewrite. Default: Location.
    header: Option<Located<Header>>,
    /// The hosts to replace, or "*". Default: the upstream's.
    from: List<Located<String>>,
    /// The host to put there. Default: the client's.
    host: Option<Located<String>>,
    /// Keep the upstream's scheme. Default: false.
    keep_scheme: bool,
    /// A template to put before the location's path.
    prefix: Option<Template>,
    /// Whether to drop a first segment like /v2. Default: never.
    strip_version: StripVersion,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum StripVersion {
    #[default]
    Never,
    Always,
    UnlessRequested,
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    let filter: RewriteLocation = settings.read()?;
    filter.header.iter().try_for_each(check_editable)?;
    filter.prefix.iter().try_for_each(Template::check_prefix)?;
    for host in filter.from.iter().filter(|it| it.as_str() != "*").chain(&filter.host) {
        if !HeaderValue::try_from(host.as_str()).is_ok_and(|host| is_valid_host(&host)) {
            let error = host.location.error("expected a host, with an optional port");
            return Err(error.with_fix("write it like \"api.example.com:8443\", with no scheme"));
        }
    }
    Ok(Arc::new(filter))
}

impl Filter for RewriteLocation {
    fn on_response(&self, exchange: &mut Exchange) -> Result<(), Failure> {
        let Some(response) = &exchange.response else { return Ok(()) };
        let name: &HeaderName = self.header.as_ref().map_or(&LOCATION, |header| &header.0);
        // What the gateway or a filter answers is already meant for the client.
        let is_upstreams = matches!(response.source, ResponseSource::Upstream);
        if !is_upstreams || !response.headers.contains_key(name) {
            return Ok(());
        }
        let prefix = self.prefix.as_ref().map(|it| it.path(exchange)).transpose()?;
        let prefix = prefix.as_deref().unwrap_or_default().trim_end_matches('/');
        let rewritten = |old: &HeaderValue| {
            let new = self.rewrite(str::from_utf8(old.as_bytes()).ok()?, prefix, exchange)?;
            HeaderValue::try_from(new).ok()
        };
        let values: Vec<_> = response.headers.get_all(name).iter().map(rewritten).collect();
        if let Some(response) = &mut exchange.response
            && let Ok(Entry::Occupied(mut lines)) = response.headers.try_entry(name)
        {
            for (line, new) in lines.iter_mut().zip(values) {
                if let Some(new) = new {
                    *line = new;
                    exchange.trail.note_header(Side::Response, name);
                }
            }
        }
        Ok(())
    }

    fn templates(&self) -> Vec<&Template> {
        self.prefix.iter().collect()
    }
}

impl RewriteLocation {
    /// None for a URL that is to stay as it is.
    fn rewrite(&self, url: &str, prefix: &str, exchange: &Exchange) -> Option<String> {
        if url.starts_with('/') && !url.starts_with("//") {
            return Some(format!("{prefix}{url}"));
        }
        let (scheme, after_scheme) = url.split_once("//")?;
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "https:" => "https",
            "http:" | "" => "http",
            _ => return None,
        };
        let end = after_scheme.find(['/', '?', '#']).unwrap_or(after_scheme.len());
        let (authority, rest) = after_scheme.split_at(end);
        if !self.is_to_rewrite(Origin::new(scheme, authority)?, exchange) {
            return None;
        }
        let head = &exchange.request.head;
        let host = self.host.as_ref().map(|it| it.as_str()).or_else(|| head.public_host())?;
        let scheme = match self.keep_scheme && !url.starts_with("//") {
            true => scheme,
            false => exchange.facts.scheme(),
        };
        let strips = match self.strip_version {
            StripVersion::Never => false,
            StripVersion::Always => true,
            StripVersion::UnlessRequested => after_version(exchange.facts.target.path()).is_none(),
        };
        let rest = after_version(rest).filter(|_| strips).unwrap_or(rest);
        Some(format!("{scheme}://{host}{prefix}{rest}"))
    }

    fn is_to_rewrite(&self, named: Origin, exchange: &Exchange) -> bool {
        let is_named = |authority: &str| Origin::new(named.scheme, authority) == Some(named);
        if !self.from.is_empty() {
            return self.from.iter().any(|host| host.as_str() == "*" || is_named(host));
        }
        let head = &exchange.request.head;
        exchange.facts.try_log.address.as_deref().is_some_and(is_named)
            || head.keep_host && is_named(head.authority())
    }
}

/// What follows a first segment like `v2`, from its slash on.
fn after_version(path: &str) -> Option<&str> {
    let after_v = path.strip_prefix("/v")?;
    let rest = after_v.trim_start_matches(|c: char| c.is_ascii_digit());
    (rest.len() < after_v.len() && rest.starts_with('/')).then_some(rest)
}
