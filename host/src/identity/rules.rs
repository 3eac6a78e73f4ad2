//! What a token must say to be accepted (RFC 7519), for each use. Times are seconds since 1970.

use std::time::SystemTime;

use serde_json::{Map, Value};

use super::binding::NEEDS_PROOF;
use super::token::{MALFORMED, Token};
use crate::config;
use crate::config::token_scope::{Audience, TENANT_PLACEHOLDER};

/// The `typ` claims of Keycloak's other tokens. The signature cannot tell them apart, since ID
/// tokens are signed with the same key as access tokens.
const OTHER_KINDS: [&str; 4] = ["ID", "Refresh", "Offline", "Logout"];
const NOT_ACCESS: &str = "the token is not an access token";
const OTHER_AUDIENCE: &str = "the token is for another audience";
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

/// For a logout token without `exp`, as older Keycloaks send.
const LOGOUT_LIFETIME: f64 = 300.0;

type Payload = Map<String, Value>;

/// What a token is used as. `Id` and `Logout` hold the client ids that it may be addressed to.
#[derive(Clone, Copy)]
pub(super) enum Purpose<'a> {
    Access,
    /// An access token whose audience and client are judged by the issuer's answer about it.
    Introspection,
    Id(&'a str),
    Logout(&'a [String]),
}

pub(super) struct Rules(config::Issuer);

impl Rules {
    pub(super) fn new(config: &config::Issuer) -> Self {
        Self(config.clone())
    }

    pub(super) fn check_issuer(&self, payload: &Payload) -> Result<(), &'static str> {
        let Some(expected) = &self.0.url else { return Ok(()) };
        let is_ours = match &self.0.tenants {
            None => text(payload, "iss") == Some(expected),
            Some(tenants) => text(payload, "tid").is_some_and(|tenant| {
                tenants.allow(tenant)
                    && text(payload, "iss") == Some(&expected.replace(TENANT_PLACEHOLDER, tenant))
            }),
        };
        require(is_ours, "the token is from another issuer")
    }

    /// Whether an access token is meant for this gateway.
    pub(super) fn check_recipient(&self, payload: &Payload) -> Result<(), &'static str> {
        let is_ours = match &self.0.audience {
            Audience::OneOf(names) => names.iter().any(|name| is_for(payload, name)),
            Audience::Any => true,
            Audience::Absent => !has(payload, "aud"),
        };
        require(is_ours, OTHER_AUDIENCE)?;
        let client = text(payload, "azp").or_else(|| text(payload, "client_id"));
        let is_listed = self.0.clients.iter().any(|listed| Some(listed.as_str()) == client);
        require(is_listed || self.0.clients.is_empty(), "the token was issued to another client")
    }

    /// Returns the time from which the token is no longer accepted.
    pub(super) fn check(
        &self,
        token: &Token<'_>,
        purpose: Purpose<'_>,
        now: f64,
    ) -> Result<f64, &'static str> {
        let payload = &token.payload;
        self.check_issuer(payload)?;
        let mut expiry = time(payload, "exp")?;
        match purpose {
            Purpose::Access => {
                check_signed_access(token)?;
                self.check_recipient(payload)?;
            }
            Purpose::Introspection => check_signed_access(token)?,
            Purpose::Id(client) => check_id(token, client)?,
            Purpose::Logout(clients) => {
                let issued = check_logout(payload, clients)?;
                require(issued <= now + self.0.leeway.as_secs_f64(), "the token is not valid yet")?;
                expiry = expiry.or(Some(issued + LOGOUT_LIFETIME));
            }
        }
        self.check_times(payload, expiry.ok_or("the token has no expiry")?, now)
    }

    /// Like `check`, for an introspection response, in which RFC 7662 makes every claim optional.
    /// If `is_signed`, the JWT has already been checked not to be an ID token.
    pub(super) fn check_introspected(
        &self,
        answer: &Payload,
        is_signed: bool,
        now: f64,
    ) -> Result<f64, &'static str> {
        if answer.contains_key("iss") || self.0.tenants.is_some() {
            self.check_issuer(answer)?;
        }
        check_access(answer)?;
        require(is_signed || !looks_like_id_token(answer), NOT_ACCESS)?;
        self.check_recipient(answer)?;
        self.check_times(answer, time(answer, "exp")?.unwrap_or(f64::MAX), now)
    }

    fn check_times(&self, payload: &Payload, expiry: f64, now: f64) -> Result<f64, &'static str> {
        let leeway = self.0.leeway.as_secs_f64();
        let until = expiry + leeway;
        require(now < until, "the token has expired")?;
        let has_begun = time(payload, "nbf")?.is_none_or(|start| start <= now + leeway);
        require(has_begun, "the token is not valid yet").map(|()| until)
    }
}

fn check_signed_access(token: &Token<'_>) -> Result<(), &'static str> {
    let is_access = match token.media_type.as_str() {
        "at+jwt" => true,
        "logout+jwt" | "id_token+jwt" => false,
        _ => !looks_like_id_token(&token.payload),
    };
    require(is_access, NOT_ACCESS)?;
    check_access(&token.payload)
}

/// Refuses a token that says that it is of another kind.
fn check_access(payload: &Payload) -> Result<(), &'static str> {
    let is_other = says(payload, "typ", &OTHER_KINDS)
        || says(payload, "token_use", &["id", "id_token", "refresh_token"])
        || says(payload, "token_type", &["id_token", "refresh", "refresh_token"])
        || is_logout(payload);
    require(!is_other, NOT_ACCESS)?;
    let is_dpop = says(payload, "typ", &["DPoP"]) || says(payload, "token_type", &["DPoP"]);
    require(!is_dpop, NEEDS_PROOF)
}

/// Most issuers do not label their ID tokens. Some put a `nonce` in access tokens too.
fn looks_like_id_token(payload: &Payload) -> bool {
    let has_any = |claims: &[&str]| claims.iter().any(|claim| has(payload, claim));
    has_any(&["nonce", "at_hash", "c_hash"])
        && !has_any(&["scope", "scp"])
        && !says(payload, "typ", &["Bearer", "DPoP", "at+jwt"])
        && !says(payload, "token_use", &["access"])
}

/// OpenID Connect Core §3.1.3.7, but for the nonce, which only the login knows.
fn check_id(token: &Token<'_>, client: &str) -> Result<(), &'static str> {
    let payload = &token.payload;
    let is_id = text(payload, "typ").is_none_or(|kind| kind.eq_ignore_ascii_case("ID"))
        && !matches!(token.media_type.as_str(), "at+jwt" | "logout+jwt")
        && !is_logout(payload);
    require(is_id, "the token is not an ID token")?;
    let is_ours = is_for(payload, client) && payload.get("azp").is_none_or(|azp| azp == client);
    require(is_ours, OTHER_AUDIENCE)?;
    require(text(payload, "sub").is_some(), "the token has no subject")
}

/// OpenID Connect Back-Channel Logout §2.6. Returns when the token was issued.
fn check_logout(payload: &Payload, clients: &[String]) -> Result<f64, &'static str> {
    let is_logout = is_logout(payload) && !payload.contains_key("nonce");
    require(is_logout && text(payload, "jti").is_some(), "the token is not a logout token")?;
    require(clients.iter().any(|client| is_for(payload, client)), OTHER_AUDIENCE)?;
    time(payload, "iat")?.ok_or("the token does not say when it was issued")
}

fn is_logout(payload: &Payload) -> bool {
    payload.get("events").is_some_and(|events| events[LOGOUT_EVENT].is_object())
}

fn is_for(payload: &Payload, audience: &str) -> bool {
    match payload.get("aud") {
        Some(Value::Array(named)) => named.iter().any(|named| named == audience),
        named => named.is_some_and(|named| named == audience),
    }
}

fn has(payload: &Payload, claim: &str) -> bool {
    payload.get(claim).is_some_and(|value| !value.is_null())
}

fn says(payload: &Payload, claim: &str, words: &[&str]) -> bool {
    text(payload, claim).is_some_and(|it| words.iter().any(|word| word.eq_ignore_ascii_case(it)))
}

fn text<'a>(payload: &'a Payload, claim: &str) -> Option<&'a str> {
    payload.get(claim)?.as_str().filter(|text| !text.is_empty())
}

fn time(payload: &Payload, claim: &str) -> Result<Option<f64>, &'static str> {
    payload.get(claim).map(|time| time.as_f64().ok_or(MALFORMED)).transpose()
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// A clock that stands before 1970 is broken, and makes every token expired.
pub(super) fn unix_time() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(f64::INFINITY, |since| since.as_secs_f64())
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::URL_SAFE_NO_PAD;
    use serde_json::json;

    use super::*;

    fn compact(header: &str, payload: &str) -> String {
        format!("{}.{}.AAAA", URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(payload))
    }

    /// Checks, at time 1000, a good token with one claim replaced, or removed by a null.
    fn check(claim: &str, value: Value) -> Result<f64, &'static str> {
        let mut payload = json!({ "iss": "me", "aud": "api", "exp": 2000 });
        payload[claim] = value;
        payload.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let text = compact(r#"{"alg":"RS256"}"#, &payload.to_string());
        let table = "url = 'me'\njwks-url = 'https://id.test'\naudience = 'api'";
        let rules = Rules::new(&config::Issuer::from_toml("me", table).unwrap());
        rules.check(&Token::parse(&text)?, Purpose::Access, 1000.0)
    }

    #[test]
    fn times_hold_with_the_leeway() {
        assert_eq!(check("exp", json!(970.5)), Ok(1000.5));
        assert_eq!(check("exp", json!(970)), Err("the token has expired"));
        assert_eq!(check("exp", Value::Null), Err("the token has no expiry"));
        assert_eq!(check("exp", json!("2000")), Err(MALFORMED));
        assert!(check("exp", json!(u64::MAX)).is_ok());
        assert!(check("nbf", json!(1030)).is_ok());
        assert_eq!(check("nbf", json!(1031)), Err("the token is not valid yet"));
        assert_eq!(check("nbf", json!("soon")), Err(MALFORMED));
    }

    #[test]
    fn what_is_not_a_plain_signed_token_does_not_parse() {
        let header = r#"{"alg":"RS256"}"#;
        assert!(Token::parse(&compact(header, "{}")).is_ok());
        for text in [
            String::new(),
            "..".into(),
            compact(header, "{}") + ".AAAA",
            compact(header, "{}") + "=",
            compact(header, "[]"),
            compact(header, &"{\"a\":".repeat(4000)),
            compact("{}", "{}"),
            compact(r#"{"alg":"none"}"#, "{}"),
            compact(r#"{"alg":"RS256","crit":["b64"]}"#, "{}"),
        ] {
            assert!(Token::parse(&text).is_err(), "{text}");
        }
    }
}
