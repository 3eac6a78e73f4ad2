//! Admits requests whose bearer token has the right roles and scopes, and tells the backend who
//! the user is.

mod carrier;
mod identity;
mod issuers;
mod rights;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use gatewright_plugin_common::claim::Claim;
use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::carrier::{Carriers, Found};
use crate::identity::IdentityHeaders;
use crate::issuers::Issuers;
use crate::rights::Rights;

/// Answers 401 without a good token, and 403 if the token lacks rights.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
struct Settings {
    /// The `[issuers.NAME]` that verifies the token. Required.
    issuer: Vec<Issuer>,
    /// Also ask the issuer whether the token is still active. Default: false.
    #[serde(default)]
    introspect: bool,
    /// The header that carries the token. Default: Authorization.
    token_header: Option<HeaderName>,
    /// With false, the header may hold the token alone. Default: true for Authorization.
    require_bearer: Option<bool>,
    /// A cookie that may carry the token.
    token_cookie: Option<String>,
    /// A query parameter that may carry the token.
    token_query: Option<String>,
    /// Whether the backend gets the token. Default: true.
    forward_token: Option<bool>,
    /// The user needs one of these.
    roles: Option<Vec<String>>,
    /// The user needs each of these.
    all_roles: Option<Vec<String>>,
    /// The token needs each of these.
    scopes: Option<Vec<String>>,
    /// A Keycloak client whose roles count beside the realm's.
    client: Option<String>,
    /// Where the roles are. Default: realm_access.roles, or else roles.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    roles_claim: Option<Claim>,
    /// Splits a roles claim that is one string. Default: a comma.
    roles_separator: Option<String>,
    /// Compare roles without regard to case. Default: false.
    #[serde(default)]
    roles_ignore_case: bool,
    /// Tell ROLE_ADMIN from ADMIN. Default: false.
    #[serde(default)]
    roles_exact: bool,
    /// Headers to set, each from a claim. Default: X-User-Id, X-User-Email and X-User-Roles.
    headers: Option<BTreeMap<String, String>>,
    /// Let a request without a token through, though never one with a bad token. Default: false.
    #[serde(default)]
    optional: bool,
}

struct KeycloakJwt {
    carriers: Carriers,
    issuers: Issuers,
    rights: Rights,
    headers: IdentityHeaders,
    optional: bool,
}

#[filter]
impl Filter for KeycloakJwt {
    fn configure(settings: Settings) -> Result<Self> {
        Ok(Self {
            carriers: Carriers::new(&settings)?,
            rights: Rights::new(&settings)?,
            headers: IdentityHeaders::reserve(settings.headers)?,
            issuers: Issuers::new(settings.issuer, settings.introspect)?,
            optional: settings.optional,
        })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let (token, place) = match self.carriers.find(exchange) {
            Found::One(token, place) => (token, place),
            Found::Nothing if self.optional => return Ok(Verdict::Proceed),
            Found::Nothing => return Ok(refuse(exchange, StatusCode::UNAUTHORIZED, None)),
            Found::Several => {
                let why = ("invalid_request", "the request has several tokens");
                return Ok(refuse(exchange, StatusCode::BAD_REQUEST, Some(why)));
            }
        };
        let claims = match self.issuers.check(&token) {
            Ok(claims) => claims,
            Err(Rejection::Token(reason)) => {
                let why = ("invalid_token", reason.as_str());
                return Ok(refuse(exchange, StatusCode::UNAUTHORIZED, Some(why)));
            }
            Err(Rejection::Host(error)) if error.kind() == ErrorKind::TimedOut => {
                return Err(Error::new(ErrorKind::Unavailable, error.to_string()));
            }
            Err(Rejection::Host(error)) => return Err(error),
        };

        let needs_roles = self.rights.asks_for_roles() || self.headers.carry_roles();
        let roles = if needs_roles { self.rights.role_claims.roles(&claims) } else { Vec::new() };
        // Set before the check, so that the log of a 403 names the user.
        let subject = claims.text("/sub").filter(|subject| !subject.is_empty());
        if let Some(subject) = &subject {
            exchange.set_attribute("subject", subject)?;
        }
        if let Err(lack) = self.rights.check(&roles, &claims) {
            let why = ("insufficient_scope", lack);
            return Ok(refuse(exchange, StatusCode::FORBIDDEN, Some(why)));
        }
        self.headers.set(exchange, &claims, subject.as_deref(), &roles)?;
        self.carriers.pass_on(exchange, &token, place)?;
        Ok(Verdict::Proceed)
    }
}

/// Answers as RFC 6750 §3 says: an error code and its description, unless no token was sent.
fn refuse(exchange: &Exchange, status: StatusCode, why: Option<(&str, &str)>) -> Verdict {
    let challenge = match why {
        None => "Bearer".to_owned(),
        Some((code, description)) => {
            let is_quotable = |c: &char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
            let description: String = description.chars().filter(is_quotable).take(200).collect();
            format!(r#"Bearer error="{code}", error_description="{description}""#)
        }
    };
    Reply::problem(exchange, status, why.map(|(_, description)| description))
        .with_header("www-authenticate", challenge)
        .with_reason(why.map_or("the request has no token", |(_, description)| description))
        .into()
}
