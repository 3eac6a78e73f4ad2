//! Guesses from names and values whether a request carries a client's credentials.

use http::{HeaderName, HeaderValue};

use super::RequestHead;

const CREDENTIAL_WORDS: [&str; 12] = [
    "apikey",
    "auth",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "jwt",
    "password",
    "secret",
    "session",
    "token",
    "bearer",
];
const CREDENTIAL_PARAMETERS: [&str; 5] =
    ["access_token", "id_token", "api_key", "api-key", "apikey"];

/// The headers in `exempt` are not credentials, whatever they look like.
pub(crate) fn are_in(head: &RequestHead, exempt: &[HeaderName]) -> bool {
    head.headers.iter().any(|(name, value)| !exempt.contains(name) && is_header(name, value))
        || head.target.query().is_some_and(|query| query.split('&').any(is_parameter))
}

pub(crate) fn is_header(name: &HeaderName, value: &HeaderValue) -> bool {
    names_a_credential(name.as_str()) || value.to_str().is_ok_and(holds_a_jwt)
}

/// Whether a query's `name=value` is a credential.
pub(crate) fn is_parameter(parameter: &str) -> bool {
    let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
    CREDENTIAL_PARAMETERS.iter().any(|it| it.eq_ignore_ascii_case(name)) || holds_a_jwt(value)
}

/// `name` is in lower case.
pub(crate) fn names_a_credential(name: &str) -> bool {
    let words: Vec<&str> = name.split(['-', '_', '.']).collect();
    words.iter().any(|word| CREDENTIAL_WORDS.contains(word))
        || words.windows(2).any(|pair| matches!(pair, ["api" | "access" | "subscription", "key"]))
}

/// `eyJ` is `{"` in Base64.
fn holds_a_jwt(text: &str) -> bool {
    text.split(' ').any(|word| word.starts_with("eyJ") && word.matches('.').count() >= 2)
}
