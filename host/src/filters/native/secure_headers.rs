//! `secure-headers`: the response headers that switch on a browser's defences.

use std::sync::Arc;

use http::{HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::settings::nothing_to_do;
use crate::chain::Filter;
use crate::config::schema::{Either, schema_from};
use crate::config::{ConfigError, Settings, from_node};
use crate::exchange::{Exchange, Failure, HeaderEdit, Side};

const DEFAULT_POLICY: &str = "object-src 'none'; base-uri 'self'";

/// Adds the security headers that a response lacks.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Keys {
    /// Its value, or false for none. Default: object-src 'none'; base-uri 'self'.
    content_security_policy: Choice,
    /// Its value, or false for none. Default: no-referrer.
    referrer_policy: Choice,
    /// Its value, or false for none. Default: max-age=31536000.
    strict_transport_security: Choice,
    /// Its value, or false for none. Default: nosniff.
    x_content_type_options: Choice,
    /// Its value, or false for none. Default: DENY.
    x_frame_options: Choice,
    /// Its value, or false for none. Default: none.
    x_permitted_cross_domain_policies: Choice,
    /// Its value, or false for none. Default: 0.
    x_xss_protection: Choice,
}

#[derive(Default)]
enum Choice {
    #[default]
    Usual,
    Off,
    Own(HeaderValue),
}
schema_from!(Choice, Either::<String, bool>::json_schema);

struct SecureHeaders(Vec<(HeaderName, HeaderValue)>);

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    let keys: Keys = settings.read()?;
    let all = [
        ("content-security-policy", DEFAULT_POLICY, keys.content_security_policy),
        ("referrer-policy", "no-referrer", keys.referrer_policy),
        ("strict-transport-security", "max-age=31536000", keys.strict_transport_security),
        ("x-content-type-options", "nosniff", keys.x_content_type_options),
        ("x-frame-options", "DENY", keys.x_frame_options),
        ("x-permitted-cross-domain-policies", "none", keys.x_permitted_cross_domain_policies),
        // Browsers' XSS filter could itself be abused to leak a page's content, so it is turned
        // off.
        ("x-xss-protection", "0", keys.x_xss_protection),
    ];
    let chosen = all.into_iter().filter_map(|(name, usual, choice)| {
        let value = match choice {
            Choice::Usual => HeaderValue::from_static(usual),
            Choice::Off => return None,
            Choice::Own(value) => value,
        };
        Some((HeaderName::from_static(name), value))
    });
    match Vec::from_iter(chosen) {
        none if none.is_empty() => {
            Err(nothing_to_do(settings, "secure-headers", "a header that is not `false`"))
        }
        headers => Ok(Arc::new(SecureHeaders(headers))),
    }
}

impl Filter for SecureHeaders {
    fn on_response(&self, exchange: &mut Exchange) -> Result<(), Failure> {
        let Some(response) = &mut exchange.response else { return Ok(()) };
        for (name, value) in &self.0 {
            if !response.headers.contains_key(name) {
                HeaderEdit::Set(name.clone(), value.clone()).apply(&mut response.headers);
                exchange.trail.note_header(Side::Response, name);
            }
        }
        Ok(())
    }
}

impl<'de> Deserialize<'de> for Choice {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const FORM: &str = "the header's value on one line, or false";
        from_node(deserializer, |node| {
            let text = node.text(FORM);
            // A boolean in quotes counts too.
            match node.read().ok().or_else(|| text.as_ref().ok()?.parse().ok()) {
                Some(true) => Ok(Self::Usual),
                Some(false) => Ok(Self::Off),
                None => match HeaderValue::try_from(text?.trim()) {
                    Ok(value) if !value.is_empty() => Ok(Self::Own(value)),
                    _ => Err(node.error(format!("expected {FORM}"))),
                },
            }
        })
    }
}
