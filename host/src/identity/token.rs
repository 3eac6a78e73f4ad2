//! A compact JWS taken apart (RFC 7515), and the rules for its claims (RFC 7519).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Map, Value};

use super::claims::Claims;
use super::key::Algorithm;

const MALFORMED: &str = "the token is malformed";

/// Keycloak's other tokens, by their `typ` claim. ID tokens have the access tokens' key.
const OTHER_KINDS: [&str; 4] = ["ID", "Refresh", "Offline", "Logout"];

/// Nothing in it is verified yet.
pub(super) struct Token<'a> {
    pub(super) algorithm: Algorithm,
    pub(super) key_id: Option<String>,
    pub(super) signed: &'a [u8],
    pub(super) signature: Vec<u8>,
    is_logout: bool,
    json: String,
    payload: Map<String, Value>,
}

impl<'a> Token<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, &'static str> {
        let (signed, signature) = text.rsplit_once('.').ok_or(MALFORMED)?;
        let (header, payload) = signed.split_once('.').ok_or(MALFORMED)?;
        let header: Map<String, Value> =
            serde_json::from_slice(&decode(header)?).map_err(|_| MALFORMED)?;
        let text_of = |name| header.get(name).and_then(Value::as_str);
        let algorithm = text_of("alg")
            .and_then(Algorithm::named)
            .ok_or("the token's algorithm is not accepted")?;
        if header.contains_key("crit") {
            return Err("the token needs an extension that is not supported");
        }
        let json = String::from_utf8(decode(payload)?).map_err(|_| MALFORMED)?;
        Ok(Self {
            algorithm,
            key_id: text_of("kid").map(String::from),
            signed: signed.as_bytes(),
            signature: decode(signature)?,
            is_logout: text_of("typ").is_some_and(|typ| typ.eq_ignore_ascii_case("logout+jwt")),
            payload: serde_json::from_str(&json).map_err(|_| MALFORMED)?,
            json,
        })
    }

    pub(super) fn into_claims(self) -> Claims {
        Claims::new(self.json, self.payload)
    }

    fn time(&self, claim: &str) -> Result<Option<f64>, &'static str> {
        self.payload.get(claim).map(|time| time.as_f64().ok_or(MALFORMED)).transpose()
    }
}

fn decode(part: &str) -> Result<Vec<u8>, &'static str> {
    URL_SAFE_NO_PAD.decode(part).map_err(|_| MALFORMED)
}

/// What an issuer's access tokens must say. Times are seconds since 1970.
pub(super) struct Rules {
    pub(super) issuer: Option<String>,
    /// Any one will do. Empty: the audience is not checked.
    pub(super) audiences: Vec<String>,
    pub(super) leeway: f64,
}

impl Rules {
    /// Returns the time from which the token is no longer accepted.
    pub(super) fn check(&self, token: &Token<'_>, now: f64) -> Result<f64, &'static str> {
        let text_of = |claim| token.payload.get(claim).and_then(Value::as_str);
        let kind = text_of("typ").unwrap_or_default();
        if token.is_logout || OTHER_KINDS.iter().any(|other| other.eq_ignore_ascii_case(kind)) {
            return Err("the token is not an access token");
        }
        if self.issuer.is_some() && text_of("iss") != self.issuer.as_deref() {
            return Err("the token is from another issuer");
        }
        let until = token.time("exp")?.ok_or("the token has no expiry")? + self.leeway;
        if now >= until {
            return Err("the token has expired");
        }
        if token.time("nbf")?.is_some_and(|not_before| now + self.leeway < not_before) {
            return Err("the token is not valid yet");
        }
        let named = match token.payload.get("aud") {
            Some(Value::Array(audiences)) => audiences.as_slice(),
            other => other.map_or(&[][..], std::slice::from_ref),
        };
        let is_ours = |audience: &Value| self.audiences.iter().any(|ours| audience == ours);
        if !self.audiences.is_empty() && !named.iter().any(is_ours) {
            return Err("the token is for another audience");
        }
        Ok(until)
    }
}

#[cfg(test)]
mod tests {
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
        let rules =
            Rules { issuer: Some("me".into()), audiences: vec!["api".into()], leeway: 30.0 };
        rules.check(&Token::parse(&text)?, 1000.0)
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
    fn issuer_and_audience_must_be_ours() {
        assert!(check("aud", json!(["account", "api"])).is_ok());
        for audience in [json!(["account"]), json!("API"), json!([]), Value::Null] {
            assert_eq!(check("aud", audience), Err("the token is for another audience"));
        }
        for issuer in [json!("me/"), json!(["me"]), Value::Null] {
            assert_eq!(check("iss", issuer), Err("the token is from another issuer"));
        }
    }

    #[test]
    fn other_kinds_of_token_are_not_access_tokens() {
        assert!(check("typ", json!("Bearer")).is_ok());
        for kind in ["ID", "Refresh", "Offline", "Logout", "refresh"] {
            assert_eq!(check("typ", json!(kind)), Err("the token is not an access token"));
        }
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
