//! Tokens for trying things out, signed with an issuer's secret.

use std::time::Duration;

use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Map, Value, json};

use crate::config::token_scope::{Audience, TENANT_PLACEHOLDER, Tenants};
use crate::config::{self, ConfigError, KeySource};

/// An HS256 access token in Keycloak's shape. A claim in `extra` replaces one of the same name.
pub(crate) fn sign(
    issuer: &config::Issuer,
    subject: &str,
    roles: &[String],
    extra: Map<String, Value>,
    lifetime: Duration,
) -> Result<String, ConfigError> {
    let name = &issuer.name;
    let KeySource::Secret(secret) = &issuer.keys else {
        let cause = format!("issuer {:?} has no secret, so only it can sign tokens", name.value);
        let fix = "get a token from the issuer itself, or name an issuer that has `secret`";
        return Err(name.location.error(cause).with_fix(fix));
    };
    let now = jsonwebtoken::get_current_timestamp();
    let seconds = lifetime.as_secs_f64().ceil() as u64;
    let mut claims = json!({
        "iss": issuer.url.as_ref().unwrap_or(name),
        "sub": subject,
        "typ": "Bearer",
        "iat": now,
        "exp": now.saturating_add(seconds),
        "realm_access": { "roles": roles },
    });
    if let Audience::OneOf(names) = &issuer.audience {
        claims["aud"] = if let [name] = names.as_slice() { json!(name) } else { json!(names) };
    }
    if let Some(client) = issuer.clients.first() {
        claims["azp"] = json!(client);
    }
    if let Some((url, tenants)) = issuer.url.as_ref().zip(issuer.tenants.as_ref()) {
        let listed = if let Tenants::OneOf(ids) = tenants { ids.first() } else { None };
        let asked = extra.get("tid").and_then(Value::as_str);
        let tenant = asked.or(listed.map(String::as_str)).unwrap_or("test");
        claims["iss"] = json!(url.replace(TENANT_PLACEHOLDER, tenant));
        claims["tid"] = json!(tenant);
    }
    for (claim, value) in extra {
        claims[claim] = value;
    }
    EncodingKey::from_secret(&secret.value)
        .and_then(|key| jsonwebtoken::encode(&Header::default(), &claims, &key))
        .map_err(|error| secret.location.error(format!("cannot sign with this secret: {error}")))
}
