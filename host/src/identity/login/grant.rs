//! Asks an issuer for tokens (RFC 6749 §5), and to revoke them (RFC 7009).

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, StatusCode};
use serde::Deserialize;
use serde_json::Value;

use crate::client::BufferedResponse;
use crate::config::issuer::OAuthClient;
use crate::config::token_scope::TENANT_PLACEHOLDER;
use crate::config::{self, ConfigError, Located, Secret};
use crate::identity::Issuer;
use crate::identity::issuers::Issuers;

/// Assumed when the issuer sends no `expires_in`.
const USUAL_LIFETIME: Duration = Duration::from_secs(300);
const LONGEST_LIFETIME_SECONDS: u64 = 365 * 24 * 3600;
/// How early a token is renewed, so that it does not expire on its way to an upstream.
const RENEWAL_MARGIN: Duration = Duration::from_secs(30);
const MAX_QUOTED_CHARS: usize = 200;

/// The gateway as one client of one issuer.
#[derive(Clone)]
pub(crate) struct Registration {
    pub(crate) issuer: Arc<Issuer>,
    pub(crate) client: OAuthClient,
}

#[derive(Deserialize)]
pub(crate) struct Tokens {
    pub(crate) access_token: String,
    pub(crate) refresh_token: Option<String>,
    pub(crate) id_token: Option<String>,
    token_type: Option<String>,
    /// Some issuers send a string.
    expires_in: Option<Value>,
    /// Keycloak's. It is 0 for an offline token.
    refresh_expires_in: Option<Value>,
}

/// The text is for the log.
pub(crate) enum GrantError {
    /// The code or the refresh token is no good, and never will be.
    InvalidGrant(String),
    /// The issuer knows the client, but refuses what it asks for. Asking again would not help.
    Refused(String),
    Unavailable(String),
}

#[derive(Default, Deserialize)]
struct ErrorResponse {
    error: String,
    error_description: Option<String>,
}

impl Registration {
    /// Finds the issuer `name`. `client`, if given, overrides the one in the issuer's table.
    pub(crate) fn find(
        name: &Located<String>,
        client: Option<&OAuthClient>,
        issuers: &Issuers,
    ) -> Result<Self, ConfigError> {
        let unknown = || config::unknown_name("issuer", name, issuers.keys().map(String::as_str));
        let issuer = issuers.get(name.as_str()).ok_or_else(unknown)?;
        let lacks = |what: &str| {
            let error = name.location.error(format!("issuer {:?} cannot give tokens", name.value));
            error.with_fix(format!("set {what} under [issuers.{}]", name.value))
        };
        if !issuer.settings().is_discoverable() {
            return Err(lacks("url"));
        }
        let client =
            client.or(issuer.client()).ok_or_else(|| lacks("client-id and client-secret"))?;
        Ok(Self { issuer: issuer.clone(), client: client.clone() })
    }

    /// The `iss` of its tokens.
    pub(crate) fn url(&self) -> &str {
        self.issuer.settings().url.as_deref().unwrap_or_default()
    }

    /// Whether `iss` is this issuer, or one of its tenants.
    pub(super) fn is_named(&self, iss: &str) -> bool {
        let tenants = self.issuer.settings().tenants.as_ref();
        match tenants.zip(self.url().split_once(TENANT_PLACEHOLDER)) {
            Some((tenants, (before, after))) => {
                let tenant = iss.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
                tenant.is_some_and(|tenant| tenants.allow(tenant))
            }
            None => iss == self.url(),
        }
    }

    pub(crate) async fn request_tokens(&self, form: &[(&str, &str)]) -> Result<Tokens, GrantError> {
        let name = &self.issuer.settings().name;
        let describe = |cause: &str| {
            name.location.redact(&format!("issuer {:?} gave no token: {cause}", name.value))
        };
        let unavailable = |cause: String| GrantError::Unavailable(describe(&cause));
        let endpoints = self.issuer.provider.endpoints().await.map_err(unavailable)?;
        let endpoint = endpoints.token.as_ref();
        let endpoint = endpoint.ok_or_else(|| unavailable("it names no token endpoint".into()))?;
        let answer = self.issuer.provider.post_form(endpoint, &self.client, form).await;
        let answer = answer.map_err(unavailable)?;
        if answer.status.is_success() {
            // The parser's own message could quote a token.
            let tokens = serde_json::from_slice(&answer.body).ok().filter(Tokens::is_bearer);
            return tokens.ok_or_else(|| unavailable("its answer holds no bearer token".into()));
        }
        let (error, said) = self.read_error(&answer, form);
        // A wrong secret gets 401, and too many requests 429. Neither says that a login is over.
        let is_final = matches!(answer.status, StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN);
        Err(match error.as_str() {
            "invalid_grant" | "interaction_required" | "login_required" | "consent_required" => {
                GrantError::InvalidGrant(describe(&said))
            }
            "" | "server_error" | "temporarily_unavailable" | "slow_down" => unavailable(said),
            error if is_final && error != "invalid_client" => GrantError::Refused(describe(&said)),
            _ => unavailable(said),
        })
    }

    /// `kind` is `refresh_token` or `access_token`. An issuer need not offer this.
    pub(super) async fn revoke(&self, token: &str, kind: &str) -> Result<(), String> {
        let Some(endpoint) = &self.issuer.provider.endpoints().await?.revocation else {
            return Ok(());
        };
        let form = [("token", token), ("token_type_hint", kind)];
        let answer = self.issuer.provider.post_form(endpoint, &self.client, &form).await?;
        match self.read_error(&answer, &form) {
            (error, _) if answer.status.is_success() || error == "unsupported_token_type" => Ok(()),
            (_, said) => Err(said),
        }
    }

    /// The OAuth error code, and a message for the log with any echoed secrets removed.
    fn read_error(&self, answer: &BufferedResponse, form: &[(&str, &str)]) -> (String, String) {
        let ErrorResponse { error, error_description } =
            serde_json::from_slice(&answer.body).unwrap_or_default();
        let sent =
            form.iter().filter(|(name, _)| ["code", "refresh_token", "token"].contains(name));
        let secrets = sent.map(|(_, it)| *it).chain(self.client.secret.iter().map(Secret::expose));
        let said = format!("{} {error} {}", answer.status, error_description.unwrap_or_default());
        let mut said = quoted(&secrets.fold(said, |said, secret| said.replace(secret, "…")));
        if error == "invalid_client" || error == "unauthorized_client" {
            said += "; check client-id and client-secret";
        }
        (error, said)
    }
}

impl Tokens {
    pub(crate) fn lifetime(&self) -> Duration {
        let said = seconds(self.expires_in.as_ref());
        said.map_or(USUAL_LIFETIME, |seconds| Duration::from_secs(seconds.max(1)))
    }

    /// How long the refresh token lasts, if the issuer says so.
    pub(super) fn renewable_for(&self) -> Option<Duration> {
        seconds(self.refresh_expires_in.as_ref()).filter(|it| *it > 0).map(Duration::from_secs)
    }

    /// The part of its lifetime after which the access token should be replaced.
    pub(crate) fn fresh_for(&self) -> Duration {
        self.lifetime() - RENEWAL_MARGIN.min(self.lifetime() / 4)
    }

    fn is_bearer(&self) -> bool {
        self.token_type.as_ref().is_none_or(|kind| kind.eq_ignore_ascii_case("bearer"))
            && !self.access_token.is_empty()
            && self.access_token.bytes().all(|byte| byte.is_ascii_graphic())
    }
}

impl GrantError {
    pub(crate) fn into_cause(self) -> String {
        let (Self::InvalidGrant(cause) | Self::Refused(cause) | Self::Unavailable(cause)) = self;
        cause
    }
}

fn seconds(said: Option<&Value>) -> Option<u64> {
    let seconds: f64 = said?.as_f64().or_else(|| said?.as_str()?.parse().ok())?;
    Some((seconds as u64).min(LONGEST_LIFETIME_SECONDS))
}

pub(crate) fn bearer(token: &str) -> Result<HeaderValue, &'static str> {
    let value = HeaderValue::try_from(format!("Bearer {token}"));
    let mut value = value.map_err(|_| "the token cannot be sent in a header")?;
    value.set_sensitive(true);
    Ok(value)
}

/// Truncates external text for the log.
pub(super) fn quoted(text: &str) -> String {
    text.trim().chars().take(MAX_QUOTED_CHARS).collect()
}
